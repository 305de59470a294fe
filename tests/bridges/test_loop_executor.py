import asyncio
import threading
from contextvars import ContextVar
from functools import partial

import anyio
import pytest
import trio
from support import (
    FREE_THREADED,
    GUARD,
    LOOPS,
    NEW_LOOPS,
    RUNS,
    Gate,
    all_of,
    current_loop,
    eventually_async,
    fail,
    in_thread,
)

from futuretask import (
    DeadlockError,
    FutureTask,
    LoopExecutor,
    RejectedExecutionError,
    State,
    WaitTimeoutError,
)

variable = ContextVar("variable", default="unset")


async def double(number):
    await anyio.sleep(0)
    return number * 2


async def failing(error):
    await anyio.sleep(0)
    raise error


class Forever:
    """A coroutine function that runs until cancelled, and cleans up until released."""

    def __init__(self, *, slow_clean_up=False):
        self.started, self.cleaned = threading.Event(), threading.Event()
        self.release = FutureTask(int)
        if not slow_clean_up:
            self.release.run()

    async def __call__(self):
        try:
            self.started.set()
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                await self.release
            self.cleaned.set()


@pytest.fixture(params=LOOPS)
def threaded(request):
    with LoopExecutor.in_thread(**LOOPS[request.param]) as executor:
        yield executor
        executor.shutdown_now()
    assert executor.is_terminated()


async def test_any_thread_submits_and_the_loop_runs(loop, pool):
    async with LoopExecutor() as executor:
        task = executor.submit(double, number=1)
        assert type(task) is FutureTask and not task.running()
        assert await task.get() == 2
        assert await pool.run(lambda: executor.submit(double, 2).get()) == 4
        assert await executor.run(current_loop) is current_loop()
        last = executor.submit(lambda: double(3))
    assert last.result(0) == 6 and executor.is_terminated()
    with pytest.raises(RejectedExecutionError, match="after shutdown"):
        executor.submit(double, 1)


def test_a_sync_program_gets_the_whole_service(threaded):
    calls = [partial(double, 1), partial(failing, KeyError())]
    assert [task.exception() is None for task in threaded.invoke_all(calls)] == [True, False]
    assert threaded.invoke_any([*calls, Forever()]) == 2
    assert list(threaded.map(double, range(300), buffersize=50)) == list(range(0, 600, 2))
    assert threaded.submit_runnable(calls[0], "result").get() == "result"
    task = FutureTask(current_loop)
    threaded.execute(task)
    assert task.get(GUARD) is not None
    executed = Forever()
    threaded.execute(executed)
    assert executed.started.wait(GUARD)


@pytest.mark.parametrize("name", LOOPS)
async def test_in_thread_starts_the_chosen_loop_from_any_other(loop, name):
    async with LoopExecutor.in_thread(**LOOPS[name]) as executor:
        theirs = await executor.run(current_loop)
        assert type(theirs).__module__.split(".")[0] == name and theirs is not current_loop()
        assert await all_of(executor.map(double, [1, 2])) == [2, 4]
    assert executor.is_terminated()


def test_the_coroutine_sees_the_submitters_context(threaded):
    token = variable.set("submitter")
    assert threaded.submit(lambda: (variable.get(), variable.set("body"))[0]).get() == "submitter"
    variable.reset(token)
    assert threaded.submit(variable.get).get() == "unset"


@pytest.mark.parametrize("kind", [KeyError, SystemExit, KeyboardInterrupt, TimeoutError])
def test_one_failure_harms_no_other_coroutine(threaded, kind):
    bystander = threaded.submit(Forever())
    assert isinstance(threaded.submit(failing, kind()).exception(GUARD), kind)
    assert threaded.submit(double, 1).get(GUARD) == 2 and not bystander.done()


@pytest.mark.parametrize("kind", [asyncio.CancelledError, GeneratorExit])
def test_a_coroutine_that_raises_a_cancellation_of_its_own_harms_no_other(threaded, kind):
    bystander, task = threaded.submit(Forever()), threaded.submit(failing, kind())
    assert task.join(GUARD) and task.state is State.CANCELLED
    assert threaded.submit(double, 1).get(GUARD) == 2 and not bystander.done()


@pytest.mark.parametrize("stop", [lambda task: task.cancel(True), FutureTask.interrupt])
def test_an_interrupt_cancels_the_coroutine_and_join_waits_for_its_clean_up(threaded, stop):
    body = Forever(slow_clean_up=True)
    task = threaded.submit(body)
    body.started.wait(GUARD)
    assert task.running() and not task.cancel()
    assert stop(task) and not task.join(0.01)
    body.release.run()
    assert task.join(GUARD) and body.cleaned.is_set() and task.state is State.INTERRUPTED


def test_cancel_false_lets_the_coroutine_run_on(threaded):
    body = Forever()
    task = threaded.submit(body)
    body.started.wait(GUARD)
    assert task.cancel(False) and threaded.submit(double, 1).get() == 2
    assert not body.cleaned.is_set()


def test_submit_does_not_wait_for_a_busy_loop_and_unstarted_tasks_come_back(threaded, pool):
    gate = Gate(deaf=True)
    gate.running_on(threaded)
    cancelled, *tasks = [threaded.submit(double, number) for number in range(3)]
    assert cancelled.cancel()
    assert threaded.shutdown_now(cancel_queued=False) == tasks
    gate.open()
    assert threaded.await_termination(GUARD) and not tasks[0].done()
    with LoopExecutor.in_thread() as other:
        other.execute(tasks[0])
    pool.execute(tasks[1])
    assert tasks[0].get(0) == 2
    with pytest.raises(TypeError, match="LoopExecutor"):
        tasks[1].result(GUARD)


async def test_a_blocking_wait_on_the_loops_own_thread_is_refused(loop, pool):
    async with LoopExecutor() as executor:
        task = executor.submit(double, 1)
        for wait in (task.result, task.join_sync, partial(executor.invoke_any_sync, [int])):
            with pytest.raises(DeadlockError, match="await"):
                wait()
        with pytest.raises(WaitTimeoutError):
            task.get_sync(0.001)
        with pytest.raises(DeadlockError):
            pool.submit(task.result).result()
        with pytest.raises(DeadlockError):
            executor.shutdown()
    assert task.result() == 2


async def test_an_error_in_the_block_comes_out_bare_after_the_tasks(loop):
    with pytest.raises(KeyError):
        async with LoopExecutor() as executor:
            task = executor.submit(double, 1)
            raise KeyError
    assert task.result(0) == 2


async def test_cancelling_the_block_cancels_the_tasks_and_waits_for_them(loop):
    body = Forever()
    with anyio.CancelScope() as scope:
        async with LoopExecutor() as executor:
            running = executor.submit(body)
            await eventually_async(body.started.is_set)
            scope.cancel()
            unstarted = executor.submit(Forever())
    assert running.cancelled() and unstarted.cancelled() and body.cleaned.is_set()
    assert executor.is_terminated()


@pytest.mark.asyncio
async def test_cancelling_all_other_asyncio_tasks_ends_the_executor_but_not_its_block():
    body = Forever()
    async with LoopExecutor() as executor:
        running = executor.submit(body)
        await eventually_async(body.started.is_set)
        for other in asyncio.all_tasks() - {asyncio.current_task()}:
            other.cancel()
        assert await executor.await_termination(GUARD)
        await asyncio.sleep(0.001)
    assert running.cancelled()


def test_a_coroutine_that_cancels_every_task_of_its_thread_shuts_the_executor_down():
    async def cancel_the_others():
        for other in asyncio.all_tasks() - {asyncio.current_task()}:
            other.cancel()

    with LoopExecutor.in_thread() as executor:
        forever = executor.submit(Forever())
        executor.submit(cancel_the_others)
        assert executor.await_termination(GUARD) and forever.cancelled()


@pytest.mark.asyncio
async def test_a_task_whose_asyncio_task_is_cancelled_before_its_first_step_is_cancelled():
    ran = []
    async with LoopExecutor() as executor:
        before, loop = asyncio.all_tasks(), asyncio.get_running_loop()
        task = executor.submit(ran.append, "body")
        loop.call_soon(lambda: [host.cancel() for host in asyncio.all_tasks() - before])
        assert await task.join_async(GUARD)
    assert task.cancelled() and ran == []


@pytest.mark.parametrize("cancelled_before", [False, True])
@pytest.mark.parametrize("run", RUNS)
def test_cancelling_every_task_stops_a_coroutine_that_survives_one_cancel(run, cancelled_before):
    async def stubborn():
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            await asyncio.Event().wait()

    async def main():
        async with asyncio.timeout(GUARD), LoopExecutor() as executor:
            task = executor.submit(stubborn)
            await eventually_async(task.running)
            if cancelled_before:
                task.cancel(False)
            for other in asyncio.all_tasks() - {asyncio.current_task()}:
                other.cancel()
        return task

    task = run(main())
    assert task.cancelled() and task.join(0)


def test_ctrl_c_in_a_coroutine_on_the_main_thread_comes_out_bare():
    async def main():
        async with LoopExecutor() as executor:
            executor.submit(failing, KeyboardInterrupt())
            await anyio.sleep_forever()

    with pytest.raises(KeyboardInterrupt):
        trio.run(main)


@pytest.mark.parametrize("run", RUNS)
def test_the_end_of_a_run_cancels_the_tasks(run):
    executor, body = LoopExecutor(), Forever()

    async def host():
        async with executor:
            await asyncio.Event().wait()

    async def main():
        background = asyncio.create_task(host())
        await asyncio.sleep(0)
        task = executor.submit(body)
        await eventually_async(body.started.is_set)
        return task, background

    task, _ = run(main())
    assert task.cancelled() and body.cleaned.is_set() and executor.is_terminated()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("new_loop", NEW_LOOPS)
def test_a_loop_that_is_just_closed_strands_nothing(new_loop):
    loop, executor, started = new_loop(), LoopExecutor(), FutureTask(int)

    async def main():
        await executor.__aenter__()
        task = executor.submit(lambda: (started.run(), asyncio.Event().wait())[1])
        await started
        return task

    running = loop.run_until_complete(main())
    unstarted = executor.submit(double, 1)
    waiter = in_thread(running.join)
    loop.close()
    if FREE_THREADED:  # The thread that looks for closed loops may have been first, and be at work.
        assert executor.await_termination(GUARD)
    assert waiter.get(GUARD) and running.cancelled() and unstarted.cancelled()
    assert executor.is_terminated()
    with pytest.raises(RejectedExecutionError):
        executor.submit(double, 1)


async def test_misuse_gets_the_remedy(loop):
    async def generator():
        yield

    executor = LoopExecutor()
    with pytest.raises(RejectedExecutionError, match="async with"):
        executor.submit(double, 1)
    with pytest.raises(TypeError, match="in_thread"), executor:
        pass
    async with executor:
        with pytest.raises(RuntimeError, match="entered before"):
            await executor.__aenter__()
        with pytest.raises(TypeError, match="async generator"):
            executor.submit(generator)
        with pytest.raises(TypeError, match="not callable"):
            executor.submit(3)


def test_a_loop_that_cannot_start_says_why():
    with pytest.raises(ValueError, match="use_uvloop"):
        LoopExecutor.in_thread("uvloop")
    with pytest.raises(KeyError):
        LoopExecutor.in_thread(backend_options={"loop_factory": partial(fail, KeyError())})


def test_only_a_loop_executor_can_run_its_tasks():
    task = LoopExecutor().new_task_for(double, 1)
    task.run()
    with pytest.raises(TypeError, match="can only be run by a LoopExecutor"):
        task.result()


async def test_a_task_that_was_claimed_by_hand_is_neither_run_nor_handed_back(loop):
    body = Forever()
    async with LoopExecutor() as executor:
        first = executor.submit(body)
        assert first.set_running_or_notify_cancel()
        assert await executor.submit(double, 1) == 2
        second = executor.submit(body)
        assert second.set_running_or_notify_cancel()
        assert executor.shutdown_now(cancel_queued=False) == []
        first.set_result(1)
        second.set_result(2)
    assert not body.started.is_set()
