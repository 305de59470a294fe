"""A task ends, or is cancelled, at every point of a call that has to notice."""

import concurrent.futures
from functools import partial

import pytest
from faults.points import every_point
from support import GUARD

from futuretask import ExecutorAdapter, FutureTask, State

pytestmark = pytest.mark.usefixtures("no_collector")


class ByHand(concurrent.futures.Executor):
    """An engine for one call, whose future the test drives."""

    def submit(self, fn):
        self.future = concurrent.futures.Future()
        return self.future


def test_a_callback_that_is_added_as_the_task_ends_is_called_once():
    for point in every_point():
        task, calls = FutureTask(int), []
        point.cut(partial(task.add_done_callback, calls.append), task.run)
        task.run()
        assert calls == [task]


def test_a_call_that_ends_as_it_is_taken_back_keeps_its_value():
    for point in every_point():
        adapter = ExecutorAdapter(engine := ByHand())
        task = adapter.submit(int)
        assert engine.future.set_running_or_notify_cancel()
        take_back = partial(adapter.shutdown_now, cancel_queued=False)
        assert point.cut(take_back, partial(engine.future.set_result, "value")) == []
        if not point.reached:
            engine.future.set_result("value")
        assert task.get(0) == "value"
        assert adapter.await_termination(GUARD)


def test_a_task_that_is_cancelled_as_it_is_taken_back_has_stopped():
    for point in every_point():
        adapter = ExecutorAdapter(ByHand())
        task = adapter.submit(int)
        point.cut(partial(adapter.shutdown_now, cancel_queued=False), partial(task.cancel, False))
        assert task.cancel(False) != point.reached
        assert task.state is State.CANCELLED and task.join(0)
        assert adapter.await_termination(GUARD)


def test_a_task_that_is_taken_back_as_it_is_cancelled_has_stopped():
    for point in every_point():
        adapter = ExecutorAdapter(ByHand())
        task = adapter.submit(int)
        take_back = partial(adapter.shutdown_now, cancel_queued=False)
        assert point.cut(partial(task.cancel, False), take_back)
        assert task.state is State.CANCELLED and task.join(0)
        adapter.shutdown(wait=False)
        assert adapter.await_termination(GUARD)
