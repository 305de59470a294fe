"""`resize`. test_pool_model.py mixes it with all other operations."""

import random
import threading

import anyio
import pytest
from support import GUARD, Gate, eventually, in_thread, wait_all_threads_blocked

from futuretask import DeadlockError, RejectedExecutionError, compat


def occupy(pool, count):
    gates = [Gate() for _ in range(count)]
    return gates, [gate.running_on(pool) for gate in gates]


@pytest.mark.parametrize("shut_down", [False, True])
def test_growing_starts_queued_tasks_at_once_and_in_order(make_pool, shut_down):
    pool, gates = make_pool(1), [Gate() for _ in range(4)]
    for gate in gates:
        pool.submit(gate)
    if shut_down:
        pool.shutdown(wait=False)
    pool.resize(3)
    assert all(gate.started.wait(GUARD) for gate in gates[:3])
    wait_all_threads_blocked()
    assert not gates[3].started.is_set() and pool.stats().workers == pool._max_workers == 3


def test_growing_starts_no_thread_that_is_not_needed(make_pool):
    pool = make_pool(1)
    pool.resize(100)
    assert pool.stats().workers == 0


def test_shrinking_lets_bodies_finish_and_starts_none_until_there_is_room(make_pool):
    pool = make_pool(3)
    gates, tasks = occupy(pool, 3)
    pool.resize(1)
    queued = pool.submit(int, 7)
    for gate, task in zip(gates, tasks, strict=True):
        wait_all_threads_blocked(queued)
        gate.open()
        assert task.result(GUARD) == "opened"
    assert queued.result(GUARD) == 7
    eventually(lambda: pool.stats().workers == 1)


def test_shrinking_retires_idle_workers_but_no_more_than_it_must(make_pool):
    pool = make_pool(4)
    for gate in occupy(pool, 4)[0]:
        gate.open()
    wait_all_threads_blocked()
    pool.resize(2)
    wait_all_threads_blocked()
    assert (pool.stats().workers, pool.stats().completed) == (2, 4)


def test_a_body_may_resize_its_own_pool(make_pool):
    pool = make_pool(1)
    assert pool.submit(lambda: (pool.resize(2), pool.submit(int, 7).result())[1]).result(GUARD) == 7


def test_bodies_above_the_new_size_take_no_room_in_the_queue(make_pool):
    pool = make_pool(3, queue_capacity=1)
    occupy(pool, 3)
    pool.resize(1)
    pool.submit(int)
    with pytest.raises(RejectedExecutionError, match="max_workers=1"):
        pool.submit(int)


def test_shrinking_drops_no_queued_task(make_pool):
    pool = make_pool(2, queue_capacity=2)
    gates, _ = occupy(pool, 2)
    queued = [pool.submit(int, n) for n in range(2)]
    pool.resize(1)
    for gate in gates:
        gate.open()
    assert [task.result(GUARD) for task in queued] == [0, 1]


def test_growing_lets_blocked_submitters_in(make_pool):
    pool = make_pool(1, queue_capacity=0, on_full="block")
    occupy(pool, 1)
    calls = [in_thread(Gate().running_on, pool) for _ in range(2)]
    wait_all_threads_blocked(*calls)
    pool.resize(3)
    assert all(call.result(GUARD).running() for call in calls)


async def test_growing_lets_waiting_coroutines_in(make_pool, loop):
    pool = make_pool(1, queue_capacity=0)
    occupy(pool, 1)
    with anyio.fail_after(GUARD):
        async with anyio.create_task_group() as group:
            for _ in range(2):
                group.start_soon(pool.submit_async, Gate())
            await anyio.wait_all_tasks_blocked()
            pool.resize(3)


@pytest.mark.parametrize("options", [{}, {"queue_capacity": 0, "on_full": "block"}], ids=str)
def test_a_wait_that_shrinking_makes_hopeless_raises(make_pool, options):
    pool = make_pool(2, **options)
    (gate,), _ = occupy(pool, 1)
    outer = pool.submit(lambda: pool.submit(int).result())
    wait_all_threads_blocked(outer)
    pool.resize(1)
    wait_all_threads_blocked(outer)
    gate.open()
    assert isinstance(outer.exception(GUARD), DeadlockError)


@pytest.mark.parametrize(
    ("size", "error"), [(0, ValueError), (1, ValueError), (2.5, TypeError), (None, TypeError)]
)
def test_a_bad_size_is_refused_and_changes_nothing(make_pool, size, error):
    pool = make_pool(3, min_workers=2)
    with pytest.raises(error, match="max_workers"):
        pool.resize(size)
    assert pool._max_workers == 3 and "workers=0/3" in repr(pool)


def test_the_drop_in_resizes_too():
    with compat.ThreadPoolExecutor(1) as pool:
        pool.resize(2)
        together = threading.Barrier(2, timeout=GUARD)
        assert sorted(pool.map(lambda _: together.wait(), range(2))) == [0, 1]


@pytest.mark.parametrize("options", [{}, {"queue_capacity": 2, "on_full": "block"}], ids=str)
def test_no_task_is_stranded_while_the_size_keeps_changing(make_pool, options):
    pool, sizes = make_pool(2, **options), random.Random(0)

    def submit():
        tasks = []
        for n in range(300):
            tasks.append(pool.submit(int, n))
            pool.resize(sizes.randint(1, 4))
        return [task.result(GUARD) for task in tasks]

    for call in [in_thread(submit) for _ in range(3)]:
        assert call.result(GUARD) == list(range(300))
    assert pool.stats().completed == 900
