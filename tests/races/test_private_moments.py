"""Moments that only private state can bring about: these hold our locks or swap our classes."""

import asyncio
import multiprocessing
import operator
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, suppress
from functools import partial
from itertools import chain
from types import SimpleNamespace

import pytest
from faults.points import every_point
from support import GUARD, NEW_LOOPS, Gate, fail, in_thread, output_of, wait_all_threads_blocked

from futuretask import (
    CancellationError,
    ExecutorAdapter,
    FutureTask,
    ThreadPoolExecutor,
    WaitTimeoutError,
)
from futuretask._streams.mapping import MapStream
from futuretask._streams.stream import NOT_YET
from futuretask._task.completions import Completions
from futuretask._waiting import threads, timeouts
from futuretask._waiting.mailbox import AsyncioMailbox


def test_time_spent_in_a_signal_handler_counts_towards_the_timeout(monkeypatch):
    waited = []

    class Lock:
        def acquire(self, _blocking=True, seconds=None):
            if seconds is not None:
                waited.append(seconds if waited else 7)  # A slow handler stretches the first wait.

    monkeypatch.setattr(threads, "threading", SimpleNamespace(Lock=Lock, local=threading.local))
    monkeypatch.setattr(timeouts, "monotonic", lambda: sum(waited))
    with pytest.raises(WaitTimeoutError):
        FutureTask(int).get(10)
    assert waited == [7, 3]


@pytest.mark.parametrize("new_loop", NEW_LOOPS)
def test_a_loop_that_is_run_again_after_ctrl_c_in_a_drain_wakes_the_rest(new_loop, monkeypatch):
    def ctrl_c_once(mailbox, posted, _count):
        monkeypatch.undo()
        mailbox._deliver(posted, 1)
        raise KeyboardInterrupt

    task = FutureTask(int)
    with closing(new_loop()) as loop:
        waits = asyncio.gather(*(loop.create_task(task.get_async()) for _ in range(3)))
        loop.run_until_complete(asyncio.sleep(0))
        monkeypatch.setattr(AsyncioMailbox, "_deliver", ctrl_c_once)
        task.run()
        with pytest.raises(KeyboardInterrupt):
            loop.run_until_complete(waits)
        assert loop.run_until_complete(asyncio.wait_for(waits, GUARD)) == [0] * 3


@pytest.mark.parametrize(
    "wait", ["task.get()", "task.get(3600)", "sleep(3600)", "DirectExecutor().submit(task.get)"]
)
def test_a_ctrl_c_that_comes_as_the_wait_begins_is_not_overlooked(wait):
    assert output_of(
        f"""
        import _thread, functools, operator, signal, threading, types
        from futuretask._waiting import threads
        signal.signal(signal.SIGINT, signal.default_int_handler)

        class Lock:
            def __init__(self):
                self.lock = threading.Lock()
                self.release, self.locked = self.lock.release, self.lock.locked

            def acquire(self, *arguments):
                if not self.locked():
                    return self.lock.acquire()
                # No Python code runs between these two, so no handler does.
                steps = _thread.interrupt_main, functools.partial(self.lock.acquire, *arguments)
                return list(map(operator.call, steps))[1]

        threads.threading = types.SimpleNamespace(Lock=Lock, local=threading.local)
        task = FutureTask(int)
        try:
            {wait}
        except KeyboardInterrupt:
            print("heard")
        """
    ) == ["heard"]


def test_collecting_an_abandoned_submitter_leaves_a_held_lock_alone(make_pool):
    pool = make_pool(1, queue_capacity=1)
    Gate().running_on(pool)
    pool.submit(int)

    async def abandon():
        submitter = pool.submit_async(int)
        submitter.send(None)
        return submitter

    submitter = asyncio.run(abandon())
    limit = pool._ft_run_state.limit
    with limit._lock:  # The collector can run inside any section.
        submitter.close()
        assert limit.is_held_here()
    assert not limit._lines


def test_ctrl_c_at_any_line_of_the_take_back_loses_no_queued_task(no_collector):
    for point in every_point():
        pool, gate = ThreadPoolExecutor(1), Gate()
        tasks = [gate.running_on(pool), pool.submit(int), pool.submit(int)]
        stop = partial(pool._ft_run_state.stop, cancel=True, interrupt=True)
        with suppress(KeyboardInterrupt):
            point.cut(stop, partial(fail, KeyboardInterrupt))
        gate.open()
        assert all(task.join(GUARD) for task in tasks)
        in_thread(pool.shutdown).result(GUARD)


def test_a_map_that_another_reader_empties_and_refills_is_no_deadlock(monkeypatch):
    needs = Completions._needs

    def between_take_and_refill(completions):
        pending, completions.pending = completions.pending, {}
        found = list(needs(completions))
        completions.pending = pending
        return found

    monkeypatch.setattr(Completions, "_needs", between_take_and_refill)
    gate = Gate()
    with ThreadPoolExecutor(1) as pool:
        reader = in_thread(next, pool.map(operator.call, [gate], ordered=False))
        wait_all_threads_blocked(reader)
        waiter = in_thread(reader.result)
        wait_all_threads_blocked()
        gate.open()
        assert waiter.result(GUARD) == "opened"


def test_a_result_that_another_reader_takes_is_no_timeout_of_the_input(monkeypatch):
    step, taken = MapStream._step, []

    async def lose_the_result(stream, wait):
        item = await step(stream, wait)
        if item is NOT_YET and wait.has_given_way() and not taken:
            taken.append(results._tasks.take().result())
        return item

    monkeypatch.setattr(MapStream, "_step", lose_the_result)
    first, second, more = Gate(1), Gate(2), Gate(None)
    with ThreadPoolExecutor(4) as pool:
        source = pool.iterate(chain([first, second], iter(more, None)))
        inner = pool.map(lambda gate: gate, source, timeout=3600)
        results = pool.map(operator.call, inner, ordered=False)
        reader = in_thread(list, results)
        wait_all_threads_blocked(reader)
        first.open()
        wait_all_threads_blocked()
        second.open()
        more.open()
        assert (taken, reader.result(GUARD)) == ([1], [2])


def test_a_chunked_map_that_is_half_closed_does_not_pass_for_a_whole_one(monkeypatch):
    gate = Gate()

    def close_and_pause():
        monkeypatch.undo()
        source._chunks.close()
        gate()

    processes = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with ThreadPoolExecutor(3) as pool, ExecutorAdapter(processes) as adapter:
        source = adapter.map(abs, pool.iterate(range(10_000)), chunksize=2, buffersize=2)
        results = pool.map(abs, source, buffersize=1)
        monkeypatch.setitem(vars(source._chunks), "close", close_and_pause)
        closing_it = in_thread(source.close)
        assert gate.started.wait(GUARD)
        try:
            with pytest.raises(CancellationError, match=r"closed (before its end|while this read)"):
                list(results)
        finally:
            gate.open()
        closing_it.result(GUARD)
