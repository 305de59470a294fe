"""`LoopExecutor.enter`."""

import asyncio
import gc
import threading
from contextlib import aclosing, asynccontextmanager, nullcontext
from contextvars import ContextVar

import anyio
import pytest
from support import GUARD, LOOPS, current_loop, eventually_async, output_of
from support_blocks import Within, ends_by_itself, once_all_is_blocked, stopped_afterwards

from futuretask import (
    CancellationError,
    DeadlockError,
    FutureTask,
    Interrupted,
    LoopExecutor,
    RejectedExecutionError,
    sleep,
)

variable = ContextVar("variable", default="unset")


@pytest.fixture(params=LOOPS)
def executor(request):
    with stopped_afterwards(LoopExecutor.in_thread(**LOOPS[request.param])) as executor:
        yield executor


class Resource:
    """Notes where it is entered and left, and with what. Leaving can be made to take a while."""

    def __init__(self, *, suppresses=False, exit_error=None):
        self.places, self.errors = [], []
        self.leaving, self.left = threading.Event(), threading.Event()
        self._suppresses, self._exit_error = suppresses, exit_error
        self._latch = None

    def leaves_last(self):
        self._latch = FutureTask(int)
        once_all_is_blocked(self.leaving, self._latch)
        return self

    async def __aenter__(self):
        self.places.append((current_loop(), anyio.get_current_task().id))
        return "the value"

    async def __aexit__(self, kind, error, traceback):
        self.places.append((current_loop(), anyio.get_current_task().id))
        self.errors.append(error)
        self.leaving.set()
        if self._latch is not None:
            await self._latch
        self.left.set()
        if self._exit_error is not None:
            raise self._exit_error
        return self._suppresses


@asynccontextmanager
async def with_a_task_group():
    async with anyio.create_task_group() as group:
        group.start_soon(anyio.sleep_forever)
        yield group
        group.cancel_scope.cancel()


async def test_one_task_of_the_loop_enters_and_leaves(caller, executor):
    resource = Resource().leaves_last()
    async with Within(executor.enter(resource)) as value:
        assert value == "the value" and not resource.leaving.is_set()
    assert resource.left.is_set() and resource.errors == [None]
    first, last = resource.places
    assert first == last and first[0] is executor.submit(current_loop).result(GUARD)


async def test_it_works_on_the_current_loop_and_from_its_workers(loop, pool):
    here, there = Resource(), Resource()

    def use():
        with executor.enter(there) as value:
            return value

    async with LoopExecutor() as executor, executor.enter(here) as value:
        assert value == await pool.run(use) == "the value"
    assert here.left.is_set() and there.places[0][0] is current_loop()


def test_the_manager_runs_in_one_copy_of_the_callers_context(executor):
    @asynccontextmanager
    async def manager():
        token = variable.set(f"the manager's, after {variable.get()}")
        yield variable.get()
        variable.reset(token)  # This fails in any other context.

    token = variable.set("the caller's")
    with executor.enter(manager()) as value:
        assert (value, variable.get()) == ("the manager's, after the caller's", "the caller's")
    variable.reset(token)


async def test_the_manager_may_own_a_task_group(caller, executor):
    ran = threading.Event()

    async def child():
        ran.set()

    async with Within(executor.enter(with_a_task_group())) as group:
        executor.submit(lambda: group.start_soon(child) and None)
        assert ran.wait(GUARD)
    assert executor.submit(int).result(GUARD) == 0


# Exceptions


@pytest.mark.parametrize("kind", [KeyError, SystemExit, KeyboardInterrupt, Interrupted])
async def test_the_blocks_exception_reaches_the_manager_and_goes_on(caller, executor, kind):
    resource, error = Resource(), kind()
    with pytest.raises(kind) as caught:
        async with Within(executor.enter(resource)):
            raise error
    assert caught.value is error and resource.errors == [error]
    assert executor.submit(int).result(GUARD) == 0


def test_stop_iteration_passes_through_as_itself(executor):
    with pytest.raises(StopIteration), executor.enter(Resource()):
        next(iter(()))


async def test_the_manager_may_suppress_the_blocks_exception(caller, executor):
    async with Within(executor.enter(Resource(suppresses=True))):
        raise KeyError


@pytest.mark.parametrize("own", [None, KeyError])
async def test_a_failure_in_leaving_is_raised_as_itself(caller, executor, own):
    error = OSError()
    with pytest.raises(OSError) as caught:
        async with Within(executor.enter(Resource(exit_error=error))):
            if own:
                raise own
    assert caught.value is error and (own is None or isinstance(error.__context__, own))


async def test_a_failure_in_entering_is_raised_as_itself(caller, executor):
    error = OSError()

    @asynccontextmanager
    async def unreachable():
        raise error
        yield

    with pytest.raises(OSError) as caught:
        async with Within(executor.enter(unreachable())):
            pytest.fail("the block ran")
    assert caught.value is error
    executor.shutdown()


def test_a_failure_of_the_managers_child_is_raised_on_leaving(executor):
    failed = threading.Event()

    async def child():
        failed.set()
        raise OSError

    with pytest.RaisesGroup(OSError), executor.enter(with_a_task_group()) as group:
        executor.submit(lambda: group.start_soon(child) and None)
        assert failed.wait(GUARD)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, Interrupted])
def test_a_request_to_stop_is_not_wrapped_by_the_managers_task_group(executor, kind):
    with pytest.raises(kind), executor.enter(with_a_task_group()):
        raise kind


# Cancelling


@pytest.mark.parametrize("moment", ["in the block", "at its end"])
async def test_leaving_is_waited_for_in_a_cancelled_scope(loop, executor, moment):
    resource = Resource().leaves_last()
    with anyio.CancelScope() as scope:
        async with executor.enter(resource):
            scope.cancel()
            if moment == "in the block":
                await anyio.sleep_forever()
    assert resource.left.is_set() and scope.cancelled_caught


async def test_the_managers_task_group_does_not_take_the_blocks_cancellation(loop, executor):
    with anyio.CancelScope() as scope:
        async with executor.enter(with_a_task_group()):
            scope.cancel()
            await anyio.sleep_forever()
        pytest.fail("the cancellation was lost")
    assert scope.cancelled_caught


@pytest.mark.asyncio
async def test_asyncio_timeout_gets_through_the_managers_task_group(executor):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(None) as timeout, executor.enter(with_a_task_group()):
            timeout.reschedule(0)
            await anyio.sleep_forever()


async def test_a_failure_in_leaving_that_a_cancellation_hides_is_logged(loop, executor, log):
    with anyio.CancelScope() as scope:
        async with executor.enter(Resource(exit_error=OSError()).leaves_last()):
            scope.cancel()
    executor.shutdown()
    await eventually_async(lambda: gc.collect() >= 0 and log())
    assert [type(error) for error in log()] == [OSError]


async def test_a_cancelled_entering_is_cancelled_on_the_loop_and_waited_for(loop, executor):
    started, cleaned = threading.Event(), threading.Event()

    @asynccontextmanager
    async def slow():
        try:
            started.set()
            yield await anyio.sleep_forever()
        finally:
            cleaned.set()

    async with anyio.create_task_group() as group:
        group.start_soon(executor.enter(slow()).__aenter__)
        await eventually_async(started.is_set)
        group.cancel_scope.cancel()
    assert cleaned.is_set()


def test_an_interrupted_block_waits_for_the_leaving(executor, pool):
    resource, inside = Resource().leaves_last(), threading.Event()

    def use():
        with executor.enter(resource):
            inside.set()
            sleep(GUARD)

    task = pool.submit(use)
    assert inside.wait(GUARD) and task.cancel(True) and task.join(GUARD)
    assert resource.left.is_set() and isinstance(resource.errors[0], Interrupted)


async def test_closing_an_async_generator_leaves_the_manager_inside_it(loop, executor):
    resource = Resource()

    async def generator():
        async with executor.enter(resource) as value:
            yield value

    async with aclosing(generator()) as values:
        await anext(values)
    assert resource.left.wait(GUARD) and isinstance(resource.errors[0], GeneratorExit)


# Shutdown and exit


def test_an_orderly_shutdown_lets_the_block_finish(executor):
    resource = Resource()
    with executor.enter(resource):
        executor.shutdown(wait=False)
        assert not executor.await_termination(0.01) and not resource.leaving.is_set()
    assert resource.errors == [None] and ends_by_itself(executor)


@pytest.mark.parametrize("own", [None, KeyError])
def test_shutdown_now_leaves_the_manager_and_the_block_learns_of_it(executor, own):
    resource = Resource()
    with pytest.raises(own or CancellationError), executor.enter(resource):
        executor.shutdown_now()
        assert resource.left.wait(GUARD)
        if own:
            raise own


def test_entering_after_shutdown_is_rejected(executor):
    executor.shutdown()
    with pytest.raises(RejectedExecutionError), executor.enter(Resource()):
        pass
    executor.shutdown()


def test_a_dropped_entry_stays_entered_until_the_shutdown(executor):
    resource = Resource()
    executor.enter(resource).__enter__()
    assert executor.submit(resource.leaving.is_set).result(GUARD) is False
    executor.shutdown()
    assert [type(error) for error in resource.errors] == [Interrupted]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_the_exit_neither_waits_for_an_open_block_nor_lets_it_pass_for_a_success(backend):
    script = f"""
        import contextlib

        @contextlib.asynccontextmanager
        async def manager():
            try:
                yield
                print("committed")
            except Interrupted:
                print("rolled back")

        entry = LoopExecutor.in_thread({backend!r}).enter(manager())
        entry.__enter__()
    """
    assert output_of(script) == ["rolled back"]


@pytest.mark.parametrize("block", ["enter(contextlib.nullcontext())", "iterate(endless())"])
def test_a_block_that_a_late_finalizer_leaves_does_not_wait_for_a_daemon(block):
    script = f"""
        import contextlib

        # In a module of its own, since the loop's thread keeps that from being cleared.
        exec("async def endless():\\n while True: yield", {{}}, globals())

        def facade():
            with LoopExecutor.in_thread(daemon=True).{block} as value:
                yield None if value is None else next(value)

        half_read = facade()
        print(next(half_read))
    """
    assert output_of(script) == ["None"]


def test_a_manager_that_ends_by_its_own_scope_does_not_fail_the_block(executor):
    left = threading.Event()

    @asynccontextmanager
    async def connection():
        with anyio.CancelScope() as scope:
            yield scope.cancel
        left.set()

    with executor.enter(connection()) as close:
        executor.submit(close)
        assert left.wait(GUARD)


# Misuse


def test_waiting_for_the_executors_end_inside_the_block_is_a_deadlock(executor):
    with executor.enter(Resource()), pytest.raises(DeadlockError, match="wait=False"):
        executor.shutdown()
    executor.shutdown()


async def test_with_on_the_executors_own_loop_is_a_deadlock(loop):
    async with LoopExecutor() as executor:
        with pytest.raises(DeadlockError, match="async with"), executor.enter(Resource()):
            pass


def test_an_entry_serves_one_block(executor):
    entry = executor.enter(Resource())
    assert "Resource" in repr(entry)
    with entry:
        pass
    with pytest.raises(RuntimeError, match="entered before"), entry:
        pass


def test_what_is_no_async_context_manager_is_refused_at_the_call(executor):
    with pytest.raises(TypeError, match="use submit"):
        executor.enter(42)
    with pytest.raises(TypeError, match="Use `with`"):
        executor.enter(threading.Lock())
    executor.enter(nullcontext())
