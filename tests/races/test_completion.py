"""A task's run against another run, a cancel, a callback, and each kind of waiter."""

import asyncio
import concurrent.futures
from types import SimpleNamespace

import pytest
from races.stand_ins import Event, Thread, run_loop, settle

from futuretask import FutureTask, State, WaitTimeoutError


class OneTask:
    def __init__(self):
        self.bodies = []
        self.task = FutureTask(self.body)

    def body(self):
        self.bodies.append("ran")
        return "value"


def run(s):
    try:
        s.task.run()
    except TypeError as error:
        raise AssertionError("another thread dropped the call that this run had claimed") from error


def test_two_runs_call_the_body_once(explore):
    def run_and_look(s):
        run(s)
        s.done_on_return = s.task.done()

    def check(s):
        assert s.bodies == ["ran"]
        assert s.task.exception(0) is None, "a second run began the call that the first had dropped"
        assert s.task.result(0) == "value"
        return s.done_on_return

    assert explore(OneTask, [run, run_and_look], check, 2) == {True, False}


def test_either_the_value_or_the_cancel_wins_for_good(explore):
    def cancel(s):
        s.cancelled = s.task.cancel(False)
        s.state_on_return = s.task.state

    def check(s):
        assert s.task.state is s.state_on_return
        assert s.task.state is (State.CANCELLED if s.cancelled else State.NORMAL)
        assert s.task.join_sync(0)
        return s.cancelled, len(s.bodies)

    assert explore(OneTask, [run, cancel], check, 2) == {(True, 0), (True, 1), (False, 1)}


def test_the_stdlib_cancel_wins_only_if_the_body_never_starts(explore):
    def cancel(s):
        s.cancelled = s.task.cancel()

    def check(s):
        assert s.task.state is (State.CANCELLED if s.cancelled else State.NORMAL)
        assert s.bodies == ([] if s.cancelled else ["ran"])
        return s.cancelled

    assert explore(OneTask, [run, cancel], check, 2) == {True, False}


def test_whoever_sees_the_value_also_sees_that_the_body_has_left(explore):
    def look(s):
        s.done = s.task.done()
        assert not s.done or s.task.join_sync(0)

    assert explore(OneTask, [run, look], lambda s: s.done) == {True, False}


def test_of_two_cancels_one_wins(explore):
    def cancel(s):
        s.plain = s.task.cancel(False)

    def interrupt(s):
        s.interrupting = s.task.cancel(True)

    def check(s):
        assert s.plain is not s.interrupting
        assert s.task.state is (State.CANCELLED if s.plain else State.INTERRUPTED)
        return s.plain

    assert explore(OneTask, [cancel, interrupt], check, 2) == {True, False}


class FailingTask(OneTask):
    def body(self):
        raise ValueError(super().body())


def test_a_failure_that_races_a_cancel_is_raised_or_logged(explore, caplog):
    def setup():
        caplog.clear()
        return FailingTask()

    def cancel(s):
        s.task.cancel(False)

    def check(s):
        raised = not s.task.cancelled() and s.task.exception(0) is not None
        logged = caplog.messages.count("a task failed after it was cancelled")
        assert raised + logged == len(s.bodies)
        return raised, logged

    assert explore(setup, [run, cancel], check) == {(False, 0), (False, 1), (True, 0)}


# Waiters


def get(s):
    assert s.task.get() == "value"


def get_in_a_task(s):
    outer = FutureTask(s.task.get)
    outer.run()
    assert outer.result(0) == "value"


def get_async(s):
    assert run_loop(s.task.get_async()) == "value"


def join(s):
    assert s.task.join()


def join_async(s):
    assert run_loop(s.task.join_async())


def stdlib_wait(s):
    assert concurrent.futures.wait([s.task]) == ({s.task}, set())
    assert not s.task._waiters


def no_waiter_is_left(s):
    assert not s.task._ft_wait_list


@pytest.mark.parametrize("wait", [get, get_in_a_task, get_async, join, join_async])
def test_a_waiter_is_woken_by_the_end(explore, wait):
    explore(OneTask, [run, wait], no_waiter_is_left)


def test_the_stdlib_wait_sees_the_task_end(explore):
    explore(OneTask, [run, stdlib_wait], lambda s: None)


def test_every_coroutine_of_a_loop_is_woken(explore):
    def gather(s):
        async def main():
            return await asyncio.gather(*(s.task.get_async() for _ in range(3)))

        assert run_loop(main()) == ["value"] * 3

    explore(OneTask, [run, gather], no_waiter_is_left)


def test_a_join_is_woken_when_a_cancelled_body_leaves(explore):
    def cancel_and_join(s):
        s.task.cancel(False)
        join(s)
        s.bodies_by_then = len(s.bodies)

    def check(s):
        assert s.bodies_by_then == len(s.bodies)
        return s.task.state, s.bodies_by_then

    endings = explore(OneTask, [run, cancel_and_join], check)
    assert endings == {(State.CANCELLED, 0), (State.CANCELLED, 1), (State.NORMAL, 1)}


@pytest.mark.parametrize("waiters_first", [False, True])
def test_a_waiter_that_times_out_removes_only_itself(explore, waiters_first):
    def get_in_time(s):
        try:
            s.got = s.task.get(1)
        except WaitTimeoutError:
            s.got = "timeout"

    def check(s):
        no_waiter_is_left(s)
        return s.got

    threads = [get, get_in_time, run] if waiters_first else [run, get, get_in_time]
    assert explore(OneTask, threads, check, detours=1) == {"value", "timeout"}


def test_a_join_that_leaves_does_not_keep_the_next_from_being_woken(explore):
    def setup():
        s = SimpleNamespace(gate=Event())
        s.task = FutureTask(s.gate.wait)
        Thread(target=s.task.run, name="run").start()
        settle()
        assert s.task.cancel(False)
        return s

    def let_the_body_leave(s):
        s.gate.set()

    threads = [join, join, let_the_body_leave]
    explore(setup, threads, no_waiter_is_left, detours=0, within=["goals"])


# Callbacks


def test_a_callback_that_races_the_end_is_called_once(explore):
    def add(s):
        s.calls = []
        s.task.add_done_callback(s.calls.append)
        s.called_on_return = bool(s.calls)

    def check(s):
        assert s.calls == [s.task]
        return s.called_on_return

    assert explore(OneTask, [run, add], check, 2) == {True, False}


def test_callbacks_that_two_threads_add_are_both_kept(explore):
    def add(s):
        s.task.add_done_callback(s.bodies.append)

    def check(s):
        s.task.cancel()
        assert s.bodies == [s.task] * 2

    explore(OneTask, [add, add], check, 2)


def test_a_callback_is_either_removed_or_called(explore):
    def setup():
        s = OneTask()
        s.calls = []
        s.task.add_done_callback(s.calls.append)
        return s

    def remove(s):
        s.removed = s.task.remove_done_callback(s.calls.append)

    def check(s):
        assert s.removed + len(s.calls) == 1
        return s.removed

    assert explore(setup, [run, remove], check, 2) == {0, 1}
