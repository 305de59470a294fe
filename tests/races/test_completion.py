"""A task's run against another run, a cancel, and each kind of waiter."""

import concurrent.futures

import pytest
from races.stand_ins import run_loop

from futuretask import FutureTask, State, WaitTimeoutError


class OneTask:
    def __init__(self):
        self.bodies = []
        self.task = FutureTask(self.body)

    def body(self):
        self.bodies.append("ran")
        return "value"


def run(s):
    s.task.run()


@pytest.mark.preemptions(2)
def test_two_runs_call_the_body_once(explore):
    def run_and_look(s):
        s.task.run()
        s.done_on_return = s.task.done()

    def check(s):
        assert s.bodies == ["ran"]
        assert s.task.result(0) == "value"
        return s.done_on_return

    assert explore(OneTask, [run, run_and_look], check) == {True, False}


@pytest.mark.preemptions(2)
def test_either_the_value_or_the_cancel_wins_for_good(explore):
    def cancel(s):
        s.cancelled = s.task.cancel(False)
        s.state_on_return = s.task.state

    def check(s):
        assert s.task.state is s.state_on_return
        assert s.task.state is (State.CANCELLED if s.cancelled else State.NORMAL)
        assert s.task.join_sync(0)
        return s.cancelled, len(s.bodies)

    assert explore(OneTask, [run, cancel], check) == {(True, 0), (True, 1), (False, 1)}


@pytest.mark.preemptions(2)
def test_the_stdlib_cancel_wins_only_if_the_body_never_starts(explore):
    def cancel(s):
        s.cancelled = s.task.cancel()

    def check(s):
        assert s.task.state is (State.CANCELLED if s.cancelled else State.NORMAL)
        assert s.bodies == ([] if s.cancelled else ["ran"])
        return s.cancelled

    assert explore(OneTask, [run, cancel], check) == {True, False}


def get(s):
    s.got = s.task.get()


def check_waiter(s):
    assert s.got == "value"
    assert not s.task._watchers
    return "came late" if s.task._watchers is None else "waited"


def check_joiner(s):
    assert not s.task._watchers
    return s.stopped


@pytest.mark.preemptions(1)
def test_a_thread_that_starts_to_wait_is_woken(explore):
    assert explore(OneTask, [run, get], check_waiter) == {"came late", "waited"}


@pytest.mark.preemptions(1)
def test_a_thread_that_starts_to_join_is_woken(explore):
    def join(s):
        s.stopped = s.task.join()

    assert explore(OneTask, [run, join], check_joiner) == {True}


@pytest.mark.preemptions(1)
def test_a_coroutine_that_starts_to_wait_is_woken(explore):
    def get_async(s):
        s.got = run_loop(s.task.get_async())

    assert explore(OneTask, [run, get_async], check_waiter) == {"came late", "waited"}


@pytest.mark.preemptions(1)
def test_a_coroutine_that_starts_to_join_is_woken(explore):
    def join(s):
        s.stopped = run_loop(s.task.join_async())

    assert explore(OneTask, [run, join], check_joiner) == {True}


@pytest.mark.preemptions(1)
def test_a_waiter_that_times_out_removes_only_itself(explore):
    def get_in_time(s):
        try:
            s.got_in_time = s.task.get(1)
        except WaitTimeoutError:
            s.got_in_time = "timeout"

    def check(s):
        check_waiter(s)
        return s.got_in_time

    assert explore(OneTask, [run, get, get_in_time], check) == {"value", "timeout"}


@pytest.mark.preemptions(1)
def test_the_stdlib_wait_sees_the_task_end(explore):
    def wait(s):
        s.done, s.not_done = concurrent.futures.wait([s.task])

    def check(s):
        assert not s.task._waiters
        return len(s.done), len(s.not_done)

    assert explore(OneTask, [run, wait], check) == {(1, 0)}
