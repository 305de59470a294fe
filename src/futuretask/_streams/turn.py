"""Lets one thread or coroutine at a time do a piece of work that may have to wait."""

from collections.abc import Callable

from .._waiting.goals import ANYONE, Goal, WaitList, wake_all
from .._waiting.loops import current_loop
from .._waiting.threads import this_thread
from .._waiting.waits import Wait


class Turn:
    """Unlike a lock, it is never waited for in `take`, and it can be closed.

    A holder that fails need not give it back, as long as the turn is then closed.
    """

    def __init__(self) -> None:
        self.closed = False
        #: Has one entry while it is held: the holder's thread or loop, in a list of its own.
        self._holder: dict[None, list[object]] = {}
        self._wait_list: WaitList = {}

    def take(self, wait: Wait) -> bool:
        """Tell whether the caller now holds the turn."""
        caller = [this_thread() if wait.blocks else current_loop()]
        return self._holder.setdefault(None, caller) is caller

    def give_back(self) -> None:
        # Free it and then wake. A waiter woken first would find it held, and park for good.
        del self._holder[None]
        self.wake()

    def wake(self) -> None:
        """Have the waiters look again at what the holder has done so far."""
        if self._wait_list:
            wake_all(self._wait_list)

    def close(self) -> None:
        self.closed = True
        self.wake()

    def until_free(self) -> Goal:
        return Goal(
            (self._wait_list,),
            lambda: self.closed or not self._holder,
            lambda: self._holder.get(None, (ANYONE,)),
        )

    def until(self, condition: Callable[[], object]) -> Goal:
        """Make an alternative goal that is looked at on each `wake`, `give_back` and `close`."""
        return Goal((self._wait_list,), condition).by_chance()
