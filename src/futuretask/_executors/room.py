"""The line of submitters who wait for a place in a bounded queue."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from .._waiting.loops import current_loop
from .._waiting.threads import local, release_after_ctrl_c
from .._waiting.timeouts import Deadline
from .._waiting.waits import blocking
from .._waiting.watchers import ANYONE, Goal, Wait, Watchers, wake_all

T = TypeVar("T")


class _Ticket:
    __slots__ = ("group", "watchers")

    def __init__(self, group: object) -> None:
        self.group = group
        self.watchers: Watchers = {}


class Room:
    """Hands out places first come, first served.

    Each loop has a line of its own, and the blocked threads share one, so that a loop that stops
    holds up nobody else. Only the head of each line is woken; whoever leaves wakes the next.
    A waiter reserves its place and then makes an ordinary submit, so that a subclass's `submit`
    and `execute` are called once.
    """

    def __init__(
        self,
        lock: threading.RLock,
        has_places: Callable[[int], bool],
        workers: Callable[[], Iterable[object]],
    ) -> None:
        self._lock = lock
        self._has_places = has_places
        self._workers = workers
        self._reserved: set[object] = set()
        self.lines: dict[object, OrderedDict[_Ticket, None]] = {}

    def let_in(self, *, behind_blocked_threads: bool) -> bool:
        """Tell whether this thread's submit has a place. The caller holds the lock."""
        ticket = local.here.ticket
        if ticket in self._reserved:
            self._reserved.discard(ticket)
            return True
        return not (behind_blocked_threads and None in self.lines) and self._has_place()

    async def enter(
        self, wait: Wait, submit: Callable[[], T], deadline: Deadline, unless: Goal | None = None
    ) -> T | None:
        """Call `submit` once it has a place. Give `None` at the deadline, or on `unless`."""
        here = local.here
        outer = here.ticket
        ticket = _Ticket(None if wait is blocking else current_loop())
        result = None
        try:
            if wait is blocking:
                if outer is not None or here in self._workers():
                    # Those ahead may be waiting for this very thread: it is a worker, or a signal
                    # handler has cut into a wait of its own. It gets a line to itself.
                    ticket.group = object()
                here.ticket = ticket
            if await self._reserve(ticket, wait, deadline, unless):
                here.ticket = ticket
                result = submit()
            self._leave(ticket)
            here.ticket = outer
        except BaseException as error:
            release_after_ctrl_c(self._lock, error)
            self._leave(ticket)
            if here.ticket is ticket:
                here.ticket = outer
            raise
        return result

    async def _reserve(
        self, ticket: _Ticket, wait: Wait, deadline: Deadline, unless: Goal | None
    ) -> bool:
        while not self._reserve_or_line_up(ticket):
            goal = Goal((ticket.watchers,), partial(self._is_turn_of, ticket), self._needs)
            if not await wait(goal if unless is None else goal | unless, deadline):
                return False
            if unless is not None and unless.reached():
                return False
        return True

    def wake(self) -> None:
        """Have the head of each line look again."""
        with self._lock:
            heads = [next(iter(line)) for line in filter(None, self.lines.copy().values())]
        for ticket in heads:
            wake_all(ticket.watchers)

    def _has_place(self) -> bool:
        return self._has_places(len(self._reserved) + 1)

    def _is_turn_of(self, ticket: _Ticket) -> bool:
        with self._lock:
            line = self.lines.get(ticket.group)
            return (not line or next(iter(line)) is ticket) and self._has_place()

    def _reserve_or_line_up(self, ticket: _Ticket) -> bool:
        with self._lock:
            if self._is_turn_of(ticket):
                self._reserved.add(ticket)
                return True
            self.lines.setdefault(ticket.group, OrderedDict())[ticket] = None
            return False

    def _leave(self, ticket: _Ticket) -> None:
        with self._lock:
            self._reserved.discard(ticket)
            line = self.lines.get(ticket.group)
            if line is not None:
                line.pop(ticket, None)
                if not line:
                    del self.lines[ticket.group]
        if self.lines:
            self.wake()

    def _needs(self) -> Iterable[object]:
        with self._lock:
            # A free or reserved place is in the hands of some other submitter.
            return (ANYONE,) if self._has_places(1) else self._workers()
