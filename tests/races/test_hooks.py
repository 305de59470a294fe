"""An interrupt against the hooks: the wait on a condition, the cut of a socket, and `by=`."""

import threading
from contextlib import suppress

import pytest
from races import stand_ins
from races.stand_ins import Event
from support import ROOT, finish, start_python
from support_stopping import ending_of

from futuretask import FutureTask, Interrupted, interruptible, is_interrupted, sleep
from futuretask._hooks import cutting


@pytest.fixture(autouse=True)
def hooks():
    interruptible(int)  # Installs them, with the real `threading`, before the stand-ins come.


class Race:
    """A task whose `body` is in a block."""

    def __init__(self):
        self.started = Event()
        self.task = FutureTask(interruptible(self._start))

    def _start(self):
        self.started.set()
        return self.body()


def run(s):
    s.task.run()


def interrupt(s):
    s.started.wait()
    s.task.interrupt()


class OneItem(Race):
    """The task and a bystander both wait for it, and there is a single `notify`."""

    timeout = None

    def __init__(self):
        super().__init__()
        self.condition = threading.Condition(stand_ins.Lock())
        self.items, self.takers = 0, []

    def put(self):
        with self.condition:
            self.items += 1
            self.condition.notify()

    def take(self, name, timeout=None):
        with self.condition:
            while not self.items:
                if not self.condition.wait(timeout):
                    return
            self.items -= 1
            self.takers.append(name)

    def body(self):
        self.take("task", self.timeout)
        if self.takers[-1:] == ["task"]:
            self.put()  # So the bystander is stuck only if a notification was lost.


@pytest.mark.parametrize("timeout", [None, 1])
def test_a_notify_is_never_lost_with_an_interrupted_waiter(explore, monkeypatch, timeout):
    monkeypatch.setattr(OneItem, "timeout", timeout)

    def stand_by(s):
        # In a block too, since the stdlib's own wait would park outside the scheduler.
        task = FutureTask(interruptible(s.take), "bystander")
        task.run()
        task.result(0)

    def put(s):
        s.put()

    def check(s):
        assert s.takers[-1] == "bystander" and s.items == 0 and not s.condition._waiters
        return tuple(s.takers)

    threads = [run, stand_by, interrupt, put]
    endings = explore(OneItem, threads, check, detours=1, within=["hook_threading", "flag"])
    assert endings == {("task", "bystander"), ("bystander",)}


def test_a_wait_on_a_condition_never_misses_an_interrupt(explore):
    class NoItem(OneItem):
        def body(self):
            return ending_of(lambda: self.take("task")), is_interrupted()

    def check(s):
        error, is_still_set = s.task.result(0)
        assert not is_still_set and not s.condition._waiters
        return type(error)

    within = ["hook_threading", "flag", "goals"]
    assert explore(NoItem, [run, interrupt], check, 2, within=within) == {Interrupted}


def test_an_interrupted_waiter_leaves_a_later_item_alone(explore):
    class Cancelled(OneItem):
        def body(self):
            with self.condition:
                self.waiting.set()
                return ending_of(self.condition.wait)

    def setup():
        s = Cancelled()
        s.waiting = Event()
        return s

    def once_it_waits(s):
        s.waiting.wait()
        s.task.interrupt()
        s.put()

    def check(s):
        assert isinstance(s.task.result(0), Interrupted)

    explore(setup, [run, once_it_waits], check, within=["hook_threading", "flag"])


def test_a_slow_interrupter_does_not_end_the_wait_of_the_clean_up(explore):
    class CleaningUp(OneItem):
        def body(self):
            Event().wait(1)  # Gives way to the interrupter without using up a preemption.
            with suppress(Interrupted):
                sleep(None)
            self.has_taken_the_interrupt.set()
            self.take("task")

    def setup():
        s = CleaningUp()
        s.has_taken_the_interrupt = Event()
        return s

    def interrupt_and_put_later(s):
        interrupt(s)
        s.has_taken_the_interrupt.wait()
        Event().wait(1)
        s.put()

    def check(s):
        assert s.takers == ["task"]

    explore(setup, [run, interrupt_and_put_later], check, within=["hook_threading", "flag"])


class Socket:
    """Its `recv` parks in the scheduler until data comes or it is shut down."""

    type = cutting._STREAM

    def __init__(self):
        self.is_shut = self.is_closed = False
        self.readable = Event()

    def gettimeout(self):
        return None

    def shutdown(self, _how):
        assert not self.is_closed, "the cut could hit another socket with the same number"
        self.is_shut = True
        self.readable.set()

    def _recv(self):
        self.readable.wait()
        return b"" if self.is_shut else b"data"

    recv = cutting.wrap_stream_call(_recv, _recv)


CUT = ["cutting", "blocks", "flag", "goals"]


def test_a_socket_is_shut_down_if_and_only_if_its_read_raises(explore):
    class Reader(Race):
        def body(self):
            try:
                return ending_of(self.socket.recv)
            finally:
                self.socket.is_closed = True

    def setup():
        s = Reader()
        s.socket = Socket()
        return s

    def answer(s):
        s.socket.readable.set()

    def check(s):
        ending = s.task.result(0)
        assert isinstance(ending, Interrupted) if s.socket.is_shut else ending == b"data"
        return s.socket.is_shut

    endings = explore(setup, [run, interrupt, answer], check, 1, within=CUT)
    assert endings == {True, False}


def test_a_slow_interrupter_never_cuts_the_socket_of_the_clean_up(explore):
    class RollingBack(Race):
        def body(self):
            self.first, self.second = Socket(), Socket()
            self.second.readable.set()
            Event().wait(1)  # Gives way to the interrupter without using up a preemption.
            with suppress(Interrupted):
                self.first.recv()  # Only the interrupt ends this.
            return self.second.recv()

    def check(s):
        assert s.first.is_shut and not s.second.is_shut
        return s.task.result(0)

    assert explore(RollingBack, [interrupt, run], check, 2, within=CUT) == {b"data"}


def test_a_slow_interrupter_cuts_nothing_once_a_sleep_has_taken_its_interrupt(explore):
    # Unlike the end of a read, the end of a sleep does not wait for the interrupter.
    class RollingBack(Race):
        def body(self):
            self.socket = Socket()
            self.socket.readable.set()
            Event().wait(1)  # Gives way to the interrupter without using up a preemption.
            with suppress(Interrupted):
                sleep(None)
            return self.socket.recv()

    def check(s):
        assert not s.socket.is_shut
        return s.task.result(0)

    endings = explore(RollingBack, [interrupt, run], check, 2, within=["cutting", "blocks"])
    assert endings == {b"data"}


def test_the_cut_is_never_the_end_of_the_data_for_a_thread_that_shares_the_socket(explore):
    class Sharing(Race):
        def __init__(self):
            super().__init__()
            self.socket = Socket()
            self.body = self.socket.recv

    def share(s):
        with pytest.raises(ConnectionAbortedError):
            s.socket.recv()

    endings = explore(Sharing, [run, share, interrupt], lambda s: s.socket.is_shut, within=CUT)
    assert endings == {True}


class Query(Race):
    """The callback takes two steps, and a query that `stalls` ends only by it."""

    stalls = False

    def __init__(self):
        super().__init__()
        self.events, self.cancelled = [], Event()

    def cancel(self):
        self.events.append("called")
        self.cancelled.set()
        self.events.append("returned")

    def body(self):
        try:
            with interruptible(by=self.cancel):
                if self.stalls:
                    self.cancelled.wait()
        except Interrupted:
            return "interrupted"
        finally:
            self.events.append("block ended")
        return "committed"


BY = ["unblocking"]


def check_query(s):
    ending = s.task.result(0)
    calls = s.events.count("called")
    assert s.events == ["called", "returned"] * calls + ["block ended"]
    assert ending == "interrupted" or not calls
    return ending, calls > 0


def test_a_by_callback_never_runs_after_its_block_nor_lets_it_commit(explore):
    endings = explore(Query, [interrupt, run], check_query, 2, detours=1, within=BY)
    assert endings == {("committed", False), ("interrupted", False), ("interrupted", True)}


def test_a_by_callback_is_called_however_the_interrupt_races_the_entry(explore):
    class Stalling(Query):
        stalls = True

    endings = explore(Stalling, [interrupt, run], check_query, 2, detours=1, within=BY)
    assert endings == {("interrupted", False), ("interrupted", True)}


def test_a_by_block_raises_although_its_helper_is_yet_to_start(explore):
    class Quick(Query):
        def body(self):
            with suppress(Interrupted), interruptible(by=self.cancel):
                self.task.interrupt()
            return is_interrupted()

    def check(s):
        assert not s.task.result(0), "the block has ended without raising"
        return "called" in s.events

    assert explore(Quick, [run], check, detours=1, within=BY) == {True, False}


def test_sockets_are_cut_where_a_shutdown_wakes_nothing(monkeypatch):
    """Runs the tests of sockets on the path that Windows takes."""
    monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)  # A filter there would select none of them.
    program = (
        "import socket; socket.socket.sendfile = socket.socket._sendfile_use_send\n"
        "import sys, pytest, futuretask._hooks.cutting as cutting\n"
        "cutting.SHUTDOWN_WAKES = False\n"
        "sys.exit(pytest.main(['-q', '-p', 'no:cacheprovider', 'tests/stopping/test_sockets.py']))"
    )
    result = finish(start_python("-c", program, cwd=ROOT))
    assert result.returncode == 0, result.stdout
