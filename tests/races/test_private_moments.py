"""Moments that only private state can bring about: these hold our locks or swap our classes."""

import asyncio
from contextlib import closing, suppress
from functools import partial

import pytest
import uvloop
from faults.points import every_point
from support import GUARD, Gate, fail, in_thread, output_of

from futuretask import FutureTask, ThreadPoolExecutor, WaitTimeoutError
from futuretask._waiting import timeouts, waits
from futuretask._waiting.mailbox import AsyncioMailbox

NEW_LOOPS = [asyncio.new_event_loop, uvloop.new_event_loop]


def test_time_spent_in_a_signal_handler_counts_towards_the_timeout(monkeypatch):
    waited = []

    class Bell:
        def acquire(self, _blocking, seconds):
            waited.append(seconds if waited else 7)  # A slow handler stretches the first wait.

    monkeypatch.setattr(waits, "new_bell", Bell)
    monkeypatch.setattr(timeouts, "monotonic", lambda: sum(waited))
    with pytest.raises(WaitTimeoutError):
        FutureTask(int).get(10)
    assert waited == [7, 3]


@pytest.mark.parametrize("new_loop", NEW_LOOPS)
def test_a_loop_that_is_run_again_after_ctrl_c_in_a_drain_wakes_the_rest(new_loop, monkeypatch):
    def ctrl_c_once(mailbox, waiter):
        monkeypatch.undo()
        mailbox._wake(waiter)
        raise KeyboardInterrupt

    task = FutureTask(int)
    with closing(new_loop()) as loop:
        waits = asyncio.gather(*(loop.create_task(task.get_async()) for _ in range(3)))
        loop.run_until_complete(asyncio.sleep(0))
        monkeypatch.setattr(AsyncioMailbox, "_wake", ctrl_c_once)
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
        import _thread, functools, operator, signal
        from futuretask._task import future_task
        from futuretask._waiting import waits
        signal.signal(signal.SIGINT, signal.default_int_handler)

        class Bell:
            def __init__(self, make=waits.new_bell):
                self.lock = make()
                self.release = self.lock.release

            def acquire(self, *arguments):
                # No Python code runs between these two, so no handler does.
                steps = _thread.interrupt_main, functools.partial(self.lock.acquire, *arguments)
                return list(map(operator.call, steps))[1]

        waits.new_bell = future_task.new_bell = Bell
        task = FutureTask(int)
        try:
            {wait}
        except KeyboardInterrupt:
            print("heard")
        """
    ) == ["heard"]


def test_a_fork_holds_no_lock_while_it_waits_for_another():
    assert output_of("""
        first, second = ThreadPoolExecutor(), ThreadPoolExecutor()
        lock, wanted, held = second._roster.lock, threading.Event(), threading.Event()
        class Announcing:
            release = lock.release
            def acquire(self, blocking):
                got = lock.acquire(False)
                if not got:
                    wanted.set()
                return got or (blocking and lock.acquire())
        def finalizer_under_a_lock():
            with lock:
                held.set()
                wanted.wait()
                first.shutdown(wait=False)
        threading.Thread(target=finalizer_under_a_lock).start()
        held.wait()
        second._roster.lock = Announcing()
        if os.fork() == 0:
            os._exit(0)
        second._roster.lock = lock
        print(os.wait()[1])
    """) == ["0"]


def test_collecting_an_abandoned_submitter_leaves_a_held_lock_alone(make_pool):
    pool = make_pool(1, queue_capacity=1)
    Gate().running_on(pool)
    pool.submit(int)

    async def abandon():
        submitter = pool.submit_async(int)
        submitter.send(None)
        return submitter

    submitter = asyncio.run(abandon())
    with pool._roster.lock:  # The collector can run inside any section.
        submitter.close()
    assert not any(pool._roster.room.lines.values())


def test_ctrl_c_at_any_line_of_the_take_back_loses_no_queued_task(no_collector):
    for point in every_point():
        pool, gate = ThreadPoolExecutor(1), Gate()
        tasks = [gate.running_on(pool), pool.submit(int), pool.submit(int)]
        stop = partial(pool._roster.stop, cancel=True, interrupt=True)
        with suppress(KeyboardInterrupt):
            point.cut(stop, partial(fail, KeyboardInterrupt))
        gate.open()
        assert all(task.join(GUARD) for task in tasks)
        in_thread(pool.shutdown).result(GUARD)
