"""`map` with a stream as its input, and `map` and `as_completed` as context managers."""

import itertools
import threading
import weakref
from functools import partial

import anyio
import pytest
from support import (
    GUARD,
    LOOPS,
    Gate,
    Thing,
    all_of,
    fail,
    in_thread,
    next_of,
    once_freed,
    wait_all_threads_blocked,
)
from support_blocks import Lingering, Within, ends_by_itself

from futuretask import (
    CancellationError,
    DeadlockError,
    DirectExecutor,
    LoopExecutor,
    WaitTimeoutError,
    as_completed,
)


def call(fn):
    return fn()


def first_then(body):
    yield 1
    yield body()


@pytest.mark.parametrize("capacity", [None, 0])
@pytest.mark.parametrize("buffersize", [None, 1, 4])
async def test_results_come_in_the_order_of_the_stream(caller, make_pool, capacity, buffersize):
    pool = make_pool(3, queue_capacity=capacity)
    results = pool.map(abs, pool.iterate(range(0, -300, -1), buffersize=3), buffersize=buffersize)
    assert await all_of(results) == list(range(300))


async def test_streams_and_plain_inputs_are_zipped_to_the_shortest(caller, pool):
    endless, short = pool.iterate(itertools.count()), pool.iterate("abc")
    results = pool.map(lambda *row: row, endless, itertools.count(10), short)
    assert await all_of(results) == [(0, 10, "a"), (1, 11, "b"), (2, 12, "c")]
    assert await all_of(endless) == []


async def test_a_map_over_a_stream_can_feed_another(caller, pool):
    doubled = pool.map(lambda number: 2 * number, pool.iterate(itertools.count()), buffersize=4)
    async with Within(pool.map(str, doubled, buffersize=4)) as results:
        assert [await next_of(results) for _ in range(20)] == [str(2 * n) for n in range(20)]
    assert ends_by_itself(pool)


@pytest.mark.parametrize("backend", LOOPS)
async def test_an_async_source_feeds_a_pool_through_a_loop_executor(caller, pool, backend):
    async def numbers():
        for number in range(20):
            await anyio.sleep(0)
            yield -number

    with LoopExecutor.in_thread(**LOOPS[backend]) as executor:
        assert await all_of(pool.map(abs, executor.iterate(numbers()))) == list(range(20))


@pytest.mark.parametrize("buffersize", [None, 4])
async def test_a_slow_input_does_not_block_the_loop(loop, pool, buffersize):
    gate, results = Gate(-1), []

    async def read():
        source = pool.iterate(gate() for _ in range(1))
        results.extend(await all_of(pool.map(abs, source, buffersize=buffersize)))

    async with anyio.create_task_group() as group:
        group.start_soon(read)
        await anyio.wait_all_tasks_blocked()
        gate.open()
    assert results == [1]


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("buffersize", [None, 1, 4])
async def test_a_result_is_not_held_back_for_the_next_input(caller, pool, buffersize, ordered):
    gate = Gate(2)
    results = pool.map(str, pool.iterate(first_then(gate)), buffersize=buffersize, ordered=ordered)
    assert await next_of(results) == "1"
    gate.open()
    assert await all_of(results) == ["2"]


async def test_calls_start_while_an_earlier_one_still_runs(caller, pool):
    together = threading.Barrier(3, timeout=GUARD)
    results = pool.map(call, pool.iterate([together.wait] * 3, buffersize=1))
    assert sorted(await all_of(results)) == [0, 1, 2]


@pytest.mark.parametrize(("buffersize", "most"), [(None, 256), (4, 4)])
async def test_an_endless_stream_is_mapped_in_constant_memory(
    caller, pool, buffersize, most, no_collector
):
    alive, calls = weakref.WeakValueDictionary(), []
    things = pool.iterate((alive.setdefault(n, Thing()) for n in itertools.count()), buffersize=8)
    results = pool.map(lambda thing: calls.append(None) or thing, things, buffersize=buffersize)
    async with Within(results):
        for read in range(1, 600):
            await next_of(results)
            assert len(calls) <= read + most
            # Both buffers, the workers, the next call.
            assert once_freed(lambda: len(alive) <= most + 8 + 4 + 1)


async def test_an_error_of_the_stream_comes_after_the_results_before_it(caller, pool):
    error = KeyError()

    def source():
        yield from (-1, -2)
        raise error

    results = pool.map(abs, pool.iterate(source()))
    assert [await next_of(results), await next_of(results)] == [1, 2]
    with pytest.raises(KeyError) as caught:
        await next_of(results)
    assert caught.value is error


async def test_a_stream_that_was_cut_short_is_not_a_whole_map(caller, make_pool, pool):
    other = make_pool(1)
    results = pool.map(abs, other.iterate(itertools.count()), buffersize=2)
    await next_of(results)
    other.shutdown()
    with pytest.raises(CancellationError):
        await all_of(results)


async def test_the_timeout_ends_the_wait_for_input(caller, pool):
    with pytest.raises(WaitTimeoutError):
        await all_of(pool.map(str, pool.iterate(iter(Gate(), None)), timeout=0.01))
    assert ends_by_itself(pool)


@pytest.mark.parametrize("ending", ["close", "drop", "failure"])
async def test_a_map_that_ends_early_closes_its_stream(caller, pool, ending, no_collector):
    closed = threading.Event()

    def source():
        try:
            yield "1"
            yield from itertools.repeat("no number")
        finally:
            closed.set()

    stream = pool.iterate(source())
    results = pool.map(int if ending == "failure" else str, stream, buffersize=1)
    await next_of(results)
    if ending == "close":
        results.close()
    elif ending == "drop":
        del results
    else:
        with pytest.raises(ValueError, match="no number"):
            await next_of(results)
    assert closed.wait(GUARD)


async def test_leaving_a_map_waits_for_the_producers_of_its_streams(caller, pool):
    bodies = [Lingering().leaves_last(), Lingering().leaves_last()]
    streams = [pool.iterate(first_then(body)) for body in bodies]
    async with Within(pool.map(max, *streams)) as results:
        await next_of(results)
        assert all(body.started.wait(GUARD) for body in bodies)
    assert all(body.left.is_set() for body in bodies)


async def test_leaving_a_map_interrupts_its_calls_without_waiting(caller, pool):
    body = Lingering()
    async with Within(pool.map(call, [body])) as results:
        assert body.started.wait(GUARD)
    assert body.interrupted.wait(GUARD) and not body.left.is_set()
    body.released.set()
    assert await all_of(results) == []


async def test_aclose_interrupts_the_calls_of_a_map_without_waiting(loop, pool):
    body = Lingering()
    results = pool.map(call, [body])
    assert body.started.wait(GUARD)
    await results.aclose()
    assert body.interrupted.wait(GUARD) and not body.left.is_set()
    body.released.set()


async def test_leaving_as_completed_neither_cancels_nor_waits(caller, pool):
    gate = Gate()
    task = gate.running_on(pool)
    async with Within(as_completed([task])) as stream:
        pass
    assert await all_of(stream) == []
    wait_all_threads_blocked(task)
    gate.open()
    assert task.result(GUARD) == "opened"


def test_a_map_whose_stream_holds_the_only_worker_is_a_deadlock(make_pool):
    pool = make_pool(1)
    with pytest.raises(DeadlockError):
        list(pool.map(abs, pool.iterate(range(1000), buffersize=2), buffersize=2))
    assert pool.submit(int).result(GUARD) == 0


def test_an_input_that_is_only_async_is_refused_with_the_remedy(pool):
    async def asynchronous():
        yield

    with pytest.raises(TypeError, match=r"LoopExecutor\.iterate"):
        pool.map(abs, asynchronous())


@pytest.mark.parametrize("through_a_map", [False, True])
def test_an_input_that_was_closed_early_does_not_pass_for_a_whole_one(pool, through_a_map):
    rows = pool.iterate(range(1000))
    with pool.map(abs, rows, buffersize=2) if through_a_map else rows as source:
        results = pool.map(str, source, buffersize=2)
    with pytest.raises(CancellationError, match="closed before its end"):
        list(results)


def test_an_input_that_was_read_to_its_end_is_empty(pool):
    with pool.iterate(range(3)) as rows:
        assert list(rows) == [0, 1, 2]
    assert list(pool.map(str, rows)) == []


def test_a_failure_of_the_input_that_was_never_reached_is_logged(pool, log):
    error = OSError()
    rows = pool.iterate(first_then(partial(fail, error)))
    with pool.map(str, rows) as results:
        wait_all_threads_blocked()
        assert next(results) == "1"
    assert log() == [error]


def test_a_map_over_a_direct_stream_holds_no_result_back():
    pulled = []
    with DirectExecutor() as direct:
        rows = direct.iterate(pulled.append(number) or number for number in range(9))
        with direct.map(str, rows) as results:
            assert (next(results), pulled) == ("0", [0])


def test_a_thread_that_only_makes_a_map_is_not_taken_for_its_reader(make_pool):
    database, workers = make_pool(1), make_pool(2)
    results = workers.map(str, database.iterate(range(1000)), buffersize=2)
    reader = in_thread(lambda: wait_all_threads_blocked() or len(list(results)))
    assert database.submit(str, "next").result() == "next"
    assert reader.result(GUARD) == 1000
