import itertools
import weakref

import anyio
import pytest
from support import GUARD, Gate, Thing, all_of, eventually_async, fail, next_of, once_freed

from futuretask import CancellationError, DirectExecutor, RejectedExecutionError, WaitTimeoutError


def call(fn):
    return fn()


def ends_soon(pool):
    pool.shutdown(wait=False)
    return pool.await_termination_sync(GUARD / 2)


@pytest.mark.parametrize("capacity", [None, 0, 3])
@pytest.mark.parametrize("buffersize", [None, 1, 4])
async def test_results_come_in_order(caller, make_pool, capacity, buffersize):
    pool = make_pool(3, queue_capacity=capacity)
    results = pool.map(pow, range(100), itertools.repeat(2), buffersize=buffersize, chunksize=7)
    assert await all_of(results) == [number**2 for number in range(100)]
    assert await all_of(pool.map(int, [])) == await all_of(pool.map(int)) == []


async def test_unordered_results_come_as_they_are_ready(caller, pool):
    slow = Gate()
    results = pool.map(call, [slow, list], ordered=False)
    assert await next_of(results) == []
    slow.open()
    assert await all_of(results) == ["opened"]


async def test_calls_are_made_even_if_nobody_iterates(caller, pool):
    seen = []
    pool.map(seen.append, range(20))
    pool.shutdown()
    assert sorted(seen) == list(range(20))


@pytest.mark.parametrize("ordered", [True, False])
async def test_an_endless_input_stays_in_constant_memory(caller, make_pool, ordered, no_collector):
    pool, alive = make_pool(2, queue_capacity=1), weakref.WeakValueDictionary()
    things = (alive.setdefault(number, Thing()) for number in itertools.count())
    results = pool.map(lambda thing: thing, things, buffersize=4, ordered=ordered)
    for _ in range(500):
        await next_of(results)
        # The buffer, the workers and the call being prepared.
        assert once_freed(lambda: len(alive) <= 4 + 2 + 1)
    results.close()


async def test_a_full_queue_does_not_block_the_loop(loop, make_pool):
    gate = Gate()
    results = make_pool(1, queue_capacity=0).map(call, [gate, int, int])

    async def open_gate():
        await eventually_async(gate.started.is_set)
        gate.open()

    async with anyio.create_task_group() as group:
        group.start_soon(open_gate)
        assert await all_of(results) == ["opened", 0, 0]


@pytest.mark.parametrize(
    ("kind", "raised"),
    [(KeyError, KeyError), (StopIteration, RuntimeError), (StopAsyncIteration, RuntimeError)],
)
async def test_a_failure_is_raised_in_its_place_and_ends_the_rest(caller, pool, kind, raised):
    results = pool.map(call, [int, lambda: fail(kind()), Gate()])
    assert await next_of(results) == 0
    with pytest.raises(raised):
        await next_of(results)
    assert await all_of(results) == [] and ends_soon(pool)


@pytest.mark.parametrize("capacity", [None, 0])
async def test_a_timeout_ends_the_rest(caller, make_pool, capacity):
    pool = make_pool(1, queue_capacity=capacity)
    with pytest.raises(WaitTimeoutError):
        await all_of(pool.map(call, [Gate(), Gate()], timeout=0.01))
    assert ends_soon(pool)


async def test_a_timeout_also_ends_the_wait_for_room(caller, make_pool):
    pool = make_pool(1, queue_capacity=0)
    Gate().running_on(pool)
    with pytest.raises(WaitTimeoutError):
        await all_of(pool.map(int, [1], timeout=0.01))


async def test_closing_or_dropping_a_started_map_ends_the_rest(caller, pool, no_collector):
    pool.map(call, [Gate()]).close()
    assert await next_of(pool.map(call, [int, Gate()])) == 0
    assert ends_soon(pool)


def broken_input():
    yield from (1, 2, 3)
    raise KeyError


async def test_results_come_before_a_late_error_of_the_input_or_the_pool(caller, pool):
    results = pool.map(int, broken_input(), buffersize=2)
    assert [await next_of(results) for _ in range(3)] == [1, 2, 3]
    with pytest.raises(KeyError):
        await next_of(results)
    results = pool.map(int, range(5), buffersize=2)
    pool.shutdown()
    assert [await next_of(results) for _ in range(2)] == [0, 1]
    with pytest.raises(RejectedExecutionError):
        await next_of(results)


def test_bad_input_is_refused_at_the_call(pool):
    with pytest.raises(TypeError, match="buffersize"):
        pool.map(int, [], buffersize=2.0)
    with pytest.raises(ValueError, match="buffersize"):
        pool.map(int, [], buffersize=0)
    with pytest.raises(TypeError, match="not callable"):
        pool.map(None, [1])


@pytest.mark.parametrize("ordered", [True, False])
async def test_closing_releases_a_consumer_that_is_waiting(loop, pool, ordered):
    async def read():
        with pytest.raises(CancellationError, match="closed while"):
            await all_of(results)

    results = pool.map(call, [Gate()], ordered=ordered)
    with anyio.fail_after(GUARD):
        async with anyio.create_task_group() as group:
            group.start_soon(read)
            await anyio.wait_all_tasks_blocked()
            results.close()
    assert ends_soon(pool)


async def test_dropping_calls_that_were_never_made_is_logged(loop, make_pool, caplog):
    make_pool(1, queue_capacity=0).map(call, [Gate(), int])
    assert "never made" in caplog.text


def test_the_calls_before_an_error_of_the_input_go_on(make_pool):
    pool, gate, seen = make_pool(1), Gate(), []
    gate.running_on(pool)
    with pytest.raises(KeyError):
        pool.map(seen.append, broken_input())
    gate.open()
    pool.shutdown()
    assert seen == [1, 2, 3]


async def test_results_that_are_always_ready_leave_the_loop_its_turn(loop):
    results, seen = DirectExecutor().map(int, range(1000), buffersize=2), []
    with anyio.CancelScope() as scope:
        async for result in results:
            seen.append(result)
            scope.cancel()
    assert scope.cancelled_caught and len(seen) < 5
    with pytest.raises(CancellationError, match="read of it was cancelled"):
        await all_of(results)


def test_ctrl_c_in_the_input_stops_the_calls_that_have_started(pool):
    gate = Gate()

    def inputs():
        yield gate
        assert gate.started.wait(GUARD)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pool.map(call, inputs())
    assert ends_soon(pool)
