import concurrent.futures
from contextlib import aclosing

import pytest
from support import all_of, held_by, in_thread, next_of, wait_all_threads_blocked

from futuretask import FutureTask, WaitTimeoutError, as_completed


def size_when_unwatched(task):
    as_completed([task]).close()  # Whatever is made at first use may stay.
    return len(held_by(task))


async def test_tasks_come_once_each_in_the_order_in_which_they_end(caller):
    a, b, c, theirs = FutureTask(int), FutureTask(int), FutureTask(int), concurrent.futures.Future()
    c.run()
    stream = as_completed(iter([a, b, c, theirs, a]))
    assert len(stream) == 4
    b.cancel()
    theirs.set_result(1)
    assert [await next_of(stream) for _ in range(3)] == [c, b, theirs]
    in_thread(lambda: (wait_all_threads_blocked(), a.run()))
    assert await all_of(stream) == [a]


async def test_a_timeout_counts_the_unfinished_and_cancels_none(caller):
    done, pending = FutureTask(int), FutureTask(int)
    done.run()
    unwatched = size_when_unwatched(pending)
    stream = as_completed([done, pending], timeout=0.001)
    assert await next_of(stream) is done
    with pytest.raises(WaitTimeoutError, match=r"1 \(of 2\) futures unfinished"):
        await next_of(stream)
    assert (pending.done(), len(held_by(pending))) == (False, unwatched)


async def test_a_closed_or_dropped_iterator_leaves_nothing_behind(loop, no_collector):
    task = FutureTask(int)
    unwatched = size_when_unwatched(task)
    async with aclosing(as_completed([task])) as stream:
        assert len(held_by(task)) > unwatched
    as_completed([task])
    assert len(held_by(task)) == unwatched
    assert await all_of(stream) == await all_of(as_completed([])) == []


def test_what_is_not_a_future_is_refused():
    with pytest.raises(TypeError, match="Submit a callable first"):
        as_completed([int])
