"""An interrupt against the end of what it is aimed at."""

import pytest

from futuretask import FutureTask, State, is_interrupted, on_interrupt
from futuretask._waiting.threads import new_bell

pytestmark = pytest.mark.preemptions(2)


class TwoTasks:
    def __init__(self):
        self.first = FutureTask(is_interrupted)
        self.next = FutureTask(self.outlast_the_cancel)
        self.cancel_returned = new_bell()

    def outlast_the_cancel(self):
        self.cancel_returned.acquire()
        return is_interrupted()


def test_an_interrupt_never_reaches_the_next_task(explore):
    def run_both(s):
        s.first.run()
        s.next.run()
        s.after_both = is_interrupted()

    def cancel(s):
        s.first.cancel(True)
        s.cancel_returned.release()

    def check(s):
        assert s.next.result(0) is False
        assert s.after_both is False
        return s.first.state

    assert explore(TwoTasks, [run_both, cancel], check) == {State.NORMAL, State.INTERRUPTED}


class HookedTask:
    def __init__(self):
        self.events = []
        self.task = FutureTask(self.body)

    def body(self):
        with on_interrupt(self.callback):
            self.seen_inside = is_interrupted()
        self.events.append("block ended")

    def callback(self):
        self.events.append("called")
        self.events.append("returned")


def test_an_on_interrupt_callback_runs_once_and_never_after_its_block(explore):
    def run(s):
        s.task.run()

    def interrupt(s):
        s.task.interrupt()

    def check(s):
        s.task.result(0)
        called = s.seen_inside or "called" in s.events
        assert s.events == (["called", "returned", "block ended"] if called else ["block ended"])
        return called

    assert explore(HookedTask, [run, interrupt], check) == {True, False}
