"""`running_tasks`: what a pool is busy with."""

import dataclasses
import gc
import os
import signal
import sys
import threading
import time
import traceback
import weakref
from functools import partial

import pytest
from faults.points import SOURCE, every_point
from support import (
    FREE_THREADED,
    GUARD,
    Gate,
    Thing,
    in_thread,
    needs_posix_signals,
    once_freed,
    output_of,
    wait_all_threads_blocked,
)

from futuretask import DirectExecutor, TaskInfo, ThreadPoolExecutor, compat


def query(gate, *args, **kwargs):
    return fetch(gate)


def fetch(gate):
    return gate()


def start(pool, *args, **kwargs):
    task = pool.submit(query, gate := Gate(), *args, **kwargs)
    assert gate.started.wait(GUARD)
    return task


def names_in(info):
    return [frame.name for frame in info.stack]


def test_only_running_bodies_are_listed(make_pool):
    pool = make_pool(1)
    assert pool.running_tasks() == []
    pool.submit(int).result(GUARD)
    assert pool.running_tasks() == []
    task = start(pool)
    pool.submit(int)
    assert [info.task for info in pool.running_tasks()] == [task]


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, compat.ThreadPoolExecutor])
def test_an_entry_names_the_task_its_thread_its_age_and_its_frames(kind):
    with kind(1, "db") as pool:
        before = time.monotonic()
        task = start(pool)
        time.sleep(0.01)
        (info,) = pool.running_tasks()
        task.cancel(True)
    assert info == TaskInfo(task, "query", "db_0", info.seconds, info.stack)
    assert 0.01 <= info.seconds <= time.monotonic() - before
    assert isinstance(info.stack, traceback.StackSummary)
    assert names_in(info)[:3] == ["query", "fetch", "__call__"]
    assert (info.stack[0].filename, info.stack[0].line) == (__file__, "return fetch(gate)")
    with pytest.raises(dataclasses.FrozenInstanceError):
        info.name = "other"


def test_the_oldest_comes_first_whichever_worker_runs_it(make_pool):
    pool, gate = make_pool(3), Gate()
    first = gate.running_on(pool)
    tasks = [start(pool), start(pool)]
    gate.open()
    first.result(GUARD)
    tasks.append(start(pool))
    assert [info.task for info in pool.running_tasks()] == tasks


def test_the_age_does_not_count_the_time_in_the_queue(make_pool):
    pool, first, second = make_pool(1), Gate(), Gate()
    first.running_on(pool)
    pool.submit(second)
    time.sleep(0.01)
    before = time.monotonic()
    first.open()
    assert second.started.wait(GUARD)
    assert pool.running_tasks()[0].seconds <= time.monotonic() - before


def test_a_cancelled_body_is_listed_until_it_has_left(pool):
    gate = Gate(deaf=True)
    task = gate.running_on(pool)
    task.cancel(True)
    pool.shutdown_now()
    (info,) = pool.running_tasks()
    gate.open()
    assert (info.task, info.name) == (task, "Gate") and ", cancelled" in str(info)
    assert task.join(GUARD) and pool.running_tasks() == []


def test_the_text_reads_like_a_traceback_and_shows_no_argument(make_pool):
    pool, gate, secret = make_pool(1, "db"), Gate(), "hunter" + "2"
    pool.submit(partial(query, gate, secret), secret, password=secret)
    assert gate.started.wait(GUARD)
    (info,) = pool.running_tasks()
    title, place, line, *_ = str(info).splitlines()
    assert title.startswith(f"query on db_0, running for {info.seconds:.1f} s")
    assert place.endswith("in query") and line == "    return fetch(gate)"
    assert secret not in f"{info} {info!r} {info.task!r}"
    assert all(frame.locals is None for frame in info.stack)


def test_an_entry_keeps_no_argument_alive(pool, no_collector):
    thing, gate = Thing(), Gate()
    task, reference = pool.submit(query, gate, thing), weakref.ref(thing)
    del thing
    assert gate.started.wait(GUARD)
    infos = pool.running_tasks()
    gate.open()
    assert task.join(GUARD) and infos and once_freed(lambda: reference() is None)


def test_the_collector_is_left_as_it_was(pool, no_collector):
    pool.running_tasks()
    assert not gc.isenabled()
    gc.enable()
    pool.running_tasks()
    assert gc.isenabled()


def test_a_builtin_has_no_frames(pool):
    with (lock := threading.Lock()):
        pool.submit(lock.acquire)
        wait_all_threads_blocked()
        (info,) = pool.running_tasks()
    assert info.name == "lock.acquire" and info.stack == [] and "\n" not in str(info)


def test_a_limit_on_tracebacks_does_not_cut_the_stack(pool, monkeypatch):
    start(pool)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "tracebacklimit", 0, raising=False)
        (info,) = pool.running_tasks()
    assert names_in(info)[:2] == ["query", "fetch"]


def test_the_producer_of_a_stream_is_named_after_its_generator(pool):
    def rows():
        yield 1
        gate()

    gate = Gate()
    with pool.iterate(rows()) as stream:
        assert next(stream) == 1 and gate.started.wait(GUARD)
        (info,) = pool.running_tasks()
    assert info.name == rows.__qualname__ and names_in(info)[0] == "rows"


def test_a_body_sees_itself_with_the_frames_of_a_task_that_it_runs_inline(pool):
    def inner():
        return pool.running_tasks()

    def outer():
        return DirectExecutor().submit(inner).result()

    (info,) = pool.submit(outer).result(GUARD)
    assert names_in(info)[0] == "outer" and "inner" in names_in(info)


@pytest.mark.parametrize("caller_is_a_task", [False, True])
def test_a_task_that_its_caller_runs_is_listed_with_only_its_own_frames(
    make_pool, caller_is_a_task
):
    pool, gate = make_pool(1, queue_capacity=0, on_full="caller_runs"), Gate()
    first = start(pool)

    def caller():
        pool.submit(query, gate)

    thread = threading.Thread(None, caller, "caller")
    if caller_is_a_task:
        make_pool(1, "caller").submit(caller)
    else:
        thread.start()
    assert gate.started.wait(GUARD)
    oldest, info = pool.running_tasks()
    gate.open()
    assert oldest.task is first and info.thread.startswith("caller")
    assert names_in(info)[:2] == ["query", "fetch"]
    assert info.task.join(GUARD) and len(pool.running_tasks()) == 1


def test_an_entry_never_has_the_stack_of_the_task_that_follows_it_on_its_worker(make_pool):
    def red(gate):
        gate()

    def blue(gate):
        gate()

    def hand_over():
        first.open()
        assert second.started.wait(GUARD)

    pool, seen = make_pool(1), set()
    for point in every_point(os.path.join(SOURCE, "_pool")):
        first, second = Gate(deaf=True), Gate(deaf=True)
        tasks = [pool.submit(red, first), pool.submit(blue, second)]
        assert first.started.wait(GUARD)
        infos = point.cut(pool.running_tasks, hand_over)
        seen.add(tuple((info.name, info.stack[0].name) for info in infos))
        hand_over()
        second.open()
        assert all(task.join(GUARD) for task in tasks)
    assert seen == {(), ((red.__qualname__, "red"),), ((blue.__qualname__, "blue"),)}


def test_the_entries_are_right_while_tasks_and_workers_come_and_go(make_pool):
    def red():
        time.sleep(0)

    def blue():
        time.sleep(0)

    def churn():
        while not enough.is_set():
            pool.invoke_all([red, blue, red, blue, red])[0].cancel(True)

    pool, enough = make_pool(4, keep_alive=0), threading.Event()
    lasting = Gate().running_on(pool)  # So that every look reads the stacks.
    churner = in_thread(churn)
    try:
        for _ in range(300):
            oldest, *others = infos = pool.running_tasks()
            assert oldest.task is lasting
            if oldest.stack or not FREE_THREADED:  # There, a thread that is starting hides them.
                assert names_in(oldest)[0] == "__call__"
            assert len({info.thread for info in infos}) == len(infos) <= 4
            assert [i.seconds for i in infos] == sorted((i.seconds for i in infos), reverse=True)
            for info in others:
                assert info.name in (red.__qualname__, blue.__qualname__) and info.seconds >= 0
                assert {"red", "blue"} & set(names_in(info)) <= {info.name.rpartition(".")[2]}
            time.sleep(0)
    finally:
        enough.set()
    churner.result(GUARD)


@needs_posix_signals
def test_a_signal_handler_sees_a_pool_on_which_the_main_thread_is_stuck(pool):
    def handler(*_):
        seen.extend(pool.running_tasks())
        gate.open()

    def send():
        wait_all_threads_blocked()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    seen, gate = [], Gate()
    task = gate.running_on(pool)
    previous = signal.signal(signal.SIGUSR1, handler)
    try:
        sender = in_thread(send)
        assert task.result(GUARD) == "opened" and sender.join(GUARD)
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert [info.task for info in seen] == [task]


@needs_posix_signals
def test_a_signal_handler_may_cut_into_any_call_of_the_pool():
    assert output_of("""
        import gc, signal

        def stuck():
            started.set()
            sleep(None)

        def handler(*_):
            infos = pool.running_tasks()
            texts = [*map(str, infos), repr(pool)]
            seen.append(texts[0].startswith("stuck on "))
            if len(seen) < 300:
                signal.setitimer(signal.ITIMER_REAL, 0.0003)

        seen, started = [], threading.Event()
        pool = ThreadPoolExecutor(
            3, keep_alive=0, queue_capacity=1, on_full="caller_runs", on_task_end=id
        )
        task = pool.submit(stuck)
        started.wait()
        signal.signal(signal.SIGALRM, handler)
        handler()
        while len(seen) < 300:
            for size in (2, 3):
                pool.resize(size)
                pool.invoke_all([int] * 3)
                list(pool.map(int, "1234"))
                pool.running_tasks()
                pool.stats()
        task.cancel(True)
        pool.shutdown()
        print(set(seen), gc.isenabled())
    """) == ["{True} True"]
