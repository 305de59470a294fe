"""Hands over futures in the order in which they finish."""

from collections import deque
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from .._waiting.watchers import ANYONE, Goal, Watchers, forget, wake_all
from .core import TaskCore

F = TypeVar("F")


class Completions(Generic[F]):
    """Any thread may finish a future; one consumer at a time adds, takes and closes."""

    def __init__(self) -> None:
        #: The futures not yet taken, each under a token that is also its watcher's.
        self.pending: dict[object, F] = {}
        self._finished: deque[object] = deque()
        self._watchers: Watchers = {}

    def add(self, future: Any) -> None:
        token = object()
        self.pending[token] = future
        if not isinstance(future, TaskCore):
            future.add_done_callback(lambda _: self._arrive(token))
            return
        future._get_watchers()[token] = self._arrive
        if future._is_final():
            self._arrive(token)

    def _arrive(self, token: object) -> None:
        self._finished.append(token)
        wake_all(self._watchers)

    def take(self) -> F | None:
        """Return the next finished future, or `None` if there is none just now."""
        while self._finished:
            token = self._finished.popleft()
            if token in self.pending:  # A token may arrive twice.
                return self._remove(token)
        return None

    def close(self) -> list[F]:
        """Stop watching, and return the futures that were not taken."""
        return [self._remove(token) for token in list(self.pending)]

    def _remove(self, token: object) -> F:
        future = self.pending.pop(token)
        if isinstance(future, TaskCore):
            forget(future._get_watchers(), token)
        return future

    def until_arrival(self) -> Goal:
        return Goal((self._watchers,), self._finished.__len__, self._needs)

    def _needs(self) -> Iterator[object]:
        # The consumer is parked while this runs, so `pending` stands still.
        for future in self.pending.values():
            # A final task may be on its way here in the hands of any thread.
            known = isinstance(future, TaskCore) and not future._is_final()
            yield from future._needs() if known else (ANYONE,)  # type: ignore[attr-defined]
