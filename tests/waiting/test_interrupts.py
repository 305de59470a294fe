import asyncio
import threading
import time
from datetime import timedelta

import pytest
from support import GUARD, Gate, in_thread, wait_all_threads_blocked, waiters_held_by

from futuretask import (
    FutureTask,
    Interrupted,
    State,
    as_completed,
    check_interrupted,
    is_interrupted,
    on_interrupt,
    sleep,
    uninterruptible,
)


def as_a_task(test):
    """Run `test(task)` as the body of `task`."""
    task = FutureTask(lambda: test(task))
    task.run()
    return task.result()


def test_outside_a_task_there_is_no_interrupt():
    with on_interrupt(pytest.fail):
        check_interrupted()
        sleep(timedelta(milliseconds=1))
        assert not is_interrupted()


def test_reading_keeps_the_flag_and_checking_clears_it():
    def body(task):
        check_interrupted()
        assert task.interrupt() and task.interrupt()
        assert is_interrupted() and is_interrupted()
        with pytest.raises(Interrupted):
            check_interrupted()
        check_interrupted()
        return is_interrupted()

    assert as_a_task(body) is False


def test_only_a_running_body_can_be_interrupted():
    task = FutureTask(is_interrupted)
    assert not task.interrupt()
    task.run()
    assert not task.interrupt() and task.get() is False


WAITS = {
    "sleep": lambda pool: sleep(GUARD * 10),
    "get": lambda pool: FutureTask(int).get(),
    "result": lambda pool: FutureTask(int).result(GUARD * 10),
    "join": lambda pool: FutureTask(int).join(),
    "as_completed": lambda pool: list(as_completed([FutureTask(int)])),
    "invoke_all": lambda pool: pool.invoke_all([Gate()]),
    "invoke_any": lambda pool: pool.invoke_any([Gate()]),
    "map": lambda pool: list(pool.map(sleep, [None])),
    "room": lambda pool: [pool.submit(Gate()) for _ in range(2)],
    "termination": lambda pool: pool.await_termination(),
}


@pytest.mark.parametrize("wait", WAITS.values(), ids=WAITS)
def test_an_interrupt_ends_every_blocking_wait(make_pool, wait):
    task = in_thread(wait, make_pool(1, queue_capacity=0, on_full="block"))
    wait_all_threads_blocked(task)
    assert task.interrupt()
    assert task.join(GUARD) and task.state is State.INTERRUPTED


def test_a_pending_interrupt_ends_a_sleep_but_not_a_read_of_a_finished_task():
    def body(task):
        finished = FutureTask(int)
        finished.run()
        task.interrupt()
        assert finished.get() == 0
        with pytest.raises(Interrupted):
            sleep(0)
        return is_interrupted()

    assert as_a_task(body) is False


def test_an_interrupt_never_reaches_the_next_task(make_pool):
    pool, gate = make_pool(1), Gate(deaf=True)
    first = gate.running_on(pool)
    second = pool.submit(is_interrupted)
    first.cancel(True)
    gate.open()
    assert second.get(GUARD) is False


def test_a_task_run_inside_another_has_its_own_flag():
    def outer(task):
        task.interrupt()
        return as_a_task(lambda _: is_interrupted()), is_interrupted()

    assert as_a_task(outer) == (False, True)


def test_on_interrupt_fires_once_for_a_pending_or_a_new_interrupt_and_never_later():
    def body(task):
        calls = []
        with on_interrupt(lambda: calls.append("none")):
            pass
        with on_interrupt(lambda: calls.append("new")):
            task.interrupt()
            task.interrupt()
        with on_interrupt(lambda: calls.append("pending")):
            assert calls[-1] == "pending"
        task.interrupt()
        return calls, is_interrupted()

    assert as_a_task(body) == (["new", "pending"], True)


def test_the_block_does_not_end_while_its_callback_runs():
    callback, left, entered = Gate(deaf=True), FutureTask(int), threading.Event()

    def body():
        with on_interrupt(callback):
            entered.set()
            callback.started.wait(GUARD)
        left.run()

    task = in_thread(body)
    entered.wait(GUARD)
    in_thread(task.interrupt)
    assert callback.started.wait(GUARD)
    wait_all_threads_blocked(task)
    assert not left.join(0.05)
    callback.open()
    assert left.join(GUARD) and waiters_held_by(left) == []


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="not callable"), on_interrupt(None):
        pass
    with pytest.raises(ValueError, match="NaN"):
        sleep(float("nan"))


def test_an_on_interrupt_object_that_was_entered_twice_leaves_no_hook_behind():
    def body(task):
        calls = []
        block = on_interrupt(lambda: calls.append("called"))
        with block, block:
            pass
        task.interrupt()
        return calls

    assert as_a_task(body) == []


def test_a_callback_that_holds_up_a_loop_gets_one_warning_that_names_by(caplog):
    def slow():
        time.sleep(0.11)

    slow.__qualname__ = f"slow at {time.time()}"  # Each name is warned of once in a process.

    def body(task):
        with on_interrupt(slow):
            task.interrupt()

    async def on_a_loop():
        as_a_task(body)
        as_a_task(body)

    as_a_task(body)
    assert caplog.messages == []
    asyncio.run(on_a_loop())
    [warning] = caplog.messages
    assert "slow at" in warning and "interruptible(by=" in warning


def test_uninterruptible_keeps_an_interrupt_for_after_the_block():
    def body(task):
        with uninterruptible():
            task.interrupt()
            sleep(0.001)
            check_interrupted()
            assert is_interrupted()
        with pytest.raises(Interrupted):
            sleep(GUARD)
        return is_interrupted()

    assert as_a_task(body) is False
