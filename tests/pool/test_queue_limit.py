import asyncio
import threading
import weakref

import anyio
import pytest
from support import (
    GUARD,
    Gate,
    Thing,
    eventually,
    in_thread,
    wait_all_threads_blocked,
)

from futuretask import (
    DeadlockError,
    FutureTask,
    RejectedExecutionError,
    State,
    ThreadPoolExecutor,
    sleep,
)


@pytest.fixture
def full(make_pool):
    """Makes a pool whose one worker is busy and whose queue is full."""

    def make(on_full="reject", capacity=1):
        pool = make_pool(1, queue_capacity=capacity, on_full=on_full)
        pool.gate = Gate()
        pool.running = pool.gate.running_on(pool)
        pool.queued = [pool.submit(int) for _ in range(capacity)]
        return pool

    return make


def test_capacity_counts_only_tasks_that_must_wait(make_pool):
    pool = make_pool(3, queue_capacity=2)
    for _ in range(5):
        pool.submit(Gate())
    with pytest.raises(RejectedExecutionError, match="queue_capacity=2"):
        pool.submit(int)


def test_a_worker_counts_as_free_once_its_result_is_out(make_pool):
    pool = make_pool(1, queue_capacity=0)
    assert sum(pool.submit(int, 1).get(GUARD) for _ in range(1000)) == 1000


@pytest.mark.parametrize("how", [(), (True,)])
def test_a_cancelled_task_frees_its_place_and_arguments_at_once(full, how, no_collector):
    pool, thing = full(), Thing()
    pool.queued[0].cancel()
    task, reference = pool.submit(id, thing), weakref.ref(thing)
    del thing
    task.cancel(*how)
    assert reference() is None and pool.stats().queued == 0
    pool.execute(task)
    assert not pool.submit(int).done()


def test_caller_runs_on_the_submitting_thread(full):
    assert full("caller_runs").submit(threading.current_thread).get(0) is threading.current_thread()


def test_shutdown_knows_of_a_task_that_its_caller_runs(full):
    pool, gate = full("caller_runs"), Gate()
    submit = in_thread(pool.submit, gate)
    gate.started.wait(GUARD)
    pool.gate.open()
    pool.shutdown(wait=False)
    eventually(lambda: pool.stats().workers == 0)
    assert not pool.is_terminated()
    pool.shutdown_now()
    assert pool.await_termination(GUARD)
    assert submit.get(GUARD).state is State.INTERRUPTED


@pytest.mark.parametrize("on_full", ["reject", "block", "caller_runs"])
async def test_on_a_loop_a_full_pool_rejects_and_names_the_remedy(loop, full, on_full):
    with pytest.raises(RejectedExecutionError, match="submit_async"):
        full(on_full).submit(int)


def test_blocked_submitters_get_in_by_turns(full):
    pool, order, submits = full("block"), [], []
    for number in range(5):
        submits.append(in_thread(pool.submit, order.append, number))
        wait_all_threads_blocked(*submits)
    pool.gate.open()
    assert all(submit.get(GUARD).join(GUARD) for submit in submits)
    assert order == [0, 1, 2, 3, 4]


async def test_a_cancelled_submitter_passes_its_place_on(loop, full):
    pool, admitted, scope = full(), [], anyio.CancelScope()

    async def first():
        with scope:
            await pool.submit_async(pytest.fail)

    async def second():
        admitted.append(await pool.submit_async(int))

    async with anyio.create_task_group() as group:
        for submitter in (first, second):
            group.start_soon(submitter)
            await anyio.wait_all_tasks_blocked()
        assert not admitted
        pool.queued[0].cancel()  # The place is offered to the first, who will never take it.
        scope.cancel()
    assert len(admitted) == pool.stats().queued == 1


def test_a_submitter_on_a_stopped_loop_holds_up_nobody(full):
    pool, loop = full("block"), asyncio.new_event_loop()
    stalled = loop.create_task(pool.submit_async(int, 1))
    loop.run_until_complete(asyncio.sleep(0))
    blocked = in_thread(pool.submit, int, 2)
    wait_all_threads_blocked(stalled, blocked)
    pool.gate.open()
    assert blocked.get(GUARD).get(GUARD) == 2
    assert loop.run_until_complete(stalled).get(GUARD) == 1
    loop.close()


@pytest.mark.parametrize("stop", [lambda p: p.shutdown(wait=False), lambda p: p.shutdown_now()])
def test_shutdown_releases_all_who_wait_for_room(full, loop, stop):
    pool = full("block")
    waiting = [
        in_thread(pool.submit, int),
        in_thread(loop, pool.submit_async, int),
        in_thread(loop, pool.run, int),
        in_thread(pool.invoke_all, [int]),
        in_thread(pool.invoke_any, [int]),
        in_thread(pool.map, int, [1]),
    ]
    wait_all_threads_blocked(*waiting)
    stop(pool)
    assert [type(task.exception(GUARD)) for task in waiting] == [RejectedExecutionError] * 6


@pytest.mark.parametrize("capacity", [0, 2])
async def test_run_gets_through_far_more_than_the_queue_holds(loop, make_pool, capacity):
    pool, results = make_pool(2, queue_capacity=capacity), []

    async def call(number):
        results.append(await pool.run(int, number))
        assert pool.stats().queued <= capacity

    async with anyio.create_task_group() as group:
        for number in range(500):
            group.start_soon(call, number)
    assert sorted(results) == list(range(500)) and pool.stats().rejected == 0


async def test_waiting_for_room_calls_a_subclasses_submit_once(loop):
    class Counting(ThreadPoolExecutor):
        submits = 0

        def submit(self, *args):
            self.submits += 1
            return super().submit(*args)

    async with Counting(1, queue_capacity=0) as pool:
        for _ in range(5):
            await pool.submit_async(sleep, 0.001)
        with pytest.raises(TypeError):
            await pool.submit_async(None)
        await pool.run(int)
    assert pool.submits == 7


def test_a_callback_that_submits_is_not_stuck_behind_a_blocked_producer(full):
    pool, inner = full("block"), []
    producer = in_thread(pool.submit, int, 2)
    pool.running.add_done_callback(lambda _: inner.append(pool.submit(int, 1)))
    wait_all_threads_blocked(producer)
    pool.gate.open()
    assert producer.get(GUARD).get(GUARD) == 2
    assert inner[0].get(GUARD) == 1


def test_a_worker_that_could_never_get_a_place_is_told_even_behind_others(make_pool):
    pool, gate = make_pool(1, queue_capacity=1, on_full="block"), Gate()
    gate.running_on(pool)
    nested = pool.submit(lambda: [pool.submit(int) for _ in range(2)])
    producers = [in_thread(pool.submit, int) for _ in range(2)]
    wait_all_threads_blocked(*producers)
    gate.open()
    assert isinstance(nested.exception(GUARD), DeadlockError)
    assert [producer.get(GUARD).get(GUARD) for producer in producers] == [0, 0]


@pytest.mark.asyncio
async def test_a_wait_for_room_is_refused_once_a_reserved_place_has_become_a_task():
    class SlowToSubmit(ThreadPoolExecutor):
        def submit(self, fn):
            if fn is str:
                gate.open()
                wait_all_threads_blocked(worker)
            return super().submit(fn)

    gate = Gate()
    async with SlowToSubmit(1, queue_capacity=1, on_full="block") as pool:
        worker = pool.submit(lambda: gate() and pool.submit(int))
        await pool.submit_async(str)
        with pytest.raises(DeadlockError):
            worker.result(GUARD)


def test_tasks_are_never_compared(make_pool):
    class Ranked(FutureTask):
        __hash__ = FutureTask.__hash__

        def __eq__(self, other):
            raise AssertionError("compared")

    pool = make_pool(1, queue_capacity=0, on_full="block")
    with pytest.raises(DeadlockError):
        pool.submit(pool.execute, Ranked(int)).result(GUARD)
