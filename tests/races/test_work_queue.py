"""The rebuilding of a pool's queue against a put, a take, and another rebuilding."""

from types import SimpleNamespace

import pytest

from futuretask import FutureTask
from futuretask._pool.work_queue import WorkQueue


class TwoQueued:
    def __init__(self):
        self.queue = WorkQueue()
        self.tasks = [FutureTask(int) for _ in range(3)]
        self.taken = []
        for task in self.tasks[:2]:
            self.queue.put(task)

    def take(self):
        task = self.queue.take(SimpleNamespace())
        if task is not None:
            self.taken.append(self.tasks.index(task))
        return task


def rebuild(s):
    s.queue.rebuild()


def put(s):
    s.queue.put(s.tasks[2])


def take_two(s):
    assert s.take() and s.take(), "a queued task was not found"


def put_and_take_all(s):
    put(s)
    for _ in s.tasks:
        assert s.queue.may_have_next(), "a worker would go idle"
        assert s.take(), "a queued task was not found"


def each_comes_once_and_in_order(s):
    while s.take():
        pass
    assert s.taken == [0, 1, 2]
    assert not s.queue.may_have_next()


@pytest.mark.parametrize(
    ("threads", "detours"),
    [
        ([rebuild, put, take_two], 1),
        ([rebuild, put_and_take_all], 1),
        ([rebuild, rebuild, put_and_take_all], 0),
    ],
    ids=["apart", "in_turn", "twice"],
)
def test_a_rebuild_loses_and_reorders_nothing(explore, threads, detours):
    explore(
        TwoQueued, threads, each_comes_once_and_in_order, 2, detours=detours, within=["work_queue"]
    )


def test_a_task_is_either_taken_or_removed(explore):
    def take(s):
        s.take()

    def remove(s):
        s.removed = s.queue.remove(s.tasks[0])

    def check(s):
        assert s.taken == ([1] if s.removed else [0])
        return s.removed

    assert explore(TwoQueued, [take, remove], check, 2) == {True, False}
