"""A submit against a shutdown, and against a worker that runs out of work."""

from functools import partial

import pytest

from futuretask import RejectedExecutionError, State, ThreadPoolExecutor, is_interrupted
from futuretask._waiting import threads


class NewPool:
    def __init__(self, max_workers=1, keep_alive=None):
        self.pool = ThreadPoolExecutor(max_workers, "worker", keep_alive=keep_alive, daemon=True)
        self.events = []

    def body(self):
        self.events.append("ran")
        return is_interrupted()


def submit_or_be_rejected(s):
    try:
        s.task = s.pool.submit(s.body)
    except RejectedExecutionError:
        s.task = None


@pytest.mark.preemptions(1)
def test_a_submit_is_rejected_or_runs_before_shutdown_returns(explore):
    def shutdown(s):
        s.pool.shutdown()
        s.events.append("terminated")

    def check(s):
        assert s.events == (["ran", "terminated"] if s.task else ["terminated"])
        assert s.pool.is_terminated()
        return s.task and s.task.state

    assert explore(NewPool, [submit_or_be_rejected, shutdown], check) == {None, State.NORMAL}


@pytest.mark.preemptions(1)
def test_a_submit_is_rejected_or_interrupted_or_returned_by_shutdown_now(explore):
    def shutdown_now(s):
        s.returned = s.pool.shutdown_now()
        s.events.append("stopped")

    def check(s):
        state = s.task and s.task.state
        assert s.returned == ([s.task] if state is State.CANCELLED else [])
        assert ("ran" in s.events) is (state is State.NORMAL)
        if s.events == ["stopped", "ran"]:
            assert s.task.result(0), "a body that started late saw no interrupt"
        assert s.pool.is_terminated()
        return state

    endings = explore(NewPool, [submit_or_be_rejected, shutdown_now], check)
    assert endings == {None, State.NORMAL, State.CANCELLED}


class BusyPool(NewPool):
    """Each worker has one task to run, which yields the worker."""

    def __init__(self, max_workers=1, keep_alive=None):
        super().__init__(max_workers, keep_alive)
        self.earlier = [self.pool.submit(this_thread) for _ in range(max_workers)]


def this_thread():
    return threads.local.here


def submit(s):
    s.task = s.pool.submit(this_thread)


def who_ran_it(s):
    assert s.task.done(), "the task is stranded"
    return "the same worker" if s.task.result() is s.earlier[0].result(0) else "a new worker"


@pytest.mark.preemptions(1)
def test_a_worker_that_goes_idle_misses_no_submit(explore):
    assert explore(BusyPool, [submit], who_ran_it) == {"the same worker"}


@pytest.mark.preemptions(0)
def test_a_task_does_not_wait_behind_a_blocked_one_while_a_worker_is_idle(explore):
    def submit_two(s):
        bell = threads.new_bell()
        s.tasks = [s.pool.submit(bell.acquire), s.pool.submit(bell.release)]

    def check(s):
        return all(task.done() for task in s.tasks)

    assert explore(partial(BusyPool, max_workers=2), [submit_two], check) == {True}


@pytest.mark.preemptions(1)
def test_a_worker_that_retires_strands_no_submit(explore):
    def check(s):
        assert s.pool.stats().workers == 0
        return who_ran_it(s)

    endings = explore(partial(BusyPool, keep_alive=1), [submit], check)
    assert endings == {"the same worker", "a new worker"}
