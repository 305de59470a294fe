"""Lets several threads or coroutines share a stream that can serve only one read at a time."""

from typing import Any, TypeVar

from .._waiting.goals import Goal, WaitList, wake_all
from .._waiting.loops import current_loop
from .._waiting.threads import this_thread
from .._waiting.timeouts import Deadline
from .._waiting.waits import Wait, blocking, wait_unless
from .streams import END, NOT_YET, Stream

T = TypeVar("T")


class StreamWithTurns(Stream[T]):
    """A stream whose step keeps state across its waits, so that its readers must take turns."""

    def __init__(self) -> None:
        #: Has one entry during a read: the reader's thread or loop, in a list that is its own.
        self._turn: dict[None, list[object]] = {}
        self._wait_list: WaitList = {}
        self._closed = False

    async def _step_alone(self, wait: Wait, deadline: Deadline, unless: Goal | None) -> Any:
        """Do what `Stream._step` describes. No other read is under way."""
        raise NotImplementedError

    async def _step(self, wait: Wait, deadline: Deadline, unless: Goal | None) -> Any:
        reader = [this_thread() if wait is blocking else current_loop()]
        # If this is cut short, `_next` closes the stream, and then nobody waits for a turn.
        while not self._closed:
            if self._turn.setdefault(None, reader) is reader:
                item = await self._step_alone(wait, deadline, unless)
                del self._turn[None]
                if self._wait_list:
                    wake_all(self._wait_list)
                return item
            if not await wait_unless(wait, self._until_turn(), deadline, unless):
                return NOT_YET
        return END

    def _until_turn(self) -> Goal:
        return Goal(
            (self._wait_list,),
            lambda: self._closed or not self._turn,
            lambda: self._turn.get(None, ()),
        )

    def _until_closed(self) -> Goal:
        return Goal((self._wait_list,), lambda: self._closed).by_chance()

    def _end_reads(self) -> None:
        """Call this from `close`, once `_is_cut_short` has its last value."""
        self._closed = True
        wake_all(self._wait_list)
