import asyncio
import concurrent.futures

import pytest
from support import FREE_THREADED, GUARD, NEW_LOOPS, either, in_thread

from futuretask import DeadlockError, ExecutionError, FutureTask, State


async def test_a_mirror_ends_as_its_stdlib_future_does(caller):
    futures = [concurrent.futures.Future() for _ in range(3)]
    futures[0].set_result(1)
    value, failure, cancelled = map(FutureTask.from_future, futures)
    failure.run()
    assert not failure.done()
    in_thread(futures[1].set_exception, KeyError())
    futures[2].cancel()
    assert await either(value.get()) == 1
    with pytest.raises(ExecutionError, match="KeyError"):
        await either(failure.get())
    assert cancelled.state is State.CANCELLED


@pytest.mark.parametrize("how", [(), (False,), (True,)])
def test_cancelling_is_passed_on(how):
    future = concurrent.futures.Future()
    task = FutureTask.from_future(future)
    assert not task.running()
    assert task.cancel(*how) and future.cancelled() and task.join(0)


def test_join_waits_for_a_future_that_could_not_be_cancelled():
    future = concurrent.futures.Future()
    future.set_running_or_notify_cancel()
    task = FutureTask.from_future(future)
    assert task.running() and not task.cancel() and not task.interrupt()
    assert task.cancel(True) and not task.join(0)
    future.set_result(1)
    assert task.join(0) and task.cancelled()


def test_a_task_is_its_own_mirror_and_other_things_are_refused():
    task = FutureTask(int)
    assert FutureTask.from_future(task) is task
    with pytest.raises(TypeError, match="create_task"):
        FutureTask.from_future(int)


@pytest.mark.asyncio
async def test_a_thread_can_mirror_and_wait_for_an_asyncio_future():
    asyncio.get_running_loop().set_debug(True)
    future = asyncio.get_running_loop().create_future()
    task = await in_thread(FutureTask.from_future, future)
    waiter = in_thread(task.get)
    with pytest.raises(DeadlockError, match="event loop"):
        task.get_sync()
    assert not task.running()
    future.set_result(1)
    assert await waiter == FutureTask.from_future(future).get_sync(0) == 1


@pytest.mark.asyncio
@pytest.mark.parametrize("how", [(), (True,)])
async def test_a_thread_can_cancel_an_asyncio_task_and_join_its_clean_up(how):
    asyncio.get_running_loop().set_debug(True)
    source = asyncio.create_task(asyncio.sleep(GUARD))
    task = FutureTask.from_future(source)
    assert await in_thread(task.cancel, *how)
    assert await task.join() and source.cancelled() and source.cancelling() == 1


@pytest.mark.parametrize("new_loop", NEW_LOOPS)
@pytest.mark.parametrize("has_run", [False, True])
def test_a_mirror_is_cancelled_when_the_loop_closes(new_loop, has_run, no_collector):
    loop = new_loop()
    future = loop.create_future()
    task = FutureTask.from_future(future)
    if has_run:
        loop.run_until_complete(asyncio.sleep(0))
    assert not task.done()
    loop.close()
    for mirror in (task, FutureTask.from_future(future)):
        # Without the GIL, the thread that looks for closed loops may be first, and still at work.
        assert mirror.join(GUARD if FREE_THREADED else 0) and mirror.cancelled()
