"""The reader of a stream against its producer: a close against a put, a take against a pause."""

from contextlib import suppress
from functools import partial
from itertools import count

import pytest
from races.stand_ins import run_loop, settle

from futuretask import CancellationError, FutureTask, ThreadPoolExecutor


class NewStream:
    def __init__(self, items, buffersize):
        self.pool = ThreadPoolExecutor(1, "worker")
        self.pool.submit(int)
        settle()
        self.events = []
        self.stream = self.pool.iterate(self.source(items), buffersize=buffersize)

    def source(self, items):
        try:
            yield from count() if items is None else range(items)
        finally:
            self.events.append("source closed")


def read(s):
    s.items = list(s.stream)


def read_async(s):
    async def main():
        return [item async for item in s.stream]

    s.items = run_loop(main())


@pytest.mark.parametrize(("reader", "buffersize"), [(read, 1), (read, 2), (read_async, 2)])
def test_a_take_that_races_a_pause_loses_no_item_and_no_wake_up(explore, reader, buffersize):
    def check(s):
        assert s.items == [0, 1, 2]

    explore(partial(NewStream, 3, buffersize), [reader], check)


def test_the_last_item_is_not_lost_to_the_end_of_the_producer(explore):
    def check(s):
        assert s.items == [0]

    explore(partial(NewStream, 1, 2), [read], check, 2, within=["iteration"])


def test_a_close_that_races_a_put_frees_the_worker_and_ends_the_items(explore):
    def read_one_and_close(s):
        assert next(s.stream) == 0
        s.stream.close()
        assert list(s.stream) == []
        s.pool.submit(int).result()  # By now, the producer has made its last put.
        assert list(s.stream) == []

    def check(s):
        assert s.events == ["source closed"]
        assert s.pool.stats().active == 0
        assert list(s.stream) == []

    explore(partial(NewStream, None, 2), [read_one_and_close], check)


def test_a_block_that_ends_during_a_put_outlasts_the_producer(explore):
    def read_one(s):
        with s.stream:
            assert next(s.stream) == 0
        s.events.append("block ended")

    def check(s):
        assert s.events == ["source closed", "block ended"]

    explore(partial(NewStream, None, 2), [read_one], check)


def test_a_close_from_another_thread_ends_the_reader_for_good(explore):
    def close(s):
        s.stream.close()

    def read_twice(s):
        s.items = []
        with suppress(CancellationError):  # The close has come while it was waiting.
            s.items.extend(s.stream)
        assert list(s.stream) == []

    def check(s):
        assert s.items == [0][: len(s.items)]
        assert s.pool.stats().active == 0
        return len(s.items)

    setup = partial(NewStream, 1, 2)
    assert explore(setup, [read_twice, close], check, detours=1, within=["iteration"]) == {0, 1}


def test_a_shutdown_that_races_a_pause_neither_hangs_nor_cuts_the_stream_in_silence(explore):
    def read_one_and_shut_down(s):
        s.items = [next(s.stream)]
        s.pool.shutdown(wait=False)

    def check(s):
        assert s.pool.is_terminated()
        with pytest.raises(CancellationError):
            for item in s.stream:
                s.items.append(item)
        assert s.items == list(range(len(s.items)))

    explore(partial(NewStream, None, 2), [read_one_and_shut_down], check)


class NewMap:
    """Has submitted its first call. Each read submits the next."""

    def __init__(self, *calls):
        self.pool = ThreadPoolExecutor(1, "worker", queue_capacity=1)
        self.stream = self.pool.map(lambda call: call(), calls, buffersize=1)
        self.items = []
        settle()


@pytest.mark.parametrize(("preemptions", "module"), [(1, "mapping"), (2, "turn")])
def test_two_readers_of_a_map_get_each_result_once(explore, preemptions, module):
    def read_some(s):
        for item in s.stream:
            s.items.append(item)

    def check(s):
        assert sorted(s.items) == [0, 1]

    setup = partial(NewMap, lambda: 0, lambda: 1)
    explore(setup, [read_some, read_some], check, preemptions, detours=1, within=[module])


def test_a_close_that_races_the_submit_of_a_map_leaves_no_call_running(explore):
    def close(s):
        s.stream.close()

    def read_some(s):
        with suppress(CancellationError):  # The close has come while it was waiting.
            s.items.extend(s.stream)

    def check(s):
        assert s.items == [0][: len(s.items)]
        assert s.pool.stats().active == 0
        return len(s.items)

    def setup():
        return NewMap(int, FutureTask(int).result)  # Only an interrupt ends the second call.

    assert explore(setup, [read_some, close], check, detours=1, within=["mapping"]) == {0, 1}
