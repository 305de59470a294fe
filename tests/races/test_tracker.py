"""A submit against a shutdown, on the executors that have no queue."""

import pytest

from futuretask import (
    DirectExecutor,
    RejectedExecutionError,
    State,
    ThreadPerTaskExecutor,
    is_interrupted,
)

pytestmark = pytest.mark.parametrize("kind", [DirectExecutor, ThreadPerTaskExecutor])


class NewExecutor:
    def __init__(self, kind):
        self.executor = kind()
        self.events = []

    def body(self):
        self.events.append("ran")
        return is_interrupted()


def submit(s):
    try:
        s.task = s.executor.submit(s.body)
    except RejectedExecutionError:
        s.task = None


def test_a_task_is_refused_or_runs_before_termination(explore, kind):
    def shutdown(s):
        s.executor.shutdown()
        s.events.append("terminated")

    def check(s):
        assert s.events == (["ran", "terminated"] if s.task else ["terminated"])
        return s.task and s.task.state

    assert explore(lambda: NewExecutor(kind), [submit, shutdown], check) == {None, State.NORMAL}


def test_a_task_is_refused_or_interrupted_or_handed_back(explore, kind):
    def shutdown_now(s):
        s.returned = s.executor.shutdown_now(cancel_queued=False)
        s.events.append("stopped")

    def check(s):
        state = s.task and s.task.state
        assert s.returned == ([s.task] if state is State.NEW else [])
        assert ("ran" in s.events) is (state is State.NORMAL)
        if s.events == ["stopped", "ran"]:
            assert s.task.result(0), "a body that started late saw no interrupt"
        assert s.executor.is_terminated()
        return state

    endings = explore(lambda: NewExecutor(kind), [submit, shutdown_now], check)
    assert endings == {None, State.NORMAL, State.NEW}
