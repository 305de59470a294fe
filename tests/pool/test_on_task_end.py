"""`on_task_end`: one report for each accepted task."""

import dataclasses
import queue
import random
import threading
import time
import weakref
from collections import Counter
from functools import partial

import pytest
from support import (
    GUARD,
    Gate,
    Thing,
    fail,
    in_thread,
    needs_fork,
    once_freed,
    output_of,
    wait_all_threads_blocked,
)

from futuretask import (
    FutureTask,
    RejectedExecutionError,
    State,
    TaskReport,
    ThreadPoolExecutor,
    compat,
)

PAUSE = 0.02


class Reports(queue.SimpleQueue):
    def next(self):
        return self.get(timeout=GUARD)

    def rest(self):
        return [(each.name, each.state) for each in (self.get() for _ in range(self.qsize()))]


@pytest.fixture
def reports():
    return Reports()


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, compat.ThreadPoolExecutor])
def test_each_task_is_reported_by_the_time_of_termination(kind, reports):
    with kind(1, on_task_end=reports.put) as pool:
        pool.submit(partial(int, "1"))
        assert pool.submit(fail, KeyError()).exception(GUARD)
        pool.execute(list)
        pool.execute(FutureTask(dict))
        pool.submit_runnable(set)
    assert reports.rest() == [
        ("int", State.NORMAL),
        ("fail", State.EXCEPTIONAL),
        *[(name, State.NORMAL) for name in ("list", "dict", "set")],
    ]


async def test_tasks_are_reported_however_they_were_submitted(loop, reports):
    def rows():
        yield

    async with ThreadPoolExecutor(1, queue_capacity=1, on_task_end=reports.put) as pool:
        await pool.run(int)
        await pool.run_and_join(str)
        await pool.invoke_all_async([list])
        assert [size async for size in pool.map(len, ["a"])] == [1]
        async with pool.task_group() as group:
            await group.submit_async(dict)
        assert [row async for row in pool.iterate(rows())] == [None]
    names = ["int", "str", "list", "len", "dict", rows.__qualname__]
    assert reports.rest() == [(name, State.NORMAL) for name in names]


def test_a_report_is_frozen_and_has_four_fields(make_pool, reports):
    make_pool(on_task_end=reports.put).submit(int)
    report = reports.next()
    assert report == TaskReport("int", State.NORMAL, report.queued_seconds, report.run_seconds)
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.name = "other"


def test_the_time_in_the_queue_is_told_from_the_time_in_the_body(make_pool, reports):
    pool, first, second = make_pool(1, on_task_end=reports.put), Gate(), Gate()
    first.running_on(pool)
    before = time.monotonic()
    pool.submit(second)
    time.sleep(PAUSE)
    first.open()
    assert second.started.wait(GUARD)
    started = time.monotonic()
    time.sleep(PAUSE)
    second.open()
    _, report = reports.next(), reports.next()
    assert PAUSE <= report.queued_seconds <= started - before
    assert PAUSE <= report.run_seconds <= time.monotonic() - before - report.queued_seconds


def test_a_slow_done_callback_does_not_count_as_the_body(make_pool, reports):
    callback, task, before = Gate(), FutureTask(int), time.monotonic()
    task.add_done_callback(lambda _: callback())
    make_pool(on_task_end=reports.put).execute(task)
    assert callback.started.wait(GUARD)
    limit = time.monotonic() - before
    time.sleep(PAUSE)
    callback.open()
    assert reports.next().run_seconds <= limit


@pytest.mark.parametrize(
    ("end", "state"),
    [
        (lambda pool, task: task.cancel(), State.CANCELLED),
        (lambda pool, task: task.cancel(True), State.INTERRUPTED),
        (lambda pool, task: task.set_result(1), State.NORMAL),
        (lambda pool, task: pool.shutdown(wait=False, cancel_futures=True), State.CANCELLED),
    ],
)
def test_a_task_that_never_starts_is_reported_at_once(make_pool, reports, end, state):
    pool = make_pool(1, on_task_end=reports.put)
    Gate().running_on(pool)
    task = pool.submit(int)
    time.sleep(PAUSE)
    end(pool, task)
    report = reports.get_nowait()
    assert report == TaskReport("int", state, report.queued_seconds, 0.0)
    assert report.queued_seconds >= PAUSE


def test_a_task_that_is_cancelled_in_its_workers_hands_has_not_run(make_pool, reports):
    class CancelledJustInTime(FutureTask):
        def run(self):
            self.cancel()
            super().run()

    make_pool(on_task_end=reports.put).execute(CancelledJustInTime(int))
    report = reports.next()
    assert (report.state, report.run_seconds) == (State.CANCELLED, 0.0)


@pytest.mark.parametrize(("how", "state"), [(False, State.CANCELLED), (True, State.INTERRUPTED)])
def test_a_cancelled_body_is_reported_only_when_it_has_left(make_pool, reports, how, state):
    gate = Gate(deaf=True)
    gate.running_on(make_pool(on_task_end=reports.put)).cancel(how)
    time.sleep(PAUSE)
    assert reports.empty()
    gate.open()
    report = reports.next()
    assert (report.name, report.state) == ("Gate", state) and report.run_seconds >= PAUSE


def test_a_rejected_task_is_not_reported_even_if_it_runs_elsewhere(make_pool, reports):
    pool, task = make_pool(1, queue_capacity=0, on_task_end=reports.put), FutureTask(int)
    Gate().running_on(pool)
    with pytest.raises(RejectedExecutionError):
        pool.execute(task)
    task.run()
    with pytest.raises(RejectedExecutionError):
        pool.execute(task)
    assert reports.empty()


def test_a_blocked_submit_is_reported_once_if_it_gets_in_and_else_never(make_pool, reports):
    pool = make_pool(1, queue_capacity=0, on_full="block", on_task_end=reports.put)
    first, second = Gate(), Gate()
    first.running_on(pool)
    let_in = in_thread(second.running_on, pool)
    wait_all_threads_blocked(let_in)
    first.open()
    let_in.result(GUARD)
    turned_away = in_thread(pool.submit, int)
    wait_all_threads_blocked(turned_away)
    pool.shutdown_now()
    assert isinstance(turned_away.exception(GUARD), RejectedExecutionError)
    assert pool.await_termination(GUARD)
    assert reports.rest() == [("Gate", State.NORMAL), ("Gate", State.INTERRUPTED)]


def test_a_task_that_its_caller_runs_is_reported(make_pool, reports):
    pool = make_pool(1, queue_capacity=0, on_full="caller_runs", on_task_end=reports.put)
    Gate().running_on(pool)
    pool.submit(time.sleep, PAUSE)
    report = reports.get_nowait()
    assert report.name == "sleep" and report.run_seconds >= PAUSE


def test_the_tasks_of_a_broken_pool_are_reported(reports):
    with ThreadPoolExecutor(1, "", fail, [OSError()], on_task_end=reports.put) as pool:
        assert pool.submit(int).exception(GUARD)
    assert reports.rest() == [("int", State.EXCEPTIONAL)]


def test_a_task_that_is_executed_again_is_reported_once(reports):
    with ThreadPoolExecutor(1, on_task_end=reports.put) as pool:
        task = FutureTask(gate := Gate())
        pool.execute(task)
        pool.execute(task)
        gate.open()
        reports.next()
        pool.execute(task)
    assert reports.empty()


def test_a_task_that_was_handed_back_is_reported_when_it_ends(make_pool, reports):
    pool = make_pool(1, on_task_end=reports.put)
    Gate().running_on(pool)
    pool.submit(int)
    (task,) = pool.shutdown_now(cancel_queued=False)
    assert pool.await_termination(GUARD) and reports.rest() == [("Gate", State.INTERRUPTED)]
    task.run()
    assert reports.rest() == [("int", State.NORMAL)]


def test_a_slow_callback_holds_up_termination_but_no_waiter(make_pool):
    callback, body = Gate(), Gate()
    pool = make_pool(1, on_task_end=lambda _: callback())
    waiter = in_thread(body.running_on(pool).result)
    wait_all_threads_blocked(waiter)
    body.open()
    assert waiter.result(GUARD) == "opened"
    pool.shutdown(wait=False)
    assert not pool.await_termination(0)
    callback.open()


def test_the_callback_may_use_the_pool_and_finds_its_task_counted(make_pool, reports):
    def callback(report):
        # From another thread, which a lock held around this call would stop.
        reports.put(in_thread(lambda: (pool.stats(), pool.running_tasks())).result(GUARD))
        if report.name == "int":
            pool.submit(str)

    pool = make_pool(1, queue_capacity=0, on_task_end=callback)
    pool.submit(int)
    for completed in (1, 2):
        stats, running = reports.next()
        assert (stats.active, stats.completed, running) == (0, completed, [])


@pytest.mark.parametrize("error", [ValueError(), SystemExit()], ids=repr)
def test_what_the_callback_raises_is_logged(log, error):
    with ThreadPoolExecutor(1, on_task_end=lambda _: fail(error)) as pool:
        assert list(pool.map(int, "12")) == [1, 2]
    assert log() == [error, error]


def test_a_report_keeps_nothing_alive_and_hides_no_failure(reports, log, no_collector):
    with ThreadPoolExecutor(1, on_task_end=reports.put) as pool:
        thing = Thing()
        references = weakref.ref(thing), weakref.ref(pool.submit(partial(id, thing)))
        del thing
        pool.submit(int, "x")
    assert once_freed(lambda: [reference() for reference in references] == [None, None])
    assert [type(error) for error in log()] == [ValueError]


@needs_fork
def test_the_child_of_a_fork_reports_its_own_tasks_and_no_others():
    assert output_of("""
        names, hold = [], threading.Event()
        pool = ThreadPoolExecutor(1, on_task_end=lambda report: names.append(report.name))
        pool.submit(hold.wait)
        for _ in range(100):
            pool.submit(str)
        if (child := os.fork()) == 0:
            with pool:
                tasks = [pool.submit(int) for _ in range(200)]
            print(len(names), set(names), flush=True)
            os._exit(0)
        os.waitpid(child, 0)
        hold.set()
    """) == ["200 {'int'}"]


def test_reports_match_the_tasks_while_cancels_race_with_workers(reports):
    def submit_and_cancel(seed):
        choices, tasks = random.Random(seed), []
        for _ in range(500):
            tasks.append(pool.submit(time.sleep, 0))
            if choices.random() < 0.6:
                choices.choice(tasks[-3:]).cancel(choices.choice([None, False, True]))
            if choices.random() < 0.2:
                tasks[-1].join(GUARD)
        return tasks

    with ThreadPoolExecutor(3, on_task_end=reports.put) as pool:
        calls = [in_thread(submit_and_cancel, seed) for seed in range(3)]
        tasks = [task for call in calls for task in call.result(GUARD)]
    seen = [reports.get() for _ in range(reports.qsize())]
    assert Counter(each.state for each in seen) == Counter(task.state for task in tasks)
    assert all(each.queued_seconds >= 0 and each.run_seconds >= 0 for each in seen)


async def report_async(report):
    pass


@pytest.mark.parametrize("callback", [report_async, threading.Event()])
def test_what_is_no_plain_function_is_refused(callback):
    with pytest.raises(TypeError, match="on_task_end"):
        ThreadPoolExecutor(on_task_end=callback)
