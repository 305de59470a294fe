import asyncio
import concurrent.futures
import gc
import threading
from concurrent.futures import FIRST_COMPLETED, FIRST_EXCEPTION, InvalidStateError

import pytest
from support import GUARD, Gate, eventually, fail, held_by, in_thread, wait_all_threads_blocked

from futuretask import FutureTask, Interrupted, on_interrupt

ENDINGS = {
    "value": lambda task: task.set_result(1),
    "failure": lambda task: (task.set_exception(KeyError()), task.exception()),
    "run": FutureTask.run,
    "cancel": FutureTask.cancel,
    "interrupt": lambda task: task.cancel(True),
}


@pytest.mark.parametrize("end", ENDINGS.values(), ids=ENDINGS)
def test_waiters_wake_before_on_done_and_callbacks_follow_in_order(end):
    events = []

    class Hooked(FutureTask):
        def on_done(self):
            events.append(waiter.get(GUARD))

    task = Hooked(int)
    waiter = in_thread(task.join)
    wait_all_threads_blocked(waiter)
    task.add_done_callback(lambda _: events.append("first"))
    task.add_done_callback(lambda _: events.append("second"))
    end(task)
    task.cancel(True)
    task.run()
    task.add_done_callback(events.append)
    assert events == [True, "first", "second", task]


@pytest.mark.parametrize("kind", [ValueError, SystemExit, KeyboardInterrupt, Interrupted])
def test_callbacks_that_raise_are_logged_and_harm_nothing(make_pool, log, kind):
    class Hooked(FutureTask):
        def on_done(self):
            raise kind

    def body():
        with on_interrupt(lambda: fail(kind())), on_interrupt(lambda: called.append("hook")):
            return task.interrupt()

    pool, called, task = make_pool(1), [], Hooked(body)
    task.add_done_callback(lambda _: fail(kind()))
    task.add_done_callback(lambda _: called.append("callback"))
    pool.execute(task)
    assert task.get(GUARD) is True
    assert pool.submit(called.copy).get(GUARD) == ["hook", "callback"]
    assert [type(error) for error in log()] == [kind] * 3


def test_ctrl_c_in_a_callback_on_the_main_thread_goes_on_after_the_other_callbacks():
    for end in (FutureTask.run, FutureTask.cancel):
        task, called = FutureTask(int), []
        task.add_done_callback(lambda _: fail(KeyboardInterrupt()))
        task.add_done_callback(called.append)
        with pytest.raises(KeyboardInterrupt):
            end(task)
        assert called == [task]


def test_a_callback_can_be_removed():
    task, called = FutureTask(int), []
    assert task.remove_done_callback(called.append) == 0
    task.add_done_callback(called.append)
    task.add_done_callback(called.append)
    task.add_done_callback(lambda _: called.append("kept"))
    assert task.remove_done_callback(called.append) == 2
    task.run()
    assert called == ["kept"]


def test_a_task_can_be_completed_by_hand():
    task = FutureTask(fail, AssertionError())
    assert task.set_running_or_notify_cancel()
    assert task.running() and not task.cancel() and not task.interrupt()
    task.run()
    with pytest.raises(RuntimeError, match="already been started"):
        task.set_running_or_notify_cancel()
    task.set_result(1)
    assert task.join(0) and task.get() == 1
    with pytest.raises(InvalidStateError):
        task.set_exception(KeyError())
    with pytest.raises(TypeError, match="exception instance"):
        task.set_exception(KeyError)


def test_a_task_cancelled_in_somebodys_hands_stops_when_they_report():
    task = FutureTask(int)
    task.set_running_or_notify_cancel()
    assert task.cancel(True) and not task.join(0)
    with pytest.raises(InvalidStateError):
        task.set_result(1)
    assert task.join(0) and not task.set_running_or_notify_cancel()


def test_a_cancelled_task_cannot_be_claimed():
    task = FutureTask(int)
    task.cancel()
    assert task.set_running_or_notify_cancel() is False


@pytest.mark.parametrize("end", ENDINGS.values(), ids=ENDINGS)
@pytest.mark.parametrize("when", [FIRST_COMPLETED, FIRST_EXCEPTION, "ALL_COMPLETED"])
def test_stdlib_wait_sees_every_ending(end, when):
    task = FutureTask(int)
    waiter = in_thread(concurrent.futures.wait, [task], GUARD, when)
    eventually(lambda: task._waiters)
    assert task._state == "PENDING"
    end(task)
    assert waiter.get(GUARD) == ({task}, set())


def test_stdlib_wait_and_as_completed_mix_both_kinds_of_future(pool):
    gate = Gate()
    with concurrent.futures.ThreadPoolExecutor(1) as stdlib:
        slow, failing, theirs = gate.running_on(pool), pool.submit(int, "x"), stdlib.submit(int)
        done, waiting = concurrent.futures.wait([slow, failing], GUARD, FIRST_EXCEPTION)
        assert (done, waiting) == ({failing}, {slow})
        order = concurrent.futures.as_completed([slow, failing, theirs], GUARD)
        assert {next(order), next(order)} == {failing, theirs}
        gate.open()
        assert list(order) == [slow]
    assert isinstance(failing.exception(), ValueError)


def test_the_snapshot_for_newer_asyncio():
    error = KeyError()
    tasks = [FutureTask(int), FutureTask(int), FutureTask(int), FutureTask(fail, error)]
    tasks[1].cancel(), tasks[2].run(), tasks[3].run()
    assert [task._get_snapshot() for task in tasks] == [
        (False, False, None, None),
        (True, True, None, None),
        (True, False, 0, None),
        (True, False, None, error),
    ]


@pytest.mark.asyncio
async def test_wrap_future_passes_on_values_failures_and_cancels(pool):
    assert await asyncio.wrap_future(pool.submit(int, 1)) == 1
    with pytest.raises(KeyError):
        await asyncio.wrap_future(pool.submit(fail, KeyError()))
    with pytest.raises(RuntimeError, match="StopIteration"):
        await asyncio.wrap_future(pool.submit(next, iter(())))
    task = FutureTask(int)
    asyncio.wrap_future(task).cancel()
    assert await task.join(GUARD) and task.cancelled()


@pytest.mark.asyncio
async def test_asyncio_wait_gets_its_callbacks_on_its_own_loop(pool):
    loop = asyncio.get_running_loop()
    loop.set_debug(True)  # A call from another thread now raises.
    first, second = Gate(), Gate()
    tasks = [first.running_on(pool), second.running_on(pool)]
    assert await asyncio.wait(tasks, timeout=0.001) == (set(), set(tasks))
    # The callback of asyncio.wait holds the future on which that call slept.
    assert not any(isinstance(item, asyncio.Future) for item in held_by(tasks[0]))
    loop.call_soon(first.open)
    assert await asyncio.wait(tasks, return_when=FIRST_COMPLETED) == ({tasks[0]}, {tasks[1]})
    loop.call_soon(second.open)
    assert await asyncio.wait(tasks) == (set(tasks), set())


@pytest.mark.asyncio
async def test_other_callbacks_run_on_the_thread_that_ends_the_task(pool):
    task, threads = FutureTask(threading.current_thread), []
    task.add_done_callback(lambda _: threads.append(threading.current_thread()))
    pool.execute(task)
    pool.shutdown()
    assert threads == [await task]


def test_wait_works_in_the_finalizer_of_a_cycle_that_holds_the_task():
    done = []

    class Job:
        def __del__(self):
            done.append(len(concurrent.futures.wait([self.task]).done))

    job = Job()
    job.cycle, job.task = job, FutureTask(int)
    concurrent.futures.wait([job.task], timeout=0)
    job.task.run()
    del job
    gc.collect()
    assert done == [1]
