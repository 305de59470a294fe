"""Hands over futures in the order in which they finish."""

from collections import deque
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from .._stdlib import copy_of
from .._waiting.goals import ANYONE, Goal, WaitList, wake_all
from .core import TaskCore

F = TypeVar("F")


class Completions(Generic[F]):
    """Any thread may finish, take or close. Each future is handed over once."""

    def __init__(self) -> None:
        #: The futures not yet taken, each under a token that is also in its wait list.
        self.pending: dict[object, F] = {}
        self._finished: deque[object] = deque()
        self._wait_list: WaitList = {}

    def add(self, future: Any) -> None:
        token = object()
        self.pending[token] = future
        if not isinstance(future, TaskCore):
            future.add_done_callback(lambda _: self._arrive(token))
            return
        final = future._ft_until_final()
        final.wait_lists[0][token] = self._arrive
        if final.reached():
            self._arrive(token)

    def _arrive(self, token: object) -> None:
        self._finished.append(token)
        wake_all(self._wait_list)

    def take(self) -> F | None:
        """Return the next finished future, or `None` if there is none just now."""
        while True:
            try:
                token = self._finished.popleft()
            except IndexError:
                return None
            if (future := self._remove(token)) is not None:  # A token may arrive twice.
                return future

    def snapshot(self) -> list[F]:
        """Return the futures that have not been taken."""
        return list(copy_of(self.pending).values())

    def close(self) -> None:
        """Stop watching."""
        for token in copy_of(self.pending):
            self._remove(token)

    def _remove(self, token: object) -> F | None:
        future = self.pending.pop(token, None)
        if isinstance(future, TaskCore):
            future._ft_until_final().wait_lists[0].pop(token, None)
        if not self.pending:
            wake_all(self._wait_list)  # Nothing more will arrive for another consumer.
        return future

    def until_arrival(self) -> Goal:
        """Make the goal of having a future to take, or none to wait for."""
        return Goal((self._wait_list,), lambda: self._finished or not self.pending, self._needs)

    def _needs(self) -> Iterator[object]:
        future = None
        try:
            # No copy: the search mostly stops at the first.
            for future in self.pending.values():
                if isinstance(future, TaskCore) and not future.done():
                    yield from future._ft_until_final().needs()
                else:
                    yield ANYONE  # Foreign, or on its way here in the hands of any thread.
        except RuntimeError:  # Another consumer is at work.
            yield ANYONE
        # Another consumer has taken the last future, and may be about to add one. If we named
        # nobody, the deadlock check would refuse a wait that this consumer will end.
        if future is None:
            yield ANYONE
