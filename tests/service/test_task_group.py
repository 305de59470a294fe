import asyncio
import concurrent.futures
import gc
import math
import threading
import time
import weakref
from contextlib import aclosing
from contextvars import ContextVar
from datetime import timedelta
from multiprocessing import get_context

import anyio
import pytest
import trio
import trio.testing
from support import (
    GUARD,
    LOOPS,
    Gate,
    Thing,
    eventually,
    eventually_async,
    fail,
    in_thread,
    once_freed,
    wait_all_threads_blocked,
)
from support_blocks import (
    THREADED,
    Lingering,
    Within,
    ends_by_itself,
    once_all_is_blocked,
    stopped_afterwards,
)

from futuretask import (
    CancellationError,
    DeadlockError,
    DirectExecutor,
    ExecutorAdapter,
    FutureTask,
    LoopExecutor,
    RejectedExecutionError,
    State,
    TaskGroup,
    WaitTimeoutError,
    on_interrupt,
)

variable = ContextVar("variable", default="unset")
EVERY = {**THREADED, "direct": DirectExecutor}
on_direct_too = pytest.mark.parametrize("service", EVERY, indirect=True)


@pytest.fixture(params=THREADED)
def service(request):
    with stopped_afterwards(EVERY[request.param]()) as service:
        yield service


def raises_group(*errors):
    """Expect one flat group of these very exceptions, each once."""
    return pytest.RaisesGroup(
        *[pytest.RaisesExc(check=lambda seen, error=error: seen is error) for error in errors]
    )


# A block that ends well


@on_direct_too
async def test_the_tasks_are_done_after_the_block_and_the_executor_goes_on(caller, service):
    token = variable.set("the caller's")
    async with Within(service.task_group()) as group:
        tasks = [group.submit(dict, fn=1, self=2), group.submit(variable.get)]
    variable.reset(token)
    assert isinstance(group, TaskGroup) and all(isinstance(task, FutureTask) for task in tasks)
    assert [task.result(0) for task in tasks] == [{"fn": 1, "self": 2}, "the caller's"]
    assert not service.is_shutdown() and service.submit(int).result(GUARD) == 0


async def test_the_block_waits_for_its_own_tasks_only(caller, service):
    ours, others = Gate(), Gate()
    other = others.running_on(service)
    once_all_is_blocked(ours.started, ours.open)
    async with Within(service.task_group()) as group:
        task = group.submit(ours)
    assert task.result(0) == "opened" and not other.done()
    async with Within(service.task_group()):
        pass


@on_direct_too
async def test_tasks_may_add_tasks_until_the_end(caller, service):
    leaves = []

    def branch(depth):
        if depth == 0:
            return leaves.append(None)
        group.submit(branch, depth - 1)
        group.submit(branch, depth - 1)

    async with Within(service.task_group()) as group:
        group.submit(branch, 4)
    assert len(leaves) == 16


async def test_a_task_added_while_the_block_waits_is_waited_for(caller, pool):
    first, second = Gate(), Gate()
    once_all_is_blocked(first.started, first.open)
    once_all_is_blocked(second.started, second.open)
    async with Within(pool.task_group()) as group:
        outer = group.submit(lambda: (first(), group.submit(second))[1])
    assert outer.result(0).result(0) == "opened"


@pytest.mark.parametrize("backend", LOOPS)
async def test_a_group_of_coroutines_fails_fast_and_waits(caller, backend):
    started, cleaned, error = threading.Event(), threading.Event(), KeyError()

    async def endless():
        try:
            started.set()
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(0.01)
            cleaned.set()

    async def failing():
        await eventually_async(started.is_set)
        raise error

    with LoopExecutor.in_thread(**LOOPS[backend]) as executor:
        with raises_group(error):
            async with Within(executor.task_group()) as group:
                group.submit(endless)
                group.submit(failing)
        assert cleaned.is_set()


async def test_a_group_runs_coroutines_on_the_current_loop(loop):
    async with LoopExecutor() as executor, executor.task_group() as group:
        task = group.submit(anyio.sleep, 0)
    assert task.state is State.NORMAL


def test_a_group_works_across_processes():
    with ExecutorAdapter(
        concurrent.futures.ProcessPoolExecutor(1, get_context("spawn"))
    ) as service:
        with service.task_group() as group:
            task = group.submit(math.factorial, 5)
        assert task.result(0) == 120
        with pytest.RaisesGroup(ValueError), service.task_group() as group:
            group.submit(math.factorial, -1)


def test_a_long_lived_group_keeps_no_finished_task(make_pool, no_collector):
    pool, alive = make_pool(1), weakref.WeakSet()
    with pool.task_group() as group:
        for _ in range(100):
            alive.add(group.submit(Thing).result(GUARD))
        wait_all_threads_blocked()
        assert once_freed(lambda: len(alive) == 0)


# Room


async def test_submit_async_waits_for_room(loop, make_pool):
    pool = make_pool(1, queue_capacity=0)
    async with pool.task_group() as group:
        tasks = [await group.submit_async(abs, -number) for number in range(30)]
    assert [task.result(0) for task in tasks] == list(range(30))


async def test_a_rejected_submit_does_not_fail_or_hang_the_group(caller, make_pool):
    pool, gate = make_pool(1, queue_capacity=0), Gate()
    async with Within(pool.task_group()) as group:
        task = gate.running_on(group)
        with pytest.raises(RejectedExecutionError):
            group.submit(int)
        gate.open()
    assert task.result(0) == "opened"


async def test_cancel_ends_a_coroutines_wait_for_room(loop, make_pool):
    pool, gate, ran = make_pool(1, queue_capacity=0), Gate(), []
    gate.running_on(pool)
    async with pool.task_group() as group:
        once_all_is_blocked(gate.started, group.cancel)
        with pytest.raises(CancellationError):
            await group.submit_async(ran.append, 1)
    gate.open()
    assert ends_by_itself(pool) and ran == []


def test_a_submit_that_is_cancelled_as_it_runs_is_refused():
    with DirectExecutor().task_group() as group, pytest.raises(CancellationError):
        group.submit(group.cancel)


def test_cancel_ends_a_threads_wait_for_room(make_pool):
    pool, gate, ran = make_pool(1, queue_capacity=0, on_full="block"), Gate(), []
    other = gate.running_on(pool)
    with pool.task_group() as group:
        once_all_is_blocked(gate.started, group.cancel)
        with pytest.raises(CancellationError):
            group.submit(ran.append, 1)
    assert not other.done()
    gate.open()
    assert ends_by_itself(pool) and ran == []


# Failures


async def test_the_first_failure_stops_the_rest_and_waits_for_them(caller, service):
    body, error = Lingering().leaves_last(), KeyError()
    with raises_group(error):
        async with Within(service.task_group()) as group:
            sibling = body.running_on(group)
            group.submit(fail, error)
    assert body.left.is_set() and sibling.state is State.INTERRUPTED


def test_a_failure_that_the_group_has_raised_is_not_logged(pool, log):
    with pytest.RaisesGroup(KeyError), pool.task_group() as group:
        group.submit(fail, KeyError())
    del group
    pool.shutdown()
    gc.collect()
    assert log() == []


def test_a_failure_on_the_direct_executor_leaves_as_a_group():
    error, ran = KeyError(), []
    with raises_group(error), DirectExecutor().task_group() as group:
        group.submit(fail, error)
        group.submit(ran.append, 1)
    assert ran == []


async def test_a_failure_keeps_the_queued_tasks_from_starting(caller, make_pool):
    pool, gate, ran = make_pool(1), Gate(), []
    with pytest.RaisesGroup(KeyError):
        async with Within(pool.task_group()) as group:
            group.submit(lambda: (gate(), fail(KeyError())))
            queued = [group.submit(ran.append, number) for number in range(5)]
            gate.open()
    assert ran == [] and all(task.cancelled() for task in queued)


async def test_a_failure_acts_while_the_block_is_busy_and_submit_is_then_refused(caller, pool):
    body, error, reached = Lingering().leaves_at_once(), KeyError(), []
    with raises_group(error):
        async with Within(pool.task_group()) as group:
            body.running_on(group)
            group.submit(fail, error)
            assert body.interrupted.wait(GUARD)
            with pytest.raises(CancellationError):
                group.submit(reached.append, "the task")
            reached.append("the end of the block")
            group.submit(int)
    assert reached == ["the end of the block"]


async def test_every_failure_is_reported_the_blocks_own_among_them(caller, pool, log):
    first, late, own = KeyError(), OSError(), ValueError()
    body = Lingering(late).leaves_at_once()
    with raises_group(first, late, own):
        async with Within(pool.task_group()) as group:
            body.running_on(group)
            group.submit(fail, first).exception(GUARD)
            raise own
    assert ends_by_itself(pool) and log() == []


@pytest.mark.parametrize("error", [KeyError(), CancellationError(), WaitTimeoutError()], ids=repr)
async def test_with_no_failed_task_the_blocks_exception_leaves_as_itself(caller, pool, error):
    body = Lingering().leaves_last()
    with pytest.raises(type(error)) as caught:
        async with Within(pool.task_group()) as group:
            body.running_on(group)
            raise error
    assert caught.value is error and body.left.is_set()


@pytest.mark.parametrize("read", ["result", "get_sync"])
@pytest.mark.parametrize("reader", ["the block", "a task"])
async def test_a_failure_that_is_raised_again_appears_once(caller, pool, reader, read):
    error, gate = KeyError(), Gate()
    with raises_group(error):
        async with Within(pool.task_group()) as group:
            task = group.submit(lambda: (gate(), fail(error)))
            if reader == "a task":
                group.submit(getattr(task, read))
            wait_all_threads_blocked()
            gate.open()
            if reader == "the block":
                getattr(task, read)(GUARD)


async def test_a_failure_that_an_inner_group_of_the_loop_wraps_appears_once(loop, pool):
    error = KeyError()
    with raises_group(error):
        async with pool.task_group() as group, anyio.create_task_group() as inner:
            inner.start_soon(group.submit(fail, error).get_async)


def test_of_a_group_that_the_block_raises_only_the_repeats_are_dropped(pool):
    error, own = KeyError(), OSError()
    with pytest.RaisesGroup(KeyError, pytest.RaisesGroup(OSError)), pool.task_group() as group:
        raise ExceptionGroup("the block's", [group.submit(fail, error).exception(GUARD), own])


def test_a_part_of_a_tasks_exception_group_that_is_raised_again_appears_once(pool):
    errors = ExceptionGroup("the task's", [KeyError(), OSError()])
    with raises_group(errors), pool.task_group() as group:
        try:
            group.submit(fail, errors).result(GUARD)
        except* KeyError:
            pass


async def test_a_failure_that_the_block_has_caught_still_fails_the_group(caller, pool):
    error = KeyError()
    with raises_group(error):
        async with Within(pool.task_group()) as group:
            assert group.submit(fail, error).exception(GUARD) is error


async def test_the_cancellations_that_the_group_caused_are_dropped(caller, pool):
    error = KeyError()
    with raises_group(error):
        async with Within(pool.task_group()) as group:
            sibling = Gate().running_on(group)
            group.submit(fail, error)
            sibling.result(GUARD)


def test_a_task_whose_submit_the_group_refused_has_not_failed(pool, log):
    gate = Gate(deaf=True)
    with pool.task_group() as group:
        group.submit(lambda: (gate(), group.submit(int)))
        assert gate.started.wait(GUARD)
        group.cancel()
        gate.open()
    assert ends_by_itself(pool) and log() == []


def test_a_cancellation_error_from_elsewhere_is_a_failure(pool):
    stranger = FutureTask(int)
    stranger.cancel()
    with pytest.RaisesGroup(CancellationError), pool.task_group() as group:
        group.submit(stranger.result)


def test_the_error_that_an_interrupt_provokes_is_no_failure(pool):
    started, aborted, error = threading.Event(), threading.Event(), KeyError()

    def query():
        with on_interrupt(aborted.set):
            started.set()
            assert aborted.wait(GUARD)
            raise OSError("interrupted")

    with raises_group(error), pool.task_group() as group:
        group.submit(query)
        assert started.wait(GUARD)
        group.submit(fail, error)


def test_a_failure_that_is_no_exception_is_reported_too(pool):
    error = SystemExit(3)
    with raises_group(error), pool.task_group() as group:
        group.submit(fail, error)


def test_an_outer_failure_stops_a_group_inside_a_task(pool):
    body, error = Lingering().leaves_last(), KeyError()

    def inner_block():
        with pool.task_group() as inner:
            inner.submit(body)

    with raises_group(error), pool.task_group() as outer:
        outer.submit(inner_block)
        assert body.started.wait(GUARD)
        outer.submit(fail, error)
    assert body.left.is_set()


# Cancelling


async def test_cancel_stops_the_tasks_and_the_block_goes_on(caller, service):
    body = Lingering().leaves_last()
    async with Within(service.task_group()) as group:
        done = group.submit(int)
        done.result(GUARD)
        task = body.running_on(group)
        group.cancel()
        group.cancel()
        with pytest.raises(CancellationError):
            group.submit(int)
    assert body.left.is_set() and (done.state, task.state) == (State.NORMAL, State.INTERRUPTED)


@pytest.mark.parametrize("how", ["submit", "result"])
async def test_after_cancel_the_groups_own_cancellation_error_is_swallowed(caller, pool, how):
    async with Within(pool.task_group()) as group:
        task = Gate().running_on(group)
        group.cancel()
        group.submit(int) if how == "submit" else task.result()
        pytest.fail("nothing was raised")


async def test_a_task_may_cancel_its_own_group(caller, pool):
    body = Lingering().leaves_last()
    async with Within(pool.task_group()) as group:
        body.running_on(group)
        group.submit(group.cancel)
    assert body.left.is_set()


async def test_a_failure_in_a_clean_up_after_cancel_is_reported(caller, service):
    error = KeyError()
    with raises_group(error):
        async with Within(service.task_group()) as group:
            Lingering(error).leaves_at_once().running_on(group)
            group.cancel()


async def test_a_task_cancelled_by_hand_is_waited_for_and_fails_nothing(caller, service):
    body = Lingering().leaves_last()
    async with Within(service.task_group()) as group:
        body.running_on(group).cancel(True)
        later = group.submit(int)
    assert body.left.is_set() and later.result(0) == 0


def test_a_task_interrupted_by_hand_fails_nothing(pool):
    with pool.task_group() as group:
        task = Gate().running_on(group)
        assert task.interrupt() and task.join(GUARD)
        later = group.submit(int)
    assert later.result(0) == 0


def test_a_body_that_runs_on_after_a_mild_cancel_is_still_stopped_by_the_group(pool):
    body = Lingering().leaves_at_once()
    with pool.task_group() as group:
        body.running_on(group).cancel(False)
        group.cancel()
        assert body.interrupted.wait(GUARD / 2)


def test_shutdown_now_ends_the_block(make_pool):
    pool, body = make_pool(1), Lingering().leaves_last()
    with pool.task_group() as group:
        tasks = [body.running_on(group), group.submit(int)]
        pool.shutdown_now()
    assert body.left.is_set() and all(task.cancelled() for task in tasks)


@pytest.mark.parametrize("moment", ["in the block", "before its end", "at its end"])
async def test_a_cancelled_scope_stops_the_tasks_and_waits(loop, service, moment):
    body, scope = Lingering().leaves_last(), anyio.CancelScope()

    async def block():
        with scope:
            async with service.task_group() as group:
                body.running_on(group)
                if moment == "in the block":
                    await anyio.sleep_forever()
                elif moment == "before its end":
                    scope.cancel()
        assert body.left.is_set() and scope.cancelled_caught

    async with anyio.create_task_group() as outer:
        outer.start_soon(block)
        await anyio.wait_all_tasks_blocked()
        scope.cancel()


async def test_a_cancellation_leaves_as_itself_and_the_failures_are_logged(loop, pool, log):
    error = KeyError()
    with anyio.CancelScope() as scope:
        async with pool.task_group() as group:
            Lingering(error).leaves_at_once().running_on(group)
            scope.cancel()
            await anyio.sleep_forever()
    assert scope.cancelled_caught and log() == [error]


async def test_ctrl_c_leaves_as_itself_and_the_failures_are_logged(caller, pool, log):
    error = KeyError()
    body = Lingering(error).leaves_last()
    with pytest.raises(KeyboardInterrupt):
        async with Within(pool.task_group()) as group:
            body.running_on(group)
            raise KeyboardInterrupt
    assert body.left.is_set() and log() == [error]


@pytest.mark.asyncio
async def test_asyncio_timeout_comes_only_after_the_bodies_have_left(pool):
    body = Lingering().leaves_last()
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(None) as timeout, pool.task_group() as group:
            body.running_on(group)
            timeout.reschedule(0)
    assert body.left.is_set() and asyncio.current_task().cancelling() == 0


async def run_group(pool, body):
    async with pool.task_group() as group:
        group.submit(body)


@pytest.mark.asyncio
async def test_an_asyncio_task_group_ends_only_after_the_bodies_have_left(pool):
    body = Lingering().leaves_last()
    with pytest.RaisesGroup(KeyError):
        async with asyncio.TaskGroup() as outer:
            outer.create_task(run_group(pool, body))
            await eventually_async(body.started.is_set)
            raise KeyError
    assert body.left.is_set()


@pytest.mark.asyncio
async def test_the_wait_holds_through_repeated_cancels(pool):
    body = Lingering()
    block = asyncio.create_task(run_group(pool, body))
    await eventually_async(body.started.is_set)
    for _ in range(5):
        block.cancel()
        await anyio.wait_all_tasks_blocked()
        assert not block.done()
    body.released.set()
    await asyncio.wait([block], timeout=GUARD)
    assert block.cancelled() and body.left.is_set()


async def test_closing_an_async_generator_waits_for_the_group_inside_it(loop, pool):
    body = Lingering().leaves_last()

    async def generator():
        async with pool.task_group() as group:
            yield body.running_on(group)

    async with aclosing(generator()) as tasks:
        await anext(tasks)
    assert body.left.is_set()


def test_closing_a_generator_waits_for_the_group_inside_it(pool):
    body = Lingering().leaves_last()

    def generator():
        with pool.task_group() as group:
            yield body.running_on(group)

    tasks = generator()
    next(tasks)
    tasks.close()
    assert body.left.is_set()


def test_closing_a_coroutine_stops_its_tasks_though_it_cannot_wait(pool):
    body = Lingering().leaves_at_once()

    async def block():
        async with pool.task_group() as group:
            body.running_on(group)
            await asyncio.sleep(0)

    coroutine = block()
    coroutine.send(None)
    coroutine.close()
    assert body.left.wait(GUARD)


# The timeout


@pytest.mark.parametrize("timeout", [0.02, timedelta(milliseconds=20)], ids=["float", "timedelta"])
async def test_the_timeout_stops_the_tasks_and_waits(caller, service, timeout):
    tasks = []
    with pytest.raises(WaitTimeoutError):
        async with Within(service.task_group(timeout)) as group:
            tasks.append(group.submit(Gate()))
    assert all(task.cancelled() and task.join_sync(0) for task in tasks)


async def test_the_timeout_holds_while_the_block_is_busy_elsewhere(caller, pool):
    with pytest.raises(WaitTimeoutError):
        async with Within(pool.task_group(0.02)) as group:
            task = group.submit(Gate())
            eventually(task.cancelled)  # This blocks the thread, and the loop if there is one.


def test_the_timeout_counts_from_the_entry(pool):
    unentered = pool.task_group(0.5)
    # A group that is made later has run out, so this one would have too.
    with pytest.raises(WaitTimeoutError), pool.task_group(0.5) as group:
        group.submit(Gate())
    before = time.monotonic()
    try:
        with unentered:
            pass
    except WaitTimeoutError:
        assert time.monotonic() - before >= 0.5  # Even an empty block can be held up that long.


def test_a_timeout_that_comes_after_cancel_is_not_raised(pool):
    group = pool.task_group(0)
    group.cancel()
    with group:
        pass


def test_the_blocks_own_exception_goes_before_the_timeout(pool):
    with pytest.raises(KeyError), pool.task_group(0):
        raise KeyError


@pytest.mark.parametrize("timeout", [0, -1])
async def test_a_timeout_that_is_over_at_once_runs_nothing(caller, pool, timeout):
    ran = []
    with pytest.raises(WaitTimeoutError):
        async with Within(pool.task_group(timeout)) as group:
            group.submit(ran.append, 1)
    assert ends_by_itself(pool) and ran == []


@pytest.mark.parametrize("timeout", [3600, math.inf])
async def test_a_timeout_that_is_not_reached_leaves_nothing_behind(caller, timeout):
    before = set(threading.enumerate())
    async with Within(DirectExecutor().task_group(timeout)) as group:
        task = group.submit(int)
    assert task.result(0) == 0
    eventually(lambda: set(threading.enumerate()) <= before)


def test_failures_after_the_timeout_come_in_a_group_with_it(pool):
    async def block():
        async with pool.task_group(3600) as group:
            Lingering(KeyError()).leaves_at_once().running_on(group)

    # This clock jumps once the block waits, so the time runs out only after the body has started.
    with pytest.RaisesGroup(KeyError, WaitTimeoutError):
        trio.run(block, clock=trio.testing.MockClock(autojump_threshold=0))


# Deadlocks and misuse


@pytest.mark.parametrize("options", [{}, {"queue_capacity": 0, "on_full": "block"}], ids=repr)
def test_a_group_that_starves_its_own_pool_is_a_deadlock(make_pool, options):
    pool, ran = make_pool(1, **options), []

    def block():
        with pool.task_group() as group:
            group.submit(ran.append, 1)

    assert isinstance(pool.submit(block).exception(GUARD), DeadlockError)
    assert ends_by_itself(pool) and ran == []


def test_of_two_groups_that_starve_a_pool_one_gives_way(make_pool):
    pool, together = make_pool(2), threading.Barrier(2, timeout=GUARD)

    def block():
        together.wait()
        with pool.task_group() as group:
            group.submit(int)

    errors = [task.exception(GUARD) for task in [pool.submit(block), pool.submit(block)]]
    assert {type(error) for error in errors} == {DeadlockError, type(None)}


async def test_a_blocking_group_on_the_loop_that_must_run_it_is_a_deadlock(loop):
    async with LoopExecutor() as executor:
        with pytest.raises(DeadlockError), executor.task_group() as group:
            task = group.submit(anyio.sleep_forever)
    assert task.cancelled()


def test_only_an_executor_makes_a_group():
    with pytest.raises(TypeError, match=r"executor.task_group\(\)"):
        TaskGroup()


async def test_an_unentered_group_takes_no_task(loop, pool):
    group = pool.task_group()
    with pytest.raises(RuntimeError, match="not been entered"):
        group.submit(int)
    with pytest.raises(RuntimeError, match="not been entered"):
        await group.submit_async(int)
    assert pool.stats().workers == 0


async def test_an_ended_group_takes_no_task(caller, pool):
    async with Within(pool.task_group()) as group:
        pass
    with pytest.raises(RuntimeError, match="ended"):
        group.submit(int)
    with pytest.raises(RuntimeError, match="ended"):
        await group.submit_async(int)
    assert isinstance(in_thread(group.submit, int).exception(GUARD), RuntimeError)
    group.cancel()
    assert pool.stats().workers == 0


async def test_a_group_cannot_be_entered_twice(caller, pool):
    async with Within(pool.task_group()) as group:
        with pytest.raises(RuntimeError, match="entered before"):
            await Within(group).__aenter__()
        task = group.submit(int)
    assert task.result(0) == 0
    with pytest.raises(RuntimeError, match="entered before"):
        await Within(group).__aenter__()


def test_the_repr_gives_the_state_and_the_count(pool):
    group, gate = pool.task_group(), Gate(deaf=True)
    assert repr(group).endswith(": new, unfinished=0>")
    with group:
        gate.running_on(group)
        assert repr(group).endswith(": open, unfinished=1>")
        group.cancel()
        assert repr(group).endswith(": cancelled, unfinished=1>")
        gate.open()
    assert repr(group).endswith(": ended, unfinished=0>")


def test_bad_arguments_are_refused_at_the_call(pool):
    with pytest.raises(ValueError, match="NaN"):
        pool.task_group(math.nan)
    with pytest.raises(TypeError, match="timeout"):
        pool.task_group("5")
    with pool.task_group() as group:
        with pytest.raises(TypeError, match="not callable"):
            group.submit(5)
        with pytest.raises(TypeError, match="LoopExecutor"):
            group.submit(anyio.sleep, 0)


async def test_a_failure_that_the_block_raised_is_logged_if_a_cancel_takes_its_place(
    loop, pool, log
):
    error, sibling = OSError(), Lingering()

    async def cancel_while_the_group_waits():
        await eventually_async(sibling.interrupted.is_set)
        await anyio.wait_all_tasks_blocked()
        scope.cancel()
        await anyio.wait_all_tasks_blocked()
        sibling.released.set()

    async with anyio.create_task_group() as others:
        others.start_soon(cancel_while_the_group_waits)
        with anyio.CancelScope() as scope:
            async with pool.task_group() as group:
                sibling.running_on(group)
                failing = group.submit(fail, error)
                assert failing.join_sync(GUARD)
                failing.result()
    assert scope.cancelled_caught and log() == [error]


@pytest.mark.asyncio
async def test_the_cancel_of_a_wrapped_sibling_does_not_hide_the_failure(pool):
    error = OSError()
    with raises_group(error):
        async with pool.task_group() as group:
            sibling = asyncio.wrap_future(group.submit(Gate()))
            group.submit(fail, error)
            await sibling


@pytest.mark.asyncio
async def test_the_cancel_of_something_else_that_the_block_awaits_leaves_as_itself(pool):
    unrelated = asyncio.get_running_loop().create_future()
    unrelated.cancel()
    with pytest.raises(asyncio.CancelledError):
        async with pool.task_group() as group:
            Gate().running_on(group)
            await unrelated


@pytest.mark.asyncio
async def test_asyncios_cancellation_out_of_a_thread_is_a_failure(pool):
    error = asyncio.CancelledError()
    with pytest.raises(BaseExceptionGroup) as caught:
        async with pool.task_group() as group:
            Gate().running_on(group)
            group.submit(fail, error)
    assert caught.value.exceptions == (error,)
