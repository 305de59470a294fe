"""A FIFO queue of tasks from which any one can be removed in amortised O(1)."""

from collections import OrderedDict, deque
from contextlib import suppress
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

    def drain(self, into: list[Task]) -> list[Task]:
        """Move every task to `into`, oldest first. Ctrl-C leaves each in one of the two."""
        self._index()
        into.extend(self._front.values())
        self._front.clear()
        return into

    def _index(self) -> None:
        # The update is one call with no bytecode inside, so no signal handler can catch a task
        # in neither place. A handler may have emptied the deque just before it, though.
        if self._back:
            keys, tasks = tee(starmap(self._back.popleft, repeat((), len(self._back))))
            with suppress(IndexError):
                self._front.update(zip(map(id, keys), tasks, strict=False))
