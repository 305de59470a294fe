import asyncio
import concurrent.futures
import inspect
import math
import signal
import threading
import time
from datetime import timedelta

import anyio
import pytest
from support import (
    GUARD,
    LOOPS,
    Gate,
    either,
    fail,
    in_thread,
    needs_posix_signals,
    wait_all_threads_blocked,
    waiters_held_by,
)

from futuretask import CancellationError, ExecutionError, FutureTask, WaitTimeoutError


class Falsy(Exception):
    def __bool__(self):
        return False


class Unprintable(Exception):
    def __str__(self):
        raise ValueError


AWKWARD = [
    StopIteration,
    StopAsyncIteration,
    SystemExit,
    KeyboardInterrupt,
    GeneratorExit,
    TimeoutError,
    asyncio.CancelledError,
    concurrent.futures.CancelledError,
    ExecutionError,
    Falsy,
    Unprintable,
]


def run_when_waited_for(task):
    in_thread(lambda: (wait_all_threads_blocked(), task.run()))
    return task


async def test_get_follows_the_thread_whether_or_not_the_task_is_done(caller):
    task = run_when_waited_for(FutureTask(lambda: 7))
    assert await either(task.get()) == 7
    assert await either(task.get()) == 7
    assert task.get_sync() == await task.get_async() == 7


@pytest.mark.parametrize("kind", AWKWARD)
async def test_get_wraps_whatever_the_body_raises(caller, kind):
    error = kind()
    task = run_when_waited_for(FutureTask(fail, error))
    with pytest.raises(ExecutionError, match=kind.__name__) as caught:
        await either(task.get())
    assert caught.value.__cause__ is error
    with pytest.raises(kind) as caught:
        task.result()
    assert caught.value is error


@pytest.mark.parametrize("kind", [KeyError, TimeoutError, Falsy, ExecutionError])
async def test_await_raises_the_failure_as_itself(loop, kind):
    error = kind()
    with pytest.raises(kind) as caught:
        await run_when_waited_for(FutureTask(fail, error))
    assert caught.value is error
    assert error.__context__ is None


async def test_awaiting_a_stop_iteration_does_not_hang(loop):
    with pytest.raises(RuntimeError, match="StopIteration"):
        await run_when_waited_for(FutureTask(fail, StopIteration()))


async def test_cancelling_a_running_task_wakes_its_waiter_at_once(caller):
    gate = Gate(deaf=True)
    task = gate.running_on()
    in_thread(lambda: (wait_all_threads_blocked(), task.cancel(False)))
    with pytest.raises(CancellationError):
        await either(task.get())
    gate.open()


@pytest.mark.parametrize("timeout", [0, -1, -math.inf, 0.002, timedelta(milliseconds=2)])
async def test_a_timeout_only_removes_the_waiter(caller, timeout):
    task = FutureTask(lambda: 7)
    with pytest.raises(WaitTimeoutError):
        await either(task.get(timeout))
    assert waiters_held_by(task) == []
    task.run()
    assert await either(task.get(timeout)) == 7


@pytest.mark.parametrize("timeout", [math.inf, 1e300, 10**400, timedelta.max, GUARD], ids=type)
async def test_a_long_timeout_waits(caller, timeout):
    assert await either(run_when_waited_for(FutureTask(lambda: 7)).get(timeout)) == 7


@pytest.mark.parametrize(("timeout", "error"), [(math.nan, ValueError), ("1", TypeError)])
async def test_a_bad_timeout_is_refused_even_by_a_finished_task(caller, timeout, error):
    task = FutureTask(int)
    task.run()
    for wait in (task.get, task.join, task.result, task.exception):
        with pytest.raises(error, match="timeout"):
            await either(wait(timeout))


def test_threads_and_loops_of_every_kind_wait_on_one_task():
    task = FutureTask(lambda: 7)
    loops = [
        in_thread(lambda options=options: anyio.run(task.get_async, **options))
        for options in [*LOOPS.values()] * 2
    ]
    waiters = [*loops, in_thread(task.get), in_thread(task.result)]
    wait_all_threads_blocked(*waiters)
    task.run()
    assert [waiter.get(GUARD) for waiter in waiters] == [7] * len(waiters)


def test_one_task_serves_successive_loops(loop):
    task = FutureTask(lambda: 7)
    with pytest.raises(WaitTimeoutError):
        loop(task.get_async, 0.001)
    assert loop(run_when_waited_for(task).get_async) == 7
    assert loop(task.get_async) == 7


async def test_a_waiter_cancelled_as_the_result_arrives_sees_its_cancellation(loop):
    task, got = FutureTask(lambda: 7), []

    async def wait():
        got.append(await task.get())

    async with anyio.create_task_group() as group:
        group.start_soon(wait)
        await anyio.wait_all_tasks_blocked()
        task.run()
        group.cancel_scope.cancel()
    assert got == []
    assert await task.get() == 7


async def test_a_cancel_scope_only_removes_the_waiter(loop):
    task = FutureTask(int)
    with anyio.move_on_after(0.001) as scope:
        await task.get()
    assert scope.cancelled_caught
    assert (task.done(), waiters_held_by(task)) == (False, [])


@pytest.mark.asyncio
async def test_get_works_with_the_tools_of_asyncio(pool):
    assert await asyncio.gather(pool.submit(int, 1).get(), pool.submit(int, 2)) == [1, 2]
    assert await asyncio.create_task(pool.submit(int, 3).get()) == 3
    assert await asyncio.wait_for(pool.submit(int, 4).get(), GUARD) == 4
    assert await asyncio.ensure_future(pool.submit(int, 5)) == 5
    async with asyncio.TaskGroup() as group:
        child = group.create_task(pool.submit(int, 6).get())
    assert child.result() == 6
    never = FutureTask(int)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(never, 0.001)
    assert not never.done()


@pytest.mark.asyncio
async def test_get_is_a_coroutine_in_a_plain_callback_too(pool):
    made = asyncio.get_running_loop().create_future()
    task = pool.submit(int, 1)
    asyncio.get_running_loop().call_soon(lambda: made.set_result(task.get()))
    assert inspect.iscoroutine(await made)
    assert await made.result() == 1


def test_the_async_form_says_so_if_no_loop_runs():
    with pytest.raises(RuntimeError, match="blocking form"):
        FutureTask(int).get_async().send(None)


@needs_posix_signals
def test_a_wait_does_not_resume_after_a_signal_handler_has_used_up_its_timeout():
    task, handled = FutureTask(int), threading.Event()

    def signal_and_run_if_the_wait_resumes():
        wait_all_threads_blocked()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        assert handled.wait(GUARD)
        wait_all_threads_blocked()
        task.run()

    before = signal.signal(signal.SIGUSR1, lambda *_: (time.sleep(0.6), handled.set()))
    helper = in_thread(signal_and_run_if_the_wait_resumes)
    try:
        with pytest.raises(WaitTimeoutError):
            task.get(0.5)
    finally:
        helper.result(GUARD)
        signal.signal(signal.SIGUSR1, before)
