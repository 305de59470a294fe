import asyncio
import concurrent.futures
import dataclasses
import gc
import logging
import math
import os
import re
import threading
from concurrent.futures.thread import BrokenThreadPool
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta

import anyio
import pytest
from support import (
    ASYNCIO_LOOPS,
    GUARD,
    Gate,
    eventually,
    fail,
    in_thread,
    output_of,
    wait_all_threads_blocked,
)

from futuretask import (
    FutureTask,
    PoolStats,
    ThreadPoolExecutor,
    new_cached_thread_pool,
    new_fixed_thread_pool,
    new_single_thread_executor,
)

variable = ContextVar("variable", default="unset")


def meet(pool, count):
    barrier = threading.Barrier(count, timeout=GUARD)
    return sorted(task.get(GUARD) for task in [pool.submit(barrier.wait) for _ in range(count)])


def test_a_well_used_pool_still_runs_its_full_width_at_once(make_pool):
    pool = make_pool(8)
    for _ in range(20):
        assert sum(pool.map(int, [1] * 200)) == 200
        assert meet(pool, 8) == list(range(8))


def test_tasks_start_in_order_also_after_cancels():
    order, gate = [], Gate()
    with new_single_thread_executor() as pool:
        gate.running_on(pool)
        tasks = [pool.submit(order.append, n) for n in range(5)]
        tasks[2].cancel()
        tasks += [pool.submit(order.append, n) for n in range(5, 8)]
        gate.open()
    assert order == [0, 1, 3, 4, 5, 6, 7]


def test_the_most_recently_idle_worker_is_used_again(pool):
    meet(pool, 4)
    names = set()
    for _ in range(20):
        wait_all_threads_blocked()
        assert pool.stats().workers == 4
        names.add(pool.submit(lambda: threading.current_thread().name).get(GUARD))
    assert len(names) == 1


def test_the_presets():
    with new_fixed_thread_pool(3) as fixed, new_cached_thread_pool() as cached:
        assert meet(fixed, 3) == [0, 1, 2] and fixed._max_workers == 3
        assert meet(cached, 50) == list(range(50))


def test_the_default_size_and_the_thread_names_are_the_stdlibs(make_pool):
    assert make_pool()._max_workers == concurrent.futures.ThreadPoolExecutor()._max_workers
    names = [
        pool.submit(threading.current_thread).get().name
        for pool in (make_pool(), make_pool(2.0, "db"))
    ]
    assert re.fullmatch(r"ThreadPoolExecutor-\d+_0", names[0]) and names[1] == "db_0"


def test_context_reaches_the_body_and_does_not_leak_to_the_next(make_pool):
    pool = make_pool(1)
    token = variable.set("submitter")
    assert pool.submit(lambda: (variable.get(), variable.set("body"))[0]).get() == "submitter"
    variable.reset(token)
    assert pool.submit(variable.get).get() == "unset"


def test_what_the_initializer_sets_is_seen_by_each_task(make_pool):
    def set_and_submit():
        seen = variable.get()
        variable.set("body")
        inner = FutureTask(variable.get)
        inner.run()
        return seen, inner.get()

    pool = make_pool(1, initializer=variable.set, initargs=("worker",))
    assert [pool.submit(set_and_submit).get() for _ in range(2)] == [("worker", "body")] * 2


async def test_a_body_can_run_a_loop_of_its_own(loop, pool):
    async def inner():
        await anyio.sleep(0)
        return await pool.submit(int, 7).get()

    assert await pool.run(anyio.run, inner) == 7
    assert await pool.run(anyio.run, inner, backend="trio") == 7


@pytest.mark.parametrize("kind", [KeyError, SystemExit])
def test_a_failed_initializer_breaks_the_pool_and_strands_nothing(make_pool, log, kind):
    gate = Gate()
    pool = make_pool(1, initializer=lambda: (gate(), fail(kind())))
    tasks = [pool.submit(int) for _ in range(3)]
    gate.open()
    for task in tasks:
        assert isinstance(task.exception(GUARD), BrokenThreadPool)
        assert isinstance(task.exception().__cause__, kind)
    with pytest.raises(BrokenThreadPool):
        pool.submit(int)
    assert [type(error) for error in log()] == [kind]


def test_workers_above_the_minimum_retire(make_pool):
    pool = make_pool(4, min_workers=2, keep_alive=timedelta(milliseconds=1))
    meet(pool, 4)
    eventually(lambda: pool.stats().workers == 2)
    wait_all_threads_blocked()
    assert pool.stats().workers == 2
    assert meet(pool, 4) == [0, 1, 2, 3]


@pytest.mark.parametrize("keep_alive", [0, 0.0001])
def test_a_submit_that_races_a_retiring_worker_runs(make_pool, keep_alive):
    pool = make_pool(1, keep_alive=keep_alive)
    assert sum(pool.submit(int, 1).get(GUARD) for _ in range(1000)) == 1000


def test_stats_count_each_task_once(make_pool):
    pool, gates = make_pool(2, queue_capacity=1), [Gate(), Gate()]
    assert pool.stats() == PoolStats(0, 0, 0, 0, 0)
    tasks = [*(gate.running_on(pool) for gate in gates), pool.submit(int)]
    with pytest.raises(RuntimeError):
        pool.submit(int)
    assert pool.stats() == PoolStats(workers=2, active=2, queued=1, completed=0, rejected=1)
    for gate in gates:
        gate.open()
    assert all(task.join(GUARD) for task in tasks)
    assert pool.stats() == PoolStats(workers=2, active=0, queued=0, completed=3, rejected=1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        pool.stats().workers = 1


def test_a_dropped_pool_finishes_its_tasks_and_stops():
    gate, pool = Gate(), ThreadPoolExecutor(1)
    gate.running_on(pool)
    task = pool.submit(threading.current_thread)
    del pool
    gc.collect()
    gate.open()
    task.get(GUARD).join(GUARD)
    assert not task.get().is_alive()


@pytest.mark.asyncio
async def test_run_in_executor_takes_the_pool(pool):
    assert await asyncio.get_running_loop().run_in_executor(pool, pow, 2, 3) == 8


@pytest.mark.parametrize("module", ASYNCIO_LOOPS)
def test_the_pool_can_be_a_loops_default_executor(module):
    assert output_of(f"""
        import asyncio, {module}
        pool = ThreadPoolExecutor(2, "ours")
        async def main():
            asyncio.get_running_loop().set_default_executor(pool)
            print((await asyncio.to_thread(threading.current_thread)).name)
        {module}.run(main())
        print(pool.is_terminated())
    """) == ["ours_0", "True"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_workers": 0}, ValueError, "max_workers must be greater than 0"),
        ({"max_workers": "2"}, TypeError, "max_workers"),
        ({"max_workers": 2.5}, TypeError, "max_workers"),
        ({"min_workers": -1}, ValueError, "min_workers"),
        ({"min_workers": None}, TypeError, "min_workers"),
        ({"min_workers": 3, "max_workers": 2}, ValueError, "min_workers.*max_workers"),
        ({"keep_alive": -1}, ValueError, "keep_alive"),
        ({"keep_alive": math.nan}, ValueError, "keep_alive"),
        ({"keep_alive": "1"}, TypeError, "keep_alive"),
        ({"queue_capacity": -1}, ValueError, "queue_capacity"),
        ({"queue_capacity": math.inf}, TypeError, "queue_capacity"),
        ({"on_full": "drop", "queue_capacity": 1}, ValueError, "on_full.*caller_runs"),
        ({"on_full": "block"}, ValueError, "on_full.*queue_capacity"),
        ({"daemon": "no"}, TypeError, "daemon"),
        ({"thread_name_prefix": 3}, TypeError, "thread_name_prefix"),
        ({"initializer": 3}, TypeError, "initializer must be a callable"),
        ({"initializer": asyncio.sleep}, TypeError, "initializer"),
        ({"initializer": os.getpid, "initargs": 3}, TypeError, "initargs"),
    ],
    ids=lambda value: re.sub(" at 0x.*?>", ">", str(value)),  # The same in every process.
)
def test_a_bad_option_is_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        ThreadPoolExecutor(**options)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_worker_that_a_broken_log_filter_kills_gives_up_its_place_and_its_lifespan(make_pool):
    left, gate = threading.Event(), Gate()

    @contextmanager
    def lifespan():
        yield
        left.set()

    def broken_filter(record):
        raise AttributeError

    pool = make_pool(1, queue_capacity=0, worker_lifespan=lifespan)
    gate.running_on(pool).add_done_callback(lambda _: fail(KeyError()))
    logging.getLogger("futuretask").addFilter(broken_filter)
    try:
        gate.open()
        assert left.wait(GUARD)
    finally:
        logging.getLogger("futuretask").removeFilter(broken_filter)
    assert pool.submit(int).result(GUARD) == 0


def test_a_patched_thread_start_leaves_no_thread_that_cannot_be_joined(make_pool, monkeypatch):
    def start(thread, original=threading.Thread.start):
        thread.parent = threading.current_thread()
        original(thread)

    monkeypatch.setattr(threading.Thread, "start", start)
    before = set(threading.enumerate())
    with make_pool(1) as pool:
        pool.submit(int)
    assert set(threading.enumerate()) <= before


def test_a_finalizer_on_the_thread_that_starts_a_worker_can_wait_for_the_end(pool, monkeypatch):
    def start(thread):
        monkeypatch.undo()
        pool.shutdown()
        assert pool.stats().completed == 1
        thread.start()

    monkeypatch.setattr(threading.Thread, "start", start)
    assert pool.submit(int).result(GUARD) == 0


def test_a_burst_of_blocking_tasks_gets_a_worker_each(make_pool):
    pool, barrier = make_pool(50), threading.Barrier(20, timeout=GUARD)
    tasks = [pool.submit(barrier.wait) for _ in range(20)]
    assert pool.stats().queued == 0
    assert sorted(task.result(GUARD) for task in tasks) == list(range(20))


def test_the_pool_terminates_only_once_shutdown_now_has_cancelled_the_whole_queue(make_pool):
    pool, callback = make_pool(1), Gate(deaf=True)
    Gate().running_on(pool)
    first, last = pool.submit(int), pool.submit(int)
    first.add_done_callback(lambda _: callback())
    stopping = in_thread(pool.shutdown_now)
    assert callback.started.wait(GUARD)
    waiting = in_thread(lambda: pool.await_termination(GUARD) and last.cancelled())
    try:
        wait_all_threads_blocked(waiting)
    finally:
        callback.open()
    assert waiting.result(GUARD) and stopping.result(GUARD) == [first, last]


def test_a_callback_of_shutdown_now_can_wait_for_the_termination(make_pool):
    pool, seen = make_pool(1), []
    Gate().running_on(pool)
    pool.submit(int).add_done_callback(lambda _: seen.append(pool.await_termination(GUARD)))
    pool.shutdown_now()
    assert seen == [True]
