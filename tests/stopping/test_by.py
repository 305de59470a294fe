"""`interruptible(by=callback)`, for a call that has a cancel of its own."""

import itertools
import logging
import socket
import threading
import time

import pytest
from support import GUARD, Gate, fail, wait_all_threads_blocked
from support_stopping import as_a_task, blocked_in, ending_of

from futuretask import Interrupted, State, interruptible, is_interrupted, uninterruptible


class DriverError(Exception):
    pass


class Driver:
    """Blocks where no hook reaches, and forgets all but its `nth` cancel."""

    def __init__(self, nth=1):
        self.cancels = []
        self._nth = nth
        self._running = threading.Lock()
        self._running.acquire()

    def query(self):
        assert self._running.acquire(timeout=GUARD)
        raise DriverError

    def cancel(self):
        self.cancels.append((threading.current_thread(), time.monotonic()))
        if len(self.cancels) == self._nth:
            self._running.release()

    def guarded_query(self, by=None):
        with interruptible(by=by or self.cancel):
            self.query()


def test_without_an_interrupt_nothing_is_called_and_errors_pass():
    def body(task):
        with interruptible(by=calls.clear):
            pass
        with pytest.raises(DriverError), interruptible(by=calls.clear):
            raise DriverError
        task.interrupt()
        wait_all_threads_blocked()

    calls = ["kept"]
    as_a_task(body)
    assert calls == ["kept"]


def test_entering_raises_if_the_task_is_interrupted_already():
    def body(task):
        task.interrupt()
        with pytest.raises(Interrupted), interruptible(by=pytest.fail):
            pytest.fail("the block was entered")
        return is_interrupted()

    assert as_a_task(body) is False


def test_the_callback_is_repeated_on_a_helper_thread_at_growing_intervals():
    driver = Driver(nth=5)
    task = blocked_in(lambda: (ending_of(driver.guarded_query), is_interrupted()))
    task.interrupt()
    error, is_still_set = task.result(GUARD)
    assert isinstance(error, Interrupted) and isinstance(error.__cause__, DriverError)
    [helper] = {thread for thread, _ in driver.cancels}
    assert helper is not threading.current_thread() and not is_still_set
    helper.join(GUARD)
    assert not helper.is_alive()
    # At even intervals of 10 ms, the five calls would span 40 ms. Load can only stretch them.
    assert driver.cancels[4][1] - driver.cancels[0][1] > 0.1


def test_what_the_callback_raises_is_logged_once(log):
    driver, numbers = Driver(nth=3), itertools.count()

    def cancel():
        driver.cancel()
        fail(KeyError(next(numbers)))

    task = blocked_in(lambda: driver.guarded_query(cancel))
    task.interrupt()
    assert isinstance(task.result(GUARD), Interrupted)
    assert [error.args for error in log()] == [(0,)]


def test_a_slow_callback_holds_up_the_end_of_the_block_but_not_the_interrupter():
    callback = Gate(deaf=True)

    def body():
        with interruptible(by=callback):
            assert callback.started.wait(GUARD)

    task = blocked_in(body)
    task.interrupt()
    assert callback.started.wait(GUARD)
    wait_all_threads_blocked(task)
    callback.open()
    error = task.result(GUARD)  # The block ended well, and still must not let a transaction commit.
    assert isinstance(error, Interrupted) and error.__cause__ is None


def test_no_socket_is_cut_in_the_block_even_inside_a_cutting_one():
    sock, peer = socket.socketpair()

    @interruptible
    def body():
        answers = []
        with pytest.raises(Interrupted), interruptible(by=lambda: peer.sendall(b"!")):
            answers.append(sock.recv(1))
        sock.sendall(b"ROLLBACK")
        return answers

    with sock, peer:
        task = blocked_in(body)
        task.interrupt()
        assert task.result(GUARD) == [b"!"] and peer.recv(9) == b"ROLLBACK"


def test_uninterruptible_inside_it_puts_the_callback_off():
    driver, gate = Driver(), Gate()

    def body():
        with interruptible(by=driver.cancel):
            with uninterruptible():
                gate()
            driver.query()

    task = blocked_in(body)
    task.interrupt()
    wait_all_threads_blocked(task)
    assert driver.cancels == []
    gate.open()
    assert isinstance(task.result(GUARD).__cause__, DriverError)


def test_the_drivers_error_is_logged_at_debug_only(pool, caplog):
    caplog.set_level(logging.DEBUG, "futuretask")
    task = pool.submit(Driver().guarded_query)
    wait_all_threads_blocked(task)
    task.cancel(True)
    assert task.join(GUARD) and task.state is State.INTERRUPTED
    assert [(r.levelname, r.exc_info[0]) for r in caplog.records] == [("DEBUG", DriverError)]
