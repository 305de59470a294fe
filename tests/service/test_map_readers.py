"""One `map` that several threads or coroutines read, or that one closes while another reads."""

import asyncio
import concurrent.futures
import multiprocessing
import operator
import queue
import time
from functools import partial

import anyio
import pytest
from support import (
    GUARD,
    Gate,
    eventually,
    eventually_async,
    fail,
    in_thread,
    wait_all_threads_blocked,
)

from futuretask import CancellationError, DeadlockError, DirectExecutor, ExecutorAdapter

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


@pytest.mark.parametrize("buffersize", [None, 2])
@pytest.mark.parametrize("ordered", [True, False])
async def test_a_reader_that_still_waits_submits_what_comes_after_another_has_left(
    loop, make_pool, ordered, buffersize
):
    async def read():
        seen.append(await anext(results))

    pool, calls, seen = make_pool(4), queue.SimpleQueue(), []
    first, second = Gate(1), Gate(2)
    calls.put(first)
    calls.put(second)
    source = pool.iterate(iter(partial(calls.get, timeout=GUARD), None))
    with pool.map(operator.call, source, ordered=ordered, buffersize=buffersize) as results:
        async with anyio.create_task_group() as group:
            group.start_soon(read)
            group.start_soon(read)
            await eventually_async(second.started.is_set)
            await anyio.wait_all_tasks_blocked()
            first.open()
            await eventually_async(lambda: seen)
            calls.put(second.open)
        calls.put(None)
    assert len(seen) == 2


def test_a_reader_gets_the_result_of_a_call_that_another_made_before_its_input_blocked(pool):
    numbers = queue.SimpleQueue()
    numbers.put(0)
    numbers.put(1)
    results = pool.map(abs, iter(partial(numbers.get, timeout=2 * GUARD), None), buffersize=2)
    submitter = in_thread(next, results)
    wait_all_threads_blocked(submitter)
    assert next(results) == 1
    reader = in_thread(next, results)
    wait_all_threads_blocked(reader)
    numbers.put(2)
    assert reader.result(GUARD) == 2
    numbers.put(None)
    assert submitter.result(GUARD) == 0


class Remote(concurrent.futures.Executor):
    """Has threads, but gets its calls in chunks, as a process pool does."""

    def __init__(self):
        threads = concurrent.futures.ThreadPoolExecutor(2)
        self.submit, self.shutdown = threads.submit, threads.shutdown


def test_the_items_of_a_chunk_go_to_every_reader_that_waits():
    first, second = Gate(0, deaf=True), Gate(deaf=True)
    with ExecutorAdapter(Remote()) as adapter:
        results = adapter.map(operator.call, [first, int, second], chunksize=2)
        readers = [in_thread(next, results) for _ in range(2)]
        wait_all_threads_blocked(*readers)
        first.open()
        assert [reader.result(GUARD) for reader in readers] == [0, 0]
        second.open()


def test_a_chunk_that_fails_takes_no_item_of_the_chunk_before_it():
    gate = Gate(0, deaf=True)
    with ExecutorAdapter(Remote()) as adapter:
        calls = [gate, int, int, partial(fail, LookupError)]
        results = adapter.map(operator.call, calls, chunksize=3)
        readers = [in_thread(next, results) for _ in range(2)]
        wait_all_threads_blocked(*readers)
        gate.open()
        assert [reader.result(GUARD) for reader in readers] == [0, 0]
        assert next(results) == 0
        with pytest.raises(LookupError):
            next(results)


def test_readers_get_the_chunks_that_ended_in_time_even_after_the_timeout():
    with ExecutorAdapter(Remote()) as adapter:
        results = adapter.map(abs, range(6000), chunksize=2, timeout=0)
    readers = [in_thread(list, results) for _ in range(3)]
    seen = [each for reader in readers for each in reader.result(GUARD)]
    assert sorted(seen) == list(range(6000))


def test_workers_that_all_read_a_map_of_their_own_pool_are_a_deadlock(make_pool):
    def read():
        gate()
        try:
            return next(results, "closed")
        except CancellationError:
            return "closed"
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
    assert isinstance(outsider.exception(GUARD), CancellationError)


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
def test_a_close_raises_in_every_reader_that_waits(pool, ordered):
    results = pool.map(operator.call, [Gate(), Gate()], ordered=ordered)
    readers = [in_thread(list, results) for _ in range(2)]
    wait_all_threads_blocked(*readers)
    results.close()
    assert [type(reader.exception(GUARD)) for reader in readers] == [CancellationError] * 2


def test_a_close_raises_in_every_reader_that_waits_for_a_map_of_a_stream(pool):
    results = pool.map(abs, pool.iterate(iter(Gate(), None)))
    readers = [in_thread(list, results) for _ in range(2)]
    wait_all_threads_blocked(*readers)
    results.close()
    assert [type(reader.exception(GUARD)) for reader in readers] == [CancellationError] * 2


async def test_a_close_frees_a_reader_that_waits_for_room_and_makes_no_call(loop, make_pool):
    async def read():
        with pytest.raises(CancellationError):
            await anext(results)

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


def test_an_item_that_the_input_yields_after_a_close_makes_no_call():
    def numbers():
        yield 0
        yield gate()

    gate, calls = Gate(1), []
    results = DirectExecutor().map(calls.append, numbers(), buffersize=1)
    reader = in_thread(list, results)
    assert gate.started.wait(GUARD)
    results.close()
    gate.open()
    assert reader.result(GUARD) == [None]
    assert calls == [0]


def test_a_close_stops_the_calls_while_a_reader_is_inside_the_inline_input(pool):
    def calls():
        try:
            yield call
            yield inside()
        finally:
            closed.append(True)

    call, inside, closed = Gate(), Gate(int, deaf=True), []
    results = pool.map(operator.call, DirectExecutor().iterate(calls()))
    reader = in_thread(list, results)
    assert inside.started.wait(GUARD)
    assert call.started.wait(GUARD)
    results.close()
    eventually(lambda: pool.stats().active == 0)
    assert not closed
    inside.open()
    assert isinstance(reader.exception(GUARD), CancellationError)
    assert closed


def test_a_second_thread_inside_an_inline_stream_is_told_what_to_use():
    gate = Gate(deaf=True)
    stream = DirectExecutor().iterate(iter(gate, None))
    reader = in_thread(next, stream)
    assert gate.started.wait(GUARD)
    with pytest.raises(RuntimeError, match="an executor that has threads"):
        next(stream)
    gate.open()
    assert isinstance(reader.exception(GUARD), CancellationError)
