import concurrent.futures
from contextlib import aclosing

import pytest
from support import all_of, eventually, in_thread, next_of, waiters_on

from futuretask import FutureTask, WaitTimeoutError, as_completed


async def test_tasks_come_once_each_in_the_order_in_which_they_end(caller):
    a, b, c, theirs = FutureTask(int), FutureTask(int), FutureTask(int), concurrent.futures.Future()
    c.run()
    stream = as_completed(iter([a, b, c, theirs, a]))
    assert len(stream) == 4
    b.cancel()
    theirs.set_result(1)
    assert [await next_of(stream) for _ in range(3)] == [c, b, theirs]
    in_thread(lambda: (eventually(lambda: stream._completions._watchers), a.run()))
    assert await all_of(stream) == [a]


async def test_a_timeout_counts_the_unfinished_and_cancels_none(caller):
    done, pending = FutureTask(int), FutureTask(int)
    done.run()
    stream = as_completed([done, pending], timeout=0.001)
    assert await next_of(stream) is done
    with pytest.raises(WaitTimeoutError, match=r"1 \(of 2\) futures unfinished"):
        await next_of(stream)
    assert (pending.done(), waiters_on(pending)) == (False, 0)


async def test_a_closed_or_dropped_iterator_leaves_nothing_behind(loop, no_collector):
    task = FutureTask(int)
    async with aclosing(as_completed([task])) as stream:
        assert waiters_on(task) == 1
    as_completed([task])
    assert waiters_on(task) == 0
    assert await all_of(stream) == await all_of(as_completed([])) == []


def test_what_is_not_a_future_is_refused():
    with pytest.raises(TypeError, match="Submit a callable first"):
        as_completed([int])
