import threading
from functools import partial

import anyio
import pytest
from support import (
    GUARD,
    Gate,
    either,
    eventually,
    eventually_async,
    fail,
    in_thread,
    wait_all_threads_blocked,
)

from futuretask import (
    CancellationError,
    DirectExecutor,
    ExecutionError,
    RejectedExecutionError,
    State,
    ThreadPoolExecutor,
    WaitTimeoutError,
)

both = pytest.mark.parametrize("invoke", ["invoke_all", "invoke_any"])


async def test_invoke_all_keeps_the_order_and_the_failures(caller, pool):
    gate = Gate()
    tasks = await either(pool.invoke_all(iter([gate, partial(fail, KeyError()), gate.open])))
    assert [task.state for task in tasks] == [State.NORMAL, State.EXCEPTIONAL, State.NORMAL]
    assert tasks[0].result() == "opened" and isinstance(tasks[1].exception(), KeyError)
    assert await either(pool.invoke_all([])) == []


@pytest.mark.parametrize("capacity", [None, 0])
async def test_a_late_invoke_all_cancels_the_rest_and_returns(caller, make_pool, capacity):
    pool, ran = make_pool(1, queue_capacity=capacity), []
    tasks = await either(pool.invoke_all([Gate(), partial(ran.append, 1)], timeout=0.01))
    assert [task.state for task in tasks] == [State.INTERRUPTED] * 2
    assert all(task.join_sync(GUARD / 2) for task in tasks) and ran == []


def test_invoke_all_without_time_starts_nothing(pool):
    assert pool.invoke_all([int], timeout=0)[0].cancelled() and pool.stats().workers == 0


async def test_invoke_all_gets_through_far_more_than_the_queue_holds(caller, make_pool):
    pool = make_pool(2, queue_capacity=1)
    tasks = await either(pool.invoke_all([partial(int, number) for number in range(500)]))
    assert [task.result() for task in tasks] == list(range(500))


async def test_invoke_any_takes_the_first_success_and_stops_the_rest(caller, pool, log):
    slow, failed = Gate(), threading.Event()

    def failing():
        failed.set()
        raise KeyError

    def good():
        assert slow.started.wait(GUARD) and failed.wait(GUARD)
        wait_all_threads_blocked()  # A failure that came after its cancel would be logged.
        return "good"

    assert await either(pool.invoke_any([failing, slow, good])) == "good"
    pool.shutdown(wait=False)
    assert pool.await_termination_sync(GUARD / 2) and log() == []


def test_invoke_any_submits_no_more_after_a_success():
    assert DirectExecutor().invoke_any([partial(int, "x"), list, pytest.fail]) == []


async def test_invoke_any_returns_while_it_waits_for_room(caller, make_pool):
    pool, gate = make_pool(1, queue_capacity=1), Gate()
    in_thread(lambda: (wait_all_threads_blocked(), gate.open()))
    assert await either(pool.invoke_any([gate, Gate(), Gate(), Gate()])) == "opened"


@pytest.mark.parametrize("capacity", [None, 0])
async def test_invoke_any_reports_every_failure(caller, make_pool, capacity):
    errors = [KeyError(), SystemExit(), TimeoutError()]
    with pytest.raises(ExecutionError, match="none of 3") as caught:
        fns = [partial(fail, error) for error in errors]
        await either(make_pool(1, queue_capacity=capacity).invoke_any(fns))
    assert list(caught.value.__cause__.exceptions) == errors


@pytest.mark.parametrize("capacity", [None, 0])
async def test_a_late_invoke_any_times_out_and_cancels(caller, make_pool, capacity):
    pool = make_pool(1, queue_capacity=capacity)
    with pytest.raises(WaitTimeoutError):
        await either(pool.invoke_any([Gate(), Gate()], 0.01))
    pool.shutdown(wait=False)
    assert pool.await_termination_sync(GUARD / 2)


@both
async def test_bad_input_is_refused_before_anything_runs(caller, pool, invoke):
    for arguments, error in [(([int, 3],), TypeError), ((int,), TypeError)]:
        with pytest.raises(error, match="callable"):
            await either(getattr(pool, invoke)(*arguments))
    with pytest.raises(ValueError, match="NaN"):
        await either(getattr(pool, invoke)([int], float("nan")))
    with pytest.raises(ValueError, match="at least one"):
        await either(pool.invoke_any([]))
    assert pool.stats().workers == 0


def test_shutdown_now_releases_the_batches(make_pool, loop):
    pool = make_pool(1)
    Gate().running_on(pool)
    calls = [
        in_thread(pool.invoke_all, [int]),
        in_thread(loop, pool.invoke_all_async, [int]),
        in_thread(pool.invoke_any, [int]),
        in_thread(loop, pool.invoke_any_async, [int]),
        in_thread(lambda: list(pool.map(int, [1]))),
    ]
    eventually(lambda: pool.stats().queued == len(calls))
    wait_all_threads_blocked(*calls)  # A submit that has yet to return could still be rejected.
    pool.shutdown_now()
    assert all(call.get(GUARD)[0].cancelled() for call in calls[:2])
    for call in calls[2:4]:
        assert isinstance(call.exception(GUARD).__cause__.exceptions[0], CancellationError)
    assert isinstance(calls[4].exception(GUARD), CancellationError)


@both
def test_a_batch_rejected_midway_cancels_what_it_started(make_pool, invoke):
    pool = make_pool(1, queue_capacity=0)
    call = in_thread(getattr(pool, invoke), [Gate(), int])
    wait_all_threads_blocked(call)
    pool.shutdown(wait=False)
    assert isinstance(call.exception(GUARD), RejectedExecutionError)
    assert pool.await_termination(GUARD / 2)


@both
async def test_a_cancelled_batch_cancels_what_it_started(loop, make_pool, invoke):
    pool, gate = make_pool(1), Gate()
    async with anyio.create_task_group() as group:
        group.start_soon(getattr(pool, invoke), [gate, Gate()])
        await eventually_async(gate.started.is_set)
        group.cancel_scope.cancel()
    pool.shutdown(wait=False)
    assert await pool.await_termination(GUARD / 2) and pool.stats().completed == 1


def test_invoke_any_starts_no_more_in_the_place_that_its_winner_has_freed():
    class Counting(ThreadPoolExecutor):
        def execute(self, command):
            started.append(command)
            super().execute(command)

    gate, started = Gate(), []
    in_thread(lambda: (gate.started.wait(GUARD), wait_all_threads_blocked(), gate.open()))
    with Counting(1, queue_capacity=0) as pool:
        assert pool.invoke_any([gate, int]) == "opened"
    assert len(started) == 1
