"""An interrupt against the start and the end of what it is aimed at."""

from contextlib import suppress

from races.stand_ins import Event

from futuretask import (
    FutureTask,
    Interrupted,
    State,
    check_interrupted,
    is_interrupted,
    on_interrupt,
    sleep,
)


class TwoTasks:
    def __init__(self):
        self.first = FutureTask(is_interrupted)
        self.next = FutureTask(self.outlast_the_cancel)
        self.cancel_returned = Event()

    def outlast_the_cancel(self):
        self.cancel_returned.wait()
        return is_interrupted()


def test_an_interrupt_never_reaches_the_next_task(explore):
    def run_both(s):
        s.first.run()
        s.next.run()
        s.after_both = is_interrupted()

    def cancel(s):
        s.first.cancel(True)
        s.cancel_returned.set()

    def check(s):
        assert s.next.result(0) is False
        assert s.after_both is False
        return s.first.state

    assert explore(TwoTasks, [run_both, cancel], check, 2) == {State.NORMAL, State.INTERRUPTED}


def run(s):
    s.task.run()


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
    def interrupt(s):
        s.task.interrupt()

    def check(s):
        s.task.result(0)
        called = s.seen_inside or "called" in s.events
        assert s.events == (["called", "returned", "block ended"] if called else ["block ended"])
        return called

    assert explore(HookedTask, [run, interrupt], check, 2) == {True, False}


class WaitingTask:
    """Its body waits for an interrupt and nothing else."""

    def __init__(self, body):
        self.started = Event()
        self.task = FutureTask(lambda: (self.started.set(), body()))


def interrupt_once_started(s):
    s.started.wait()
    assert s.task.interrupt()


def test_a_slow_interrupter_does_not_call_back_for_an_interrupt_after_the_block(explore):
    """The body takes the first interrupt before the block, whose hook its sender then finds."""

    class InterruptedTwice(HookedTask):
        def __init__(self):
            super().__init__()
            self.started = Event()

        def body(self):
            self.started.set()
            Event().wait(1)  # Gives way to the interrupter without using up a preemption.
            with suppress(Interrupted):
                check_interrupted()
            with on_interrupt(self.callback):
                Event().wait(1)
            self.events.append("block ended")
            assert self.task.interrupt()

    def interrupt(s):
        s.started.wait()
        s.task.interrupt()

    def check(s):
        s.task.result(0)
        assert s.events in (["called", "returned", "block ended"], ["block ended"])
        return "called" in s.events

    endings = explore(InterruptedTwice, [interrupt, run], check, 2, within=["flag", "goals"])
    assert endings == {True, False}


def test_a_body_that_starts_to_sleep_is_woken_by_an_interrupt(explore):
    endings = explore(
        lambda: WaitingTask(lambda: sleep(None)),
        [run, interrupt_once_started],
        lambda s: s.task.state,
        2,
        within=["core", "flag", "waits"],
    )
    assert endings == {State.INTERRUPTED}


def test_an_interrupt_that_races_the_start_of_on_interrupt_calls_back(explore):
    def body():
        called = Event()
        with on_interrupt(called.set):
            called.wait()

    endings = explore(
        lambda: WaitingTask(body), [run, interrupt_once_started], lambda s: s.task.state, 2
    )
    assert endings == {State.NORMAL}
