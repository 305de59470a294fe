import asyncio
import concurrent.futures
import gc
import logging
import sys
import traceback
import weakref
from contextlib import suppress

import anyio
import pytest
from support import (
    GUARD,
    Thing,
    held_by,
    in_thread,
    once_freed,
    wait_all_threads_blocked,
    waiters_held_by,
)

from futuretask import (
    DirectExecutor,
    ExecutionError,
    ExecutorAdapter,
    FutureTask,
    LoopExecutor,
    ThreadPerTaskExecutor,
    ThreadPoolExecutor,
    WaitTimeoutError,
    as_completed,
)


def failing(*arguments):
    raise KeyError


def bytes_held_by(task):
    return sum(map(sys.getsizeof, held_by(task)))


def is_bare(task):
    return not waiters_held_by(task) and bytes_held_by(task) < bytes_held_by(FutureTask(int)) + 5000


def test_a_task_holds_its_waiters_only_while_they_wait(loop):
    # This also shows that waiters_held_by can see them, which other tests take on trust.
    for wait in (FutureTask.get, lambda task: loop(task.get_async)):
        task = FutureTask(int)
        waiter = in_thread(wait, task)
        wait_all_threads_blocked(waiter)
        held = waiters_held_by(task)
        task.run()
        assert waiter.get(GUARD) == 0
        assert held and is_bare(task)


def test_timed_out_blocking_waits_leave_nothing():
    task = FutureTask(int)
    for _ in range(1000):
        with suppress(WaitTimeoutError):
            task.get(0.00005)
    assert is_bare(task)


@pytest.mark.parametrize("cancel", [True, False])
def test_a_crowd_of_abandoned_waits_leaves_nothing(cancel):
    task = FutureTask(int)

    async def main():
        waits = [asyncio.create_task(task.get(None if cancel else 0.5)) for _ in range(20_000)]
        await asyncio.sleep(0)
        for wait in waits if cancel else ():
            wait.cancel()
        return {type(error) for error in await asyncio.gather(*waits, return_exceptions=True)}

    assert asyncio.run(main()) == {asyncio.CancelledError if cancel else WaitTimeoutError}
    assert is_bare(task)


async def test_cancelled_waits_leave_nothing_on_any_loop(loop):
    task = FutureTask(int)
    stream = as_completed([task])  # One watcher stays.
    objects, size = len(held_by(task)), bytes_held_by(task)
    async with anyio.create_task_group() as group:
        for _ in range(1000):
            group.start_soon(task.get)
        await anyio.wait_all_tasks_blocked()
        group.cancel_scope.cancel()
    assert waiters_held_by(task) == []
    assert len(held_by(task)) < objects + 10 and bytes_held_by(task) < size + 5000
    task.run()
    assert list(stream) == [task]


def test_a_final_task_drops_its_call_and_an_idle_worker_its_task(make_pool, no_collector):
    pool, argument = make_pool(1), Thing()
    task = pool.submit(lambda _: Thing(), argument)
    argument, value = weakref.ref(argument), weakref.ref(task.get())
    assert once_freed(lambda: argument() is None)
    del task
    wait_all_threads_blocked()
    assert once_freed(lambda: value() is None)


@pytest.mark.parametrize("read", ["get", "result", "exception", "join"])
@pytest.mark.parametrize(
    "make",
    [
        ThreadPoolExecutor,
        ThreadPerTaskExecutor,
        DirectExecutor,
        LoopExecutor.in_thread,
        lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor()),
    ],
)
def test_dropping_a_failed_task_frees_its_arguments(make, read, no_collector, monkeypatch):
    # A record keeps the traceback.
    monkeypatch.setattr(logging.getLogger("futuretask"), "disabled", True)
    thing = Thing()
    with make() as executor:
        task = executor.submit(failing, thing)
        thing = weakref.ref(thing)
        with suppress(ExecutionError, KeyError):
            getattr(task, read)()
    assert thing() is not None
    del task
    assert once_freed(lambda: thing() is None)


async def test_awaited_failures_free_their_arguments(loop, pool, no_collector):
    for wait in (pool.run, pool.submit, lambda *call: pool.submit(*call).get()):
        things = [Thing()]
        reference = weakref.ref(things[0])
        with suppress(ExecutionError, KeyError):
            await wait(failing, things.pop())
        wait_all_threads_blocked()
        assert once_freed(lambda reference=reference: reference() is None)


async def test_reading_a_failure_again_does_not_grow_its_traceback(loop):
    task, depths = FutureTask(failing), set()
    task.run()
    for _ in range(5):
        try:
            await task
        except KeyError as error:
            frames = traceback.extract_tb(error.__traceback__)
        depths.add((len(frames), frames[-1].name))
    assert len(depths) == 1 and depths.pop()[1] == "failing"


def test_a_failure_that_nobody_read_is_logged_once(log, no_collector):
    task = FutureTask(failing)
    task.run()
    assert task.done() and repr(task) and task.join() and log() == []
    del task
    gc.collect()
    assert [type(error) for error in log()] == [KeyError]


def test_a_plain_command_that_fails_is_logged(pool, log):
    pool.execute(failing)
    pool.shutdown()
    assert [type(error) for error in log()] == [KeyError]


def test_a_failure_that_was_read_is_not_logged(pool, log):
    pool.submit(failing).exception()
    pool.shutdown()
    gc.collect()
    assert log() == []


def test_a_pool_whose_initializer_leads_back_to_it_is_collected():
    class Owner:
        def __init__(self):
            self.pool = ThreadPoolExecutor(initializer=self.__repr__)

    reference = weakref.ref(Owner())
    gc.collect()
    assert reference() is None
