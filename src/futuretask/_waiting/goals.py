"""What a wait is for, and the wait lists through which it is woken.

Every wait in the library follows one rule. The waiter joins a wait list, and then checks its
condition. The other side makes the condition true, and then wakes the list. Whatever the order,
one of them sees the other, so the list needs no lock: it is a dict, and setting, popping and
`copy_of` are each thread-safe.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from .._stdlib import copy_of

WaitList: TypeAlias = dict[Any, Callable[[Any], object]]
"""Maps each waiter to the function that wakes it. Waking twice must do no harm."""

ANYONE = object()
"""Stands in `Goal.needs` for a thread or loop that we cannot see, and so never call stuck."""


def wake_all(wait_list: WaitList) -> None:
    """Wake every waiter. Each one leaves the list by itself, so this is safe to repeat."""
    # A waiter that wakes or times out leaves the list at once. Without the copy, that would break
    # this loop, and those behind it would never be woken.
    for waiter, wake in copy_of(wait_list).items():
        wake(waiter)


class Goal:
    """A condition to wait for.

    The `wait_lists` are woken when `reached()` may have become true. `needs()` lists the threads
    and loops of which any one could bring that about; the deadlock check follows it.
    """

    __slots__ = ("needs", "reached", "wait_lists")

    def __init__(
        self,
        wait_lists: tuple[WaitList, ...],
        reached: Callable[[], object],
        needs: Callable[[], Iterable[object]] = lambda: (ANYONE,),
    ) -> None:
        self.wait_lists = wait_lists
        self.reached = reached
        self.needs = needs

    def by_chance(self) -> "Goal":
        """Return this goal as an alternative that the deadlock check is not to count on."""
        return Goal(self.wait_lists, self.reached, lambda: ())

    def latched(self) -> "Goal":
        """Return this goal as one that stays reached once it has been seen to be."""
        seen = False

        def reached() -> bool:
            nonlocal seen
            if self.reached():
                seen = True
            return seen

        return Goal(self.wait_lists, reached, self.needs)

    def __or__(self, other: "Goal | None") -> "Goal":
        if other is None:
            return self
        return Goal(
            self.wait_lists + other.wait_lists,
            lambda: self.reached() or other.reached(),
            lambda: (*self.needs(), *other.needs()),
        )
