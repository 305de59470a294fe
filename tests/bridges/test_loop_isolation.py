"""One call cannot harm a `LoopExecutor`; its two kinds of cancellation; its exit and fork."""

import asyncio
import gc
import sys
import threading
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager

import anyio
import anyio.lowlevel
import anyio.to_thread
import pytest
from support import ASYNCIO_LOOPS, GUARD, LOOPS, needs_fork, output_of

from futuretask import CancellationError, FutureTask, LoopExecutor, State

# What a rogue call leaves behind is finalized wherever it happens to be, and complains there.
pytestmark = pytest.mark.filterwarnings(
    "ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning"
)

SOON = 0.005
each_mode = pytest.mark.parametrize("cancellation", ["anyio", "native"])
asyncio_loops = pytest.mark.parametrize("backend", ASYNCIO_LOOPS)


@contextmanager
def running(backend, cancellation):
    # A daemon, so that an executor that cannot end fails one test and does not hang the run.
    executor = LoopExecutor.in_thread(**LOOPS[backend], cancellation=cancellation, daemon=True)
    try:
        yield executor
    finally:
        executor.shutdown_now()
        assert executor.await_termination(GUARD)


@pytest.fixture(autouse=True)
def leftovers_are_finalized_within_the_test():
    gc.freeze()  # This keeps the collection short.
    yield
    gc.collect()
    gc.unfreeze()


# Rogue calls. Each puts what should outlive it into `kept`, and returns "value".


async def fail_soon():
    await anyio.sleep(SOON)
    raise OSError("a child failed")


@asynccontextmanager
async def client(background=anyio.sleep_forever):
    async with anyio.create_task_group() as group:
        group.start_soon(background)
        yield "value"
        group.cancel_scope.cancel()


async def rows_within(manager):
    with manager:
        yield "value"
        yield "more"


async def rows_of_a_client():
    async with client() as value:
        yield value
        yield "more"


async def enters_a_client(kept):
    kept.append(manager := client())
    return await manager.__aenter__()


async def enters_a_client_and_drops_it(kept):
    return await client().__aenter__()


async def enters_a_client_whose_child_fails(kept):
    kept.append(manager := client(fail_soon))
    return await manager.__aenter__()


async def fills_an_exit_stack(kept):
    kept.append(stack := AsyncExitStack())
    await stack.enter_async_context(client())
    return await stack.enter_async_context(client())


async def leaves_a_scope_open(kept):
    kept.append(anyio.CancelScope().__enter__())
    return "value"


async def leaves_a_shield_open(kept):
    kept.append(anyio.CancelScope(shield=True).__enter__())
    return "value"


async def leaves_a_cancelled_scope_open(kept):
    anyio.CancelScope().__enter__().cancel()
    return "value"


async def leaves_a_deadline_open(kept):
    kept.append(anyio.move_on_after(SOON).__enter__())
    return "value"


async def leaves_scopes_in_the_wrong_order(kept):
    outer, inner = anyio.CancelScope().__enter__(), anyio.CancelScope().__enter__()
    for scope in (outer, inner):
        try:
            scope.__exit__(None, None, None)
        except RuntimeError:
            pass
    return "value"


async def returns_from_a_generator_with_a_deadline(kept):
    async for row in rows_within(anyio.fail_after(GUARD)):
        return row


async def keeps_a_generator_whose_deadline_passes(kept):
    kept.append(rows := rows_within(anyio.fail_after(SOON)))
    return await anext(rows)


async def returns_from_a_generator_with_a_client(kept):
    async for row in rows_of_a_client():
        return row


async def fails_with_a_client_open(kept):
    await enters_a_client(kept)
    raise OSError("the call failed")


async def returns_from_a_generator_inside_a_deadline(kept):
    with anyio.fail_after(GUARD):
        async for row in rows_within(anyio.fail_after(GUARD)):
            return row


async def leaves_an_asyncio_group_whose_child_fails(kept):
    kept.append(group := await asyncio.TaskGroup().__aenter__())
    group.create_task(fail_soon())
    return "value"


async def leaves_an_asyncio_timeout_open(kept):
    kept.append(await asyncio.timeout(SOON).__aenter__())
    return "value"


async def has_its_asyncio_task_cancelled_later(kept):
    asyncio.get_running_loop().call_later(SOON, asyncio.current_task().cancel)
    return "value"


async def cancels_its_asyncio_task(kept):
    asyncio.current_task().cancel()
    await asyncio.sleep(0)


WITH_A_VALUE = [
    enters_a_client,
    enters_a_client_and_drops_it,
    enters_a_client_whose_child_fails,
    fills_an_exit_stack,
    leaves_a_scope_open,
    leaves_a_shield_open,
    leaves_a_cancelled_scope_open,
    leaves_a_deadline_open,
    leaves_scopes_in_the_wrong_order,
    returns_from_a_generator_with_a_deadline,
    keeps_a_generator_whose_deadline_passes,
    returns_from_a_generator_with_a_client,
    leaves_an_asyncio_group_whose_child_fails,
    leaves_an_asyncio_timeout_open,
    has_its_asyncio_task_cancelled_later,
]
WITHOUT_A_VALUE = [
    fails_with_a_client_open,
    returns_from_a_generator_inside_a_deadline,
    cancels_its_asyncio_task,
]
each_rogue_on_each_backend = pytest.mark.parametrize(
    ("backend", "rogue"),
    [
        (backend, rogue)
        for backend in ("asyncio", "trio")
        for rogue in WITH_A_VALUE + WITHOUT_A_VALUE
        if backend == "asyncio" or "asyncio" not in rogue.__name__
    ],
)


async def outlast_the_rogue(kept):
    """Let its timers fire, and then have what it left behind finalized."""
    await anyio.sleep(2 * SOON)
    kept.clear()
    gc.collect()
    await anyio.sleep(SOON)
    return "later"


async def check_that_the_others_go_on(executor, rogue):
    kept, release = [], FutureTask(str, "bystander")
    bystander, cancelled = executor.submit(release.get_async), executor.submit(anyio.sleep_forever)
    task = executor.submit(rogue, kept)
    assert await task.join_async(GUARD)
    if not task.cancelled():
        task.exception()
    assert await executor.submit(outlast_the_rogue, kept).get_async(GUARD) == "later"
    assert not (executor.is_shutdown() or bystander.done() or cancelled.done())
    assert cancelled.cancel(True) and await cancelled.join_async(GUARD)
    release.run()
    assert await bystander.get_async(GUARD) == "bystander"


@each_mode
@each_rogue_on_each_backend
def test_an_executor_in_a_thread_survives_a_rogue_call(backend, rogue, cancellation):
    with running(backend, cancellation) as executor:
        asyncio.run(check_that_the_others_go_on(executor, rogue))
        executor.shutdown(wait=False)
        assert executor.await_termination(GUARD)


@each_mode
@each_rogue_on_each_backend
def test_the_block_that_holds_an_executor_survives_a_rogue_call(backend, rogue, cancellation):
    async def main():
        with anyio.CancelScope() as around:
            async with LoopExecutor(cancellation=cancellation) as executor:
                await check_that_the_others_go_on(executor, rogue)
            await anyio.lowlevel.checkpoint()
        return executor.is_terminated(), around.cancel_called

    run = FutureTask(anyio.run, main, backend=backend)
    threading.Thread(target=run, daemon=True).start()
    assert run.result(GUARD) == (True, False)


@each_mode
@pytest.mark.parametrize("backend", LOOPS)
def test_an_executor_ends_although_a_client_was_never_closed(backend, cancellation):
    kept = []
    with running(backend, cancellation) as executor:
        assert executor.submit(enters_a_client, kept).join(GUARD)
        executor.shutdown(wait=False)
        assert executor.await_termination(GUARD)


@each_mode
async def test_a_block_ends_although_a_client_was_never_closed(loop, cancellation):
    kept = []
    async with LoopExecutor(cancellation=cancellation) as executor:
        assert await executor.submit(enters_a_client, kept).join(GUARD)
    await anyio.lowlevel.checkpoint()
    assert executor.is_terminated()


@pytest.fixture(params=["run_coroutine_threadsafe", "anyio", "native"])
def submit(request):
    """Submits to an asyncio loop on another thread, through the stdlib or through us."""
    if request.param != "run_coroutine_threadsafe":
        with running("asyncio", request.param) as executor:
            yield executor.submit
        return
    ready, stop = FutureTask(asyncio.get_running_loop), FutureTask(int)

    async def serve():
        ready.run()
        await stop

    threading.Thread(target=asyncio.run, args=(serve(),)).start()
    yield lambda fn, *args: asyncio.run_coroutine_threadsafe(fn(*args), ready.result(GUARD))
    stop.run()


@pytest.mark.parametrize("rogue", WITH_A_VALUE)
def test_a_rogue_call_gives_the_value_that_the_stdlib_gives(submit, rogue):
    assert submit(rogue, kept := []).result(GUARD) == "value"
    assert submit(outlast_the_rogue, kept).result(GUARD) == "later"


def test_a_call_that_fails_with_a_client_open_gives_its_own_error(submit):
    assert str(submit(fails_with_a_client_open, []).exception(GUARD)) == "the call failed"


def test_a_client_that_one_call_opens_serves_the_next(submit):
    requests, replies = asyncio.Queue(), asyncio.Queue()

    async def serve():
        while True:
            await replies.put((await requests.get()).upper())

    async def ask(text):
        await requests.put(text)
        return await replies.get()

    manager = client(serve)
    assert submit(manager.__aenter__).result(GUARD) == "value"
    assert [submit(ask, text).result(GUARD) for text in "ab"] == ["A", "B"]
    submit(manager.__aexit__, None, None, None).exception(GUARD)  # anyio objects to the new task.
    assert submit(asyncio.sleep, 0, "later").result(GUARD) == "later"


def test_a_generator_with_a_scope_can_be_stepped_by_one_call_after_another(submit):
    async def step():
        return await anext(rows)

    rows = rows_within(anyio.fail_after(GUARD))
    assert [submit(step).result(GUARD) for _ in range(2)] == ["value", "more"]


@each_mode
@pytest.mark.parametrize("backend", LOOPS)
def test_a_call_that_has_left_a_scope_open_can_be_cancelled(backend, cancellation):
    started = threading.Event()

    async def body(kept):
        await enters_a_client(kept)
        started.set()
        await anyio.sleep_forever()

    with running(backend, cancellation) as executor:
        task = executor.submit(body, kept := [])
        assert started.wait(GUARD) and task.cancel(True) and task.join(GUARD)
        assert executor.submit(outlast_the_rogue, kept).result(GUARD) == "later"


# The two kinds of cancellation


@pytest.mark.parametrize("make", [LoopExecutor, LoopExecutor.in_thread])
@pytest.mark.parametrize("cancellation", ["asyncio", "Native", None])
def test_an_unknown_kind_of_cancellation_is_refused(make, cancellation):
    with pytest.raises(ValueError, match="cancellation"):
        make(cancellation=cancellation)


async def transaction(started, steps):
    try:
        started.set()
        await anyio.sleep_forever()
    finally:
        steps.append("rolling back")
        await anyio.sleep(SOON)
        await anyio.lowlevel.checkpoint()
        steps.append("rolled back")


STOPS = {
    "cancel": lambda executor, task: task.cancel(True),
    "interrupt": lambda executor, task: task.interrupt(),
    "shutdown_now": lambda executor, task: executor.shutdown_now(),
}


@each_mode
@pytest.mark.parametrize("backend", LOOPS)
@pytest.mark.parametrize("stop", STOPS.values(), ids=STOPS)
def test_only_native_cancellation_on_asyncio_lets_a_clean_up_await(backend, cancellation, stop):
    started, steps = threading.Event(), []
    with running(backend, cancellation) as executor:
        task = executor.submit(transaction, started, steps)
        assert started.wait(GUARD)
        stop(executor, task)
        assert task.join(GUARD) and task.cancelled()
        finishes = cancellation == "native" and backend != "trio"
        assert steps == ["rolling back", "rolled back"][: 1 + finishes]


def test_anyio_cancellation_is_the_default():
    started, steps = threading.Event(), []
    with LoopExecutor.in_thread() as executor:
        task = executor.submit(transaction, started, steps)
        assert started.wait(GUARD) and task.cancel(True)
    assert steps == ["rolling back"]


@pytest.mark.parametrize("canceller", ["Task.cancel", "cancel scope"])
def test_a_cancelled_block_waits_for_a_native_clean_up(canceller):
    steps = []

    async def main():
        started = asyncio.Event()
        with anyio.CancelScope() as scope:
            async with LoopExecutor(cancellation="native") as executor:
                executor.submit(transaction, started, steps)
                await started.wait()
                (scope if canceller == "cancel scope" else asyncio.current_task()).cancel()
                await anyio.sleep_forever()

    async def watch():
        await asyncio.wait([asyncio.create_task(main())])
        return steps.copy()

    assert asyncio.run(watch()) == ["rolling back", "rolled back"]


@asyncio_loops
def test_each_interrupt_is_one_native_cancel(backend):
    waiting = threading.Semaphore(0)

    async def stubborn():
        counts = []
        for _ in range(3):
            try:
                waiting.release()
                await asyncio.Event().wait()
            except asyncio.CancelledError:
                for _ in range(20):
                    await asyncio.sleep(0)
                counts.append(asyncio.current_task().cancelling())
        return counts

    with running(backend, "native") as executor:
        task = executor.submit(stubborn)
        for _ in range(3):
            assert waiting.acquire(timeout=GUARD) and task.interrupt()
        assert task.result(GUARD) == [1, 2, 3] and task.state is State.NORMAL


@asyncio_loops
def test_a_native_cancel_does_not_spin_on_a_condition(backend):
    condition, waiting, cancels = asyncio.Condition(), threading.Event(), []

    async def waiter():
        try:
            async with condition:
                waiting.set()
                await condition.wait()  # Cancelled, it must first get the lock back.
        finally:
            cancels.append(asyncio.current_task().cancelling())

    async def cancel_while_holding(task):
        async with condition:
            task.cancel(True)
            for _ in range(50):
                await asyncio.sleep(0)
            return task.join_sync(0)

    with running(backend, "native") as executor:
        task = executor.submit(waiter)
        assert waiting.wait(GUARD)
        assert executor.submit(cancel_while_holding, task).result(GUARD) is False
        assert task.join(GUARD) and cancels == [1]


@asyncio_loops
def test_asyncios_own_tools_work_in_a_native_clean_up(backend):
    started, steps = threading.Event(), []

    async def body():
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(transaction(started, steps))
        finally:
            steps.append(await asyncio.shield(asyncio.sleep(0, "shielded")))
            steps.append(await asyncio.wait_for(asyncio.sleep(0, "in time"), GUARD))

    with running(backend, "native") as executor:
        task = executor.submit(body)
        assert started.wait(GUARD) and task.cancel(True) and task.join(GUARD)
        assert steps == ["rolling back", "rolled back", "shielded", "in time"]


@each_mode
async def test_a_call_that_is_cancelled_before_its_first_step_never_runs(loop, cancellation):
    ran = []

    async def body(turns):
        ran.append(turns)
        await anyio.sleep_forever()

    async with LoopExecutor(cancellation=cancellation) as executor:
        for turns in range(8):
            task = executor.submit(body, turns)
            for _ in range(turns):
                await anyio.lowlevel.checkpoint()
            assert task.cancel(True) and await task.join(GUARD)
            with pytest.raises(CancellationError):
                await task
    assert 0 not in ran


@each_mode
@pytest.mark.skipif(sys.version_info < (3, 12), reason="eager tasks are new in Python 3.12")
def test_calls_are_isolated_and_cancelled_with_eager_tasks(cancellation):
    async def main():
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        async with LoopExecutor(cancellation=cancellation) as executor:
            assert await executor.run(int) == 0
            await check_that_the_others_go_on(executor, enters_a_client)

    asyncio.run(main())


# Exit and fork


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_daemon_executor_serves_atexit_handlers_and_does_not_hold_up_the_exit(backend):
    source = f"""
        import anyio, atexit

        async def flush(name):
            await anyio.sleep(0.001)
            return name

        atexit.register(lambda: print(executor.submit(flush, "registered before").result()))
        executor = LoopExecutor.in_thread({backend!r}, daemon=True)
        atexit.register(lambda: print(executor.submit(flush, "registered after").result()))
        executor.submit(anyio.sleep_forever)
    """
    assert output_of(source) == ["registered after", "registered before"]


def test_an_atexit_handler_can_shut_a_daemon_executor_down():
    source = """
        import asyncio, atexit

        async def listen():
            try:
                started.set()
                await asyncio.Event().wait()
            finally:
                await asyncio.sleep(0.001)
                print("closed")

        started = threading.Event()
        executor = LoopExecutor.in_thread(cancellation="native", daemon=True)
        atexit.register(lambda: (executor.shutdown_now(), print(executor.await_termination())))
        executor.submit(listen)
        started.wait()
    """
    assert output_of(source) == ["closed", "True"]


@pytest.mark.parametrize("options", ["", "'trio'", "daemon=True"])
@needs_fork
def test_a_forked_child_is_told_that_the_loop_stayed_in_the_parent(options):
    source = f"""
        with LoopExecutor.in_thread({options}) as executor:
            executor.submit(int).result()
            if (child := os.fork()) == 0:
                for call in (executor.submit, executor.execute, lambda f: executor.invoke_any([f])):
                    try:
                        call(int)
                    except RejectedExecutionError as error:
                        print("fork" in str(error), flush=True)
                with LoopExecutor.in_thread() as own:
                    print(own.submit(str, "child").result(), flush=True)
                os._exit(0)
            os.waitpid(child, 0)
            print(executor.submit(str, "parent").result())
    """
    assert output_of(source) == ["True", "True", "True", "child", "parent"]


@needs_fork
def test_a_child_that_is_forked_inside_the_block_is_told_too():
    source = """
        import asyncio

        async def main():
            async with LoopExecutor() as executor:
                if (child := os.fork()) == 0:
                    try:
                        executor.submit(int)
                    except RejectedExecutionError as error:
                        print("fork" in str(error), flush=True)
                    os._exit(0)
                os.waitpid(child, 0)
                print(await executor.run(str, "parent"))

        asyncio.run(main())
    """
    assert output_of(source) == ["True", "parent"]


async def test_a_scope_around_the_block_reaches_a_coroutine_that_a_shielded_thread_waits_for(loop):
    async def cancel_the_scope_and_wait():
        scope.cancel()
        await anyio.sleep_forever()

    def shielded_by_anyio():
        stopped.append(executor.submit(cancel_the_scope_and_wait).join(GUARD))

    stopped = []
    with anyio.CancelScope() as scope:
        async with LoopExecutor() as executor:
            await anyio.to_thread.run_sync(shielded_by_anyio)
    assert stopped == [True]


@pytest.mark.parametrize("backend", LOOPS)
def test_a_generator_that_is_dropped_inside_the_calls_own_group_is_closed_at_once(backend):
    async def rows(closed):
        try:
            yield "value"
        finally:
            closed.set()

    async def call():
        closed = anyio.Event()
        async with anyio.create_task_group():
            row = await anext(rows(closed))
            await closed.wait()
        return row

    with running(backend, "anyio") as executor:
        assert executor.submit(call).result(GUARD) == "value"
