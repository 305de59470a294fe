"""A task group's submit against a failure in the group, and against the end of its block."""

import pytest
from races.stand_ins import Event, settle

from futuretask import CancellationError, DirectExecutor, ThreadPoolExecutor, sleep


class OpenGroup:
    """The tasks run on the threads that submit them, so that a race has no other threads."""

    def __init__(self):
        self.group = DirectExecutor().task_group().__enter__()
        self.events = []


def fail():
    raise ValueError


def test_a_submit_that_races_a_failure_is_refused_or_cancelled(explore):
    def submit_a_failure(s):
        s.group.submit(fail)

    def sleep_for_ever(s):
        s.events.append("started")
        sleep(None)

    def submit(s):
        try:
            assert s.group.submit(sleep_for_ever, s).cancelled()
        except CancellationError:
            pass

    def check(s):
        with pytest.raises(ExceptionGroup) as caught:
            s.group.__exit__(None, None, None)
        assert [type(error) for error in caught.value.exceptions] == [ValueError]
        return bool(s.events)

    assert explore(OpenGroup, [submit_a_failure, submit], check) == {True, False}


def test_a_late_submit_is_refused_or_runs_before_the_block_ends(explore):
    def leave(s):
        s.group.__exit__(None, None, None)
        s.events.append("block ended")

    def submit(s):
        try:
            s.task = s.group.submit(s.events.append, "ran")
        except RuntimeError:
            s.task = None

    def check(s):
        assert s.events == (["ran", "block ended"] if s.task else ["block ended"])
        return bool(s.task)

    assert explore(OpenGroup, [leave, submit], check) == {True, False}


class GroupOnAPool:
    """The group's one task is about to call `then`."""

    def __init__(self):
        self.pool = ThreadPoolExecutor(1, "worker")
        self.group = self.pool.task_group().__enter__()
        self.events = []
        gate = Event()
        self.task = self.group.submit(lambda: (gate.wait(), self.then()))
        settle()
        gate.set()


def test_the_block_outlasts_a_task_that_its_last_task_adds(explore):
    class Adding(GroupOnAPool):
        def then(self):
            self.group.submit(self.events.append, "ran")

    def leave(s):
        s.group.__exit__(None, None, None)
        assert s.events == ["ran"]

    explore(Adding, [leave], lambda s: None)


@pytest.mark.parametrize("cancel", [False, True])
@pytest.mark.parametrize(("preemptions", "within"), [(1, None), (2, ["task_group"])])
def test_a_failure_that_races_the_end_of_the_block_is_raised_once(
    explore, cancel, preemptions, within
):
    class Failing(GroupOnAPool):
        then = staticmethod(fail)

    def leave(s):
        if cancel:
            s.group.cancel()
        with pytest.raises(ExceptionGroup) as caught:
            s.group.__exit__(None, None, None)
        assert [type(error) for error in caught.value.exceptions] == [ValueError]

    endings = explore(Failing, [leave], lambda s: s.task.cancelled(), preemptions, within=within)
    assert endings == {False, cancel}


def test_a_failure_keeps_a_queued_task_from_starting_whoever_sees_it_first(explore):
    class FailingFirst(GroupOnAPool):
        then = staticmethod(fail)

        def __init__(self):
            super().__init__()
            self.group.submit(self.events.append, "ran")

    def leave(s):
        with pytest.raises(ExceptionGroup):
            s.group.__exit__(None, None, None)

    def check(s):
        assert s.events == []

    explore(FailingFirst, [leave], check, 2, within=["task_group"])


def test_a_failure_that_the_block_raises_is_not_logged_as_well(explore, caplog):
    class Failing(GroupOnAPool):
        then = staticmethod(fail)

    def leave(s):
        with pytest.raises(ExceptionGroup):
            s.group.__exit__(KeyError, KeyError(), None)

    def check(s):
        assert caplog.records == []

    explore(Failing, [leave], check, 2, within=["task_group"])
