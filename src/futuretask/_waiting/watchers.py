"""What a wait is for, and the tables through which it is woken.

Every wait in the library follows one rule. The waiter puts itself in a table, and then checks
its condition. The other side makes the condition true, and then wakes the table. Whatever the
order, one of them sees the other, so the table needs no lock: it is a dict, and setting,
popping and copying are each thread-safe.
"""

from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeAlias

from .timeouts import Deadline

Watchers: TypeAlias = dict[Any, Callable[[Any], object]]
"""Maps a token to the function that is called with it. A second call must do no harm."""

ANYONE = object()
"""Stands in `Goal.needs` for a party that we cannot see, and so never call stuck."""

_SMALL_TABLE = 8
_AMPLE_BYTES_PER_ENTRY = 512


class Goal:
    """A condition to wait for.

    `tables` are woken when `reached()` may have become true. `needs()` lists the threads and
    loops of which any one could bring that about; deadlock detection follows it.
    """

    __slots__ = ("needs", "reached", "tables")

    def __init__(
        self,
        tables: tuple[Watchers, ...],
        reached: Callable[[], object],
        needs: Callable[[], Iterable[object]],
    ) -> None:
        self.tables = tables
        self.reached = reached
        self.needs = needs

    def __or__(self, other: "Goal") -> "Goal":
        return Goal(
            self.tables + other.tables,
            lambda: self.reached() or other.reached(),
            lambda: (*self.needs(), *other.needs()),
        )


Wait: TypeAlias = Callable[[Goal, Deadline], Awaitable[bool]]
"""Waits for a goal and tells whether it was reached in time: `blocking` or `suspend`."""


def wake_all(watchers: Watchers) -> None:
    """Wake and remove every watcher."""
    woken = watchers.copy()
    for token in woken:
        # Wake before removing: if Ctrl-C lands in between, a second pass still finds the token.
        woken[token](token)
        watchers.pop(token, None)
    if len(woken) > _SMALL_TABLE:
        _shrink(watchers)


def forget(watchers: Watchers, token: object) -> None:
    """Remove a watcher that has stopped waiting."""
    if watchers.pop(token, None) is not None:
        _shrink(watchers)


def _shrink(watchers: Watchers) -> None:
    # A dict keeps its largest size until insertions have used up its spare entries, and clear()
    # could drop a waiter that arrives meanwhile. So use them up; the crowd has paid for it.
    size = watchers.__sizeof__()
    if size > (len(watchers) + _SMALL_TABLE) * _AMPLE_BYTES_PER_ENTRY:
        for _ in range(size // 16):
            watchers[ANYONE] = id
            watchers.pop(ANYONE, None)
