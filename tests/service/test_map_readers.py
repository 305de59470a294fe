"""One `map` that several threads or coroutines read, or that one closes while another reads."""

import asyncio
import concurrent.futures
import multiprocessing
import operator
import time

import anyio
import pytest
from support import GUARD, Gate, in_thread, wait_all_threads_blocked

from futuretask import CancellationError, DeadlockError, ExecutorAdapter

COUNT = 60


def slowly(number):
    time.sleep(0.001)  # The readers should have to wait.
    return number


@pytest.fixture(scope="module")
def processes():
    context = multiprocessing.get_context("spawn")
    with ExecutorAdapter(concurrent.futures.ProcessPoolExecutor(1, context)) as adapter:
        adapter.submit(int).result()
        yield adapter


@pytest.fixture(params=["plain", "unordered", "bounded", "of a stream", "in chunks"])
def make_map(request, make_pool, processes):
    pool, numbers = make_pool(3), range(COUNT)
    return {
        "plain": lambda: pool.map(slowly, numbers),
        "unordered": lambda: pool.map(slowly, numbers, ordered=False, buffersize=2),
        "bounded": lambda: make_pool(2, queue_capacity=1).map(slowly, numbers),
        "of a stream": lambda: pool.map(abs, pool.iterate(map(slowly, numbers))),
        "in chunks": lambda: processes.map(abs, numbers, chunksize=5, buffersize=1),
    }[request.param]


async def test_each_result_goes_to_one_coroutine(loop, make_map):
    async def read():
        async for result in results:
            seen.append(result)

    results, seen = make_map(), []
    async with anyio.create_task_group() as group:
        for _ in range(3):
            group.start_soon(read)
    assert sorted(seen) == list(range(COUNT))


def test_each_result_goes_to_one_thread(make_map):
    results = make_map()
    readers = [in_thread(list, results) for _ in range(3)]
    assert sorted(each for reader in readers for each in reader.result(GUARD)) == list(range(COUNT))


def test_workers_that_all_read_a_map_of_their_own_pool_are_a_deadlock(make_pool):
    def read():
        gate()
        try:
            return next(results, "closed")
        except DeadlockError:
            return "deadlock"

    pool, gate = make_pool(2), Gate()
    readers = [pool.submit(read) for _ in range(2)]
    results = pool.map(abs, [1, 2])
    gate.open()
    assert {reader.result(GUARD) for reader in readers} == {"deadlock", "closed"}


def test_a_reader_on_another_thread_does_not_hide_a_deadlock(make_pool):
    pool, gate = make_pool(1), Gate()
    worker = pool.submit(lambda: (gate(), next(results)))
    results = pool.map(abs, [1, 2])
    outsider = in_thread(list, results)
    wait_all_threads_blocked(outsider)
    gate.open()
    assert isinstance(worker.exception(GUARD), DeadlockError)
    assert outsider.result(GUARD) == []


@pytest.mark.parametrize("buffersize", [None, 1])
def test_a_reader_whose_loop_has_stopped_does_not_hold_up_another(pool, buffersize):
    async def start_to_read():
        reader = asyncio.ensure_future(anext(results, "ended"))
        await anyio.wait_all_tasks_blocked()
        return reader

    gate = Gate(0)
    results = pool.map(operator.call, [gate, int], buffersize=buffersize)
    with asyncio.Runner() as runner:
        reader = runner.run(start_to_read())
        gate.open()
        assert in_thread(list, results).result(GUARD) == [0, 0]
        assert runner.get_loop().run_until_complete(reader) == "ended"


@pytest.mark.parametrize("ordered", [True, False])
def test_a_close_ends_every_reader_that_waits(pool, ordered):
    results = pool.map(operator.call, [Gate(), Gate()], ordered=ordered)
    readers = [in_thread(list, results) for _ in range(2)]
    wait_all_threads_blocked(*readers)
    results.close()
    assert [reader.result(GUARD) for reader in readers] == [[], []]


def test_a_close_raises_in_every_reader_that_waits_for_a_map_of_a_stream(pool):
    results = pool.map(abs, pool.iterate(iter(Gate(), None)))
    readers = [in_thread(list, results) for _ in range(2)]
    wait_all_threads_blocked(*readers)
    results.close()
    assert [type(reader.exception(GUARD)) for reader in readers] == [CancellationError] * 2


async def test_a_close_frees_a_reader_that_waits_for_room_and_makes_no_call(loop, make_pool):
    async def read():
        assert [result async for result in results] == []

    pool, gate, calls = make_pool(1, queue_capacity=0), Gate(), []
    blocker = gate.running_on(pool)
    results = pool.map(calls.append, [1])
    async with anyio.create_task_group() as group:
        group.start_soon(read)
        await anyio.wait_all_tasks_blocked()
        results.close()
    assert not blocker.done()
    gate.open()
    await pool.run(int)
    assert calls == []
