"""A FIFO queue of tasks from which any one can be removed, in amortised O(1) and without a lock."""

from collections import deque

from .._lifecycle.run_state import Task
from .._stdlib import copy_of
from .worker import Worker

_SPARE_ENTRIES = 32


class WorkQueue:
    """A task is in the queue while it is in `tasks`, and belongs to whoever pops it from there.

    A deque only gives the order. It may hold removed tasks and repeats, which `take` skips. When
    those are too many, a fresh deque is filled from `tasks`. Puts move to it first, as the tail,
    and takes move once it is complete, as the head, so that neither sees a wrong order.
    """

    __slots__ = ("_head", "_tail", "_urgent", "tasks")

    def __init__(self) -> None:
        self.tasks: dict[int, Task] = {}
        self._tail: deque[Task] = deque()
        self._head = self._tail
        #: Repeats of the tasks that go ahead of the others. A rebuild leaves them alone.
        self._urgent: deque[Task] = deque()

    def put(self, task: Task) -> None:
        # Enter it first. If the deque had it first, a worker could pop it there, miss it in `tasks`
        # and skip it as removed. It would then be queued, but in no deque.
        self.tasks[id(task)] = task
        self._tail.append(task)

    def hurry(self, task: Task) -> None:
        """Have `task`, if it is queued, taken ahead of the others."""
        if id(task) in self.tasks:
            self._urgent.append(task)

    def take(self, worker: Worker) -> Task | None:
        """Remove and return an urgent task, or else the oldest."""
        while True:
            head = self._urgent or self._head
            try:
                # Noted before it leaves `tasks`, so that a fork finds it in one place or the other.
                task = worker.candidate = head.popleft()
            except IndexError:
                worker.candidate = None
                if head is self._tail:
                    return None
                if head is self._urgent:
                    continue  # Another worker was quicker.
                # A rebuild is under way, and the new tasks are in a tail that we cannot take from
                # yet. Its thread may be held up, so finish it here. Repeats do no harm.
                self._fill_tail()
            else:
                # One pop, and no check before it: a cancel or `shutdown_now` may be removing this
                # very task, and only one of us may be told that it has got it.
                if self.tasks.pop(id(task), None) is not None:
                    return task

    def may_have_next(self) -> bool:
        """Tell whether `take` is worth calling. A `put` that is still under way does not count."""
        head = self._head
        # In a rebuild, the head can be empty while the tail has tasks. A worker that parked then
        # might already have had the only wake-up for them.
        return bool(head) or head is not self._tail

    def remove(self, task: Task) -> bool:
        """Remove `task`, and tell whether it was here."""
        found = self.tasks.pop(id(task), None) is not None
        if len(self._tail) > 2 * len(self.tasks) + _SPARE_ENTRIES:
            self.rebuild()
        return found

    def snapshot(self) -> list[Task]:
        """List the tasks, oldest first."""
        return list(copy_of(self.tasks).values())

    def rebuild(self) -> None:
        """Make the order afresh from `tasks`."""
        # Move the puts before the snapshot is taken. A task that was put between a snapshot and a
        # later move would be in neither the snapshot nor the new deque.
        self._tail = deque()
        self._fill_tail()

    def _fill_tail(self) -> None:
        tail = self._tail
        tail.extendleft(self.snapshot()[::-1])
        # Last, or a take could find the new deque empty, or get a new task ahead of older ones.
        self._head = tail
