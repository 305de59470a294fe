"""`run_and_join`, and `to_thread`, which does not wait."""

import asyncio
import concurrent.futures
import inspect
import logging
import math
import sqlite3
import threading
from contextlib import closing
from contextvars import ContextVar
from multiprocessing import get_context

import anyio
import pytest
from support import GUARD, LOOPS, Gate, eventually_async, fail, in_thread, output_of
from support_blocks import (
    THREADED,
    Lingering,
    ends_by_itself,
    once_all_is_blocked,
    stopped_afterwards,
)

from futuretask import (
    CancellationError,
    DirectExecutor,
    ExecutorAdapter,
    LoopExecutor,
    RejectedExecutionError,
    ThreadPoolExecutor,
    default_executor,
    on_interrupt,
    to_thread,
)

variable = ContextVar("variable", default="unset")
EVERY = {**THREADED, "direct": DirectExecutor}


@pytest.fixture(params=THREADED)
def service(request):
    with stopped_afterwards(EVERY[request.param]()) as service:
        yield service


async def cancel_once_started(executor, body, started):
    async def call():
        await executor.run_and_join(body)
        pytest.fail("the cancellation was lost")

    async with anyio.create_task_group() as group:
        group.start_soon(call)
        await eventually_async(started.is_set)
        group.cancel_scope.cancel()


@pytest.mark.parametrize("service", EVERY, indirect=True)
async def test_it_gives_the_value_or_the_failure_itself(loop, service):
    error = KeyError()
    variable.set("the caller's")
    assert await service.run_and_join(dict, fn=1, self=2) == {"fn": 1, "self": 2}
    assert await service.run_and_join(variable.get) == "the caller's"
    with pytest.raises(KeyError) as caught:
        await service.run_and_join(fail, error)
    assert caught.value is error


@pytest.mark.asyncio
async def test_it_works_across_processes():
    async with ExecutorAdapter(
        concurrent.futures.ProcessPoolExecutor(1, get_context("spawn"))
    ) as service:
        assert await service.run_and_join(math.factorial, 5) == 120


def test_it_is_a_coroutine_on_a_plain_thread_too(pool):
    call = pool.run_and_join(int, "7")
    assert inspect.iscoroutine(call) and asyncio.run(call) == 7


async def test_a_cancelled_scope_interrupts_the_body_and_waits_for_it(loop, service, log):
    body = Lingering().leaves_last()
    await cancel_once_started(service, body, body.started)
    assert body.left.is_set() and log() == []


async def test_a_body_that_ignores_the_interrupt_is_waited_for(loop, pool):
    gate, interrupted = Gate(deaf=True), threading.Event()

    def body():
        with on_interrupt(interrupted.set):
            return gate()

    once_all_is_blocked(interrupted, gate.open)
    await cancel_once_started(pool, body, gate.started)
    assert pool.stats().active == 0


@pytest.mark.parametrize("backend", LOOPS)
async def test_a_coroutines_clean_up_is_waited_for(loop, backend):
    started, cleaned = threading.Event(), threading.Event()

    async def body():
        try:
            started.set()
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(0.01)
            cleaned.set()

    with LoopExecutor.in_thread(**LOOPS[backend]) as executor:
        await cancel_once_started(executor, body, started)
        assert cleaned.is_set()


@pytest.mark.asyncio
async def test_asyncio_timeout_comes_only_after_the_body_has_left(pool):
    body = Lingering().leaves_last()

    async def expire(timeout):
        await eventually_async(body.started.is_set)
        timeout.reschedule(0)

    with pytest.raises(TimeoutError):
        async with asyncio.timeout(None) as timeout:
            expiry = asyncio.create_task(expire(timeout))
            await pool.run_and_join(body)
    assert body.left.is_set() and asyncio.current_task().cancelling() == 0
    await expiry


@pytest.mark.asyncio
async def test_an_asyncio_task_group_ends_only_after_the_body_has_left(pool):
    body = Lingering().leaves_last()
    with pytest.RaisesGroup(KeyError):
        async with asyncio.TaskGroup() as group:
            group.create_task(pool.run_and_join(body))
            await eventually_async(body.started.is_set)
            raise KeyError
    assert body.left.is_set()


@pytest.mark.asyncio
async def test_the_wait_holds_through_repeated_cancels(pool):
    body = Lingering()
    call = asyncio.create_task(pool.run_and_join(body))
    await eventually_async(body.started.is_set)
    for _ in range(5):
        call.cancel()
        await anyio.wait_all_tasks_blocked()
        assert not call.done()
    body.released.set()
    await asyncio.wait([call], timeout=GUARD)
    assert call.cancelled() and body.left.is_set()


@pytest.mark.parametrize("capacity", [0, None], ids=["waiting for room", "queued"])
async def test_a_call_that_is_cancelled_before_its_start_never_runs(loop, make_pool, capacity):
    pool, gate, ran = make_pool(1, queue_capacity=capacity), Gate(), []
    gate.running_on(pool)
    async with anyio.create_task_group() as group:
        group.start_soon(pool.run_and_join, ran.append, "cancelled")
        await anyio.wait_all_tasks_blocked()
        group.cancel_scope.cancel()
    gate.open()
    await pool.run_and_join(ran.append, "later")
    assert ran == ["later"]


async def test_it_waits_for_room(loop, make_pool):
    pool, ran = make_pool(1, queue_capacity=0), []
    async with anyio.create_task_group() as group:
        for number in range(20):
            group.start_soon(pool.run_and_join, ran.append, number)
    assert sorted(ran) == list(range(20))


async def test_a_task_that_someone_else_cancels_is_still_waited_for(loop, pool):
    body = Lingering().leaves_last()
    once_all_is_blocked(body.started, lambda: pool.running_tasks()[0].task.cancel(True))
    with pytest.raises(CancellationError):
        await pool.run_and_join(body)
    assert body.left.is_set()


async def test_a_failure_in_the_clean_up_is_logged(loop, pool, log):
    error = KeyError()
    body = Lingering(error).leaves_at_once()
    await cancel_once_started(pool, body, body.started)
    assert ends_by_itself(pool) and log() == [error]


async def test_the_error_that_an_interrupt_provokes_is_not_reported(loop, pool, caplog):
    started = threading.Event()

    def query():
        with closing(sqlite3.connect(":memory:")) as db, on_interrupt(db.interrupt):
            db.set_progress_handler(started.set, 1000)
            db.execute("WITH n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT max(i) FROM n")

    await cancel_once_started(pool, query, started)
    assert ends_by_itself(pool)
    assert not [record for record in caplog.records if record.levelno > logging.DEBUG]


async def test_bad_calls_are_refused(loop, pool):
    with pytest.raises(TypeError, match="not callable"):
        await pool.run_and_join(5)
    with pytest.raises(TypeError, match="LoopExecutor"):
        await pool.run_and_join(anyio.sleep, 0)
    pool.shutdown()
    with pytest.raises(RejectedExecutionError):
        await pool.run_and_join(int)


# to_thread


@pytest.fixture
def shared_pool():
    with stopped_afterwards(default_executor()) as pool:
        yield pool
    default_executor().shutdown()


async def test_to_thread_gives_the_value_or_the_failure_itself(loop, shared_pool):
    error = KeyError()
    variable.set("the caller's")
    assert await to_thread(dict, fn=1, self=2) == {"fn": 1, "self": 2}
    assert await to_thread(variable.get) == "the caller's"
    assert await to_thread(threading.current_thread) is not threading.current_thread()
    with pytest.raises(KeyError) as caught:
        await to_thread(fail, error)
    assert caught.value is error
    assert isinstance(shared_pool, ThreadPoolExecutor) and default_executor() is shared_pool


async def test_a_cancelled_to_thread_interrupts_the_body_without_waiting(loop, shared_pool):
    body = Lingering()
    async with anyio.create_task_group() as group:
        group.start_soon(to_thread, body)
        await eventually_async(body.started.is_set)
        assert len(shared_pool.running_tasks()) == 1
        group.cancel_scope.cancel()
    assert body.interrupted.wait(GUARD) and not body.left.is_set()
    body.released.set()


def test_the_shared_pool_is_made_anew_once_after_a_shutdown(shared_pool):
    shared_pool.shutdown()
    together = threading.Barrier(4, timeout=GUARD)
    finders = [in_thread(lambda: (together.wait(), default_executor())[1]) for _ in range(4)]
    assert {finder.result(GUARD) for finder in finders} == {default_executor()} != {shared_pool}
    assert asyncio.run(to_thread(int, "7")) == 7


def test_the_shared_pool_starts_no_thread_before_its_use_and_lets_the_program_exit():
    script = """
        import asyncio
        print(threading.active_count())
        print(asyncio.run(to_thread(threading.active_count)))
    """
    assert output_of(script) == ["1", "2"]


async def test_a_subclass_sees_the_call_in_its_own_submit(loop):
    class Doubling(ThreadPoolExecutor):
        def submit(self, fn, number):
            return super().submit(fn, 2 * number)

    async with Doubling(1) as pool:
        assert await pool.run_and_join(str, 21) == "42"
