"""A FIFO queue of tasks from which any one can be removed in amortised O(1)."""

from collections import OrderedDict, deque
from itertools import repeat, starmap, tee

from .roster import Task


class Backlog:
    """The caller holds the pool's lock.

    New tasks go into a deque, at 8 bytes each. A removal first moves those into an ordered dict,
    which costs over ten times that but can find them. The dict's tasks are the older ones.
    """

    __slots__ = ("_back", "_front", "append")

    def __init__(self) -> None:
        self._front: OrderedDict[int, Task] = OrderedDict()
        self._back: deque[Task] = deque()
        self.append = self._back.append

    def __len__(self) -> int:
        return len(self._front) + len(self._back)

    def take(self) -> Task | None:
        """Remove and return the oldest task."""
        if self._front:
            task = self._front.popitem(last=False)[1]
            if not self._front:
                self._front.clear()  # This frees its table.
            return task
        return self._back.popleft() if self._back else None

    def remove(self, task: Task) -> bool:
        """Remove `task`, and tell whether it was here."""
        self._index()
        found = self._front.pop(id(task), None) is not None
        if not self._front:
            self._front.clear()
        return found

    def drain(self) -> list[Task]:
        """Remove and return every task, oldest first."""
        return list(iter(self.take, None))

    def _index(self) -> None:
        # This is one call with no bytecode inside, so no signal handler can catch a task in
        # neither place. It ends when popleft finds the deque empty.
        if self._back:
            keys, tasks = tee(starmap(self._back.popleft, repeat(())))
            try:
                self._front.update(zip(map(id, keys), tasks, strict=False))
            except IndexError:
                pass
