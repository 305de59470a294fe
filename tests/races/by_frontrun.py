"""Has frontrun try the schedules that differ in the order of conflicting bytecodes.

frontrun 0.7 does not follow `self.__dict__` to its value, and does not match a
`setdefault` with the read of an attribute, even with `track_dunder_dict_accesses`. On a bare
task it tries one or two schedules and passes. So each task is given a form in which it can see
those accesses. The methods are the library's own.
"""

import threading

import frontrun
import pytest
from frontrun._cooperative import patch_locks, unpatch_locks

from futuretask import FutureTask
from futuretask._task import future_task
from futuretask._waiting import deadlock, waits


def explore(setup, workers, check, preemptions):
    """Call `check` after each schedule of `workers`, and return how many there were."""

    def visible_setup():
        deadlock._table.reset()
        state = setup()
        for task in vars(state).values():
            if isinstance(task, FutureTask):
                task.__class__ = _VisibleTask
                task.__dict__["__dict__"] = task.__dict__  # Where frontrun looks for it.
        return state

    def invariant(state):
        check(state)
        return True

    with pytest.MonkeyPatch.context() as patch:
        for user in (waits, future_task):
            patch.setattr(user, "new_bell", _Bell)
        patch.setattr(deadlock, "_table", deadlock._Table())
        patch_locks()
        try:
            result = frontrun.explore(
                visible_setup,
                workers,
                invariant,
                preemption_bound=preemptions,
                clock="virtual",  # With it, a lost wake-up is reported at once.
                trace_packages=["futuretask.*"],
                detect_io=False,
                reproduce_on_failure=0,
                timeout_per_run=30,
                deadlock_timeout=30,
            )
        finally:
            unpatch_locks()
    result.assert_holds()
    return result.num_explored


def _cell(name):
    return property(lambda task: task.__dict__.get(name))


class _VisibleTask(FutureTask):
    """Reads each cell with `dict.get`, which frontrun knows to conflict with `setdefault`."""

    __slots__ = ()
    _runner = _cell("_runner")
    _outcome = _cell("_outcome")
    _watchers = _cell("_watchers")


class _Bell:
    """A bell is a lock that one thread takes twice, which frontrun would call a deadlock."""

    def __init__(self):
        self._rung = threading.Event()

    def acquire(self, _blocking, timeout):
        return self._rung.wait(None if timeout < 0 else timeout)

    def release(self):
        self._rung.set()
