"""`map` across processes, in chunks, with a stream as its input."""

import concurrent.futures
import multiprocessing

import pytest
from support import GUARD, Gate, all_of, next_of, wait_all_threads_blocked
from support_blocks import Lingering, Within

from futuretask import CancellationError, ExecutorAdapter


@pytest.fixture(scope="module")
def processes():
    context = multiprocessing.get_context("spawn")
    with ExecutorAdapter(concurrent.futures.ProcessPoolExecutor(1, context)) as adapter:
        adapter.submit(int).result()
        yield adapter


def three_then(body):
    yield from (-1, -2, -3)
    yield body()


def broken(error):
    yield from (-1, -2, -3)
    raise error


async def test_every_item_arrives_in_order(caller, processes, pool):
    results = processes.map(abs, pool.iterate(range(0, -100, -1)), chunksize=7)
    assert await all_of(results) == list(range(100))


async def test_a_part_of_a_chunk_is_not_held_back_for_the_rest(caller, processes, pool):
    gate = Gate(-4)
    results = processes.map(abs, pool.iterate(three_then(gate)), chunksize=100)
    assert [await next_of(results) for _ in range(3)] == [1, 2, 3]
    gate.open()
    assert await all_of(results) == [4]


def test_a_failure_of_the_input_comes_after_the_items_before_it(processes, pool):
    error = OSError()
    source = pool.iterate(broken(error))
    assert next(source) == -1
    wait_all_threads_blocked()
    results = processes.map(abs, source, chunksize=100)
    assert [next(results), next(results)] == [2, 3]
    with pytest.raises(OSError) as caught:
        next(results)
    assert caught.value is error


def test_a_failure_of_the_input_that_was_never_reached_is_logged(processes, pool, log):
    error = OSError()
    source = pool.iterate(broken(error))
    assert next(source) == -1
    wait_all_threads_blocked()
    with processes.map(abs, source, chunksize=100, buffersize=1):
        pass
    assert log() == [error]


async def test_leaving_the_block_waits_for_the_producer(caller, processes, pool):
    body = Lingering().leaves_at_once()
    async with Within(processes.map(abs, pool.iterate(three_then(body)), chunksize=2)) as results:
        assert await next_of(results) == 1
        assert body.started.wait(GUARD)
    assert body.left.is_set()


def test_closing_early_does_not_pass_for_the_end_in_a_further_map(processes, pool):
    with processes.map(abs, pool.iterate(range(10_000)), chunksize=2, buffersize=2) as source:
        results = pool.map(str, source, buffersize=2)
    with pytest.raises(CancellationError, match="closed before its end"):
        list(results)
