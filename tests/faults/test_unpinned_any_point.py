"""Ctrl-C at every point of a call that wakes the producer of an unpinned stream."""

import concurrent.futures
from contextlib import suppress
from functools import partial

import pytest
from faults.points import every_point
from support import GUARD, eventually, fail, in_thread

from futuretask import CancellationError, ExecutorAdapter, ThreadPoolExecutor

pytestmark = pytest.mark.usefixtures("no_collector")

ctrl_c = partial(fail, KeyboardInterrupt)
EXECUTORS = {
    "pool": partial(ThreadPoolExecutor, 1),
    "adapter": lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1)),
}
CALLS = {
    "read": lambda executor, stream: next(stream),
    "close": lambda executor, stream: stream.close(),
    "shutdown": lambda executor, stream: executor.shutdown(wait=False),
}


def numbers(events):
    try:
        for number in range(4):
            events.append(number)
            yield number
    finally:
        events.append("closed")


def leave(stream):
    with stream:
        pass


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("make", EXECUTORS.values(), ids=EXECUTORS)
def test_the_generator_is_closed_once_and_the_executor_ends(make, call):
    for point in every_point():
        executor, events = make(), []
        stream = executor.iterate(numbers(events), buffersize=1, pinned=False)
        next(stream)
        eventually(partial(events.count, 1))
        executor.submit(int).result(GUARD)  # By now, the producer has given the worker back.
        with suppress(KeyboardInterrupt):
            point.cut(partial(CALLS[call], executor, stream), ctrl_c)
        reader = in_thread(list, stream)
        if not isinstance(reader.exception(GUARD), CancellationError):
            assert call == "close" or reader.result()[-1] == 3
        in_thread(executor.shutdown).result(GUARD)
        assert events.count("closed") == 1


def test_a_stream_that_has_not_begun_can_still_be_left(pool):
    for point in every_point():
        stream = pool.iterate([], pinned=False)
        with suppress(KeyboardInterrupt):
            point.cut(stream.close, ctrl_c)
        in_thread(leave, stream).result(GUARD)
