"""The buffer of `iterate`, and the producer that fills it."""

import asyncio
from collections import deque
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Callable,
    Generator,
    Iterable,
    Iterator,
)
from typing import Any, Generic, TypeVar

from .._errors import DeadlockError, Interrupted
from .._lifecycle.process import exiting
from .._lifecycle.run_state import RunState
from .._signals import must_finish
from .._waiting.flag import Flag
from .._waiting.goals import ANYONE, Goal, WaitList, wake_all
from .._waiting.loops import checkpoint, current_loop, is_trio, shield
from .._waiting.patrol import FREES_AT_ONCE, patrol
from .._waiting.threads import ThreadState, this_thread
from .._waiting.timeouts import deadline_after
from .._waiting.waits import (
    block,
    suspend,
)
from .stream import END, NOT_YET

T = TypeVar("T")

#: How long a producer may hold its worker for a reader before the pool counts it as stalled.
_STALL_SECONDS = 5.0


class Channel(Generic[T]):
    """The buffer, and the producer's side of it.

    The producer holds this and not the stream, so that a stream can be dropped while it runs.
    """

    #: The producer's. Any interrupt ends the stream, even one that the source has swallowed.
    flag: Flag

    def __init__(self, size: int, run_state: RunState) -> None:
        self.items: deque[T] = deque()
        self.size = size
        #: Whether the producer waits for the reader, who then clears this and wakes it.
        self.paused = False
        self.readers: WaitList = {}
        #: The thread that last read under `for`, on which a paused producer depends.
        self.reading_thread: ThreadState | None = None
        #: The thread that is submitting the producer just now.
        self.starting_thread: ThreadState | None = None
        #: Whether the stream's finalizer has closed it.
        self.was_dropped = False
        self._producer: WaitList = {}
        self._run_state = run_state

    def pull(self, iterable: Iterable[T]) -> None:
        """Be the body of a pinned producer."""
        iterator = self.open(iterable)
        try:
            self._fill_to_the_end(iterator)
        finally:
            patrol.remove(self)  # An interrupt may have ended a pause.
            close_if_generator(iterator)

    def open(self, iterable: Iterable[T]) -> Iterator[T]:
        if this_thread() is self.starting_thread:
            raise DeadlockError(
                "this executor runs the producer of a stream on its reader's thread, where it "
                "could never be read. Use an executor that has threads, or DirectExecutor."
            )
        return iter(iterable)

    def fill(
        self, iterator: Iterator[T], should_give_way: Callable[[], object] | None = None
    ) -> bool:
        """Put items until the buffer is full or we should give way. Tell whether more may come."""
        interrupts = self.flag.sent
        if not interrupts:
            for item in iterator:
                if self._put(item) or interrupts or (should_give_way and should_give_way()):
                    break
            else:
                return False
        if interrupts:
            self.flag.take()  # Left set, it would cut the generator's clean-up short.
            raise Interrupted("the stream was closed")
        return True

    def _fill_to_the_end(self, iterator: Iterator[T]) -> None:
        room = self.until_pause_is_over()
        while self.fill(iterator):
            while self.needs_a_pause():
                self._pause(room)

    def _pause(self, room: Goal) -> None:
        if not FREES_AT_ONCE:  # If the stream was dropped, only its finalizer ends this.
            patrol.collect_until_removed(self)
        if not block(room, deadline_after(_STALL_SECONDS), will_wait_on=True):
            self._run_state.note_stall()
            try:
                block(room, None)
            finally:
                self._run_state.end_stall()
        if not FREES_AT_ONCE:
            patrol.remove(self)

    async def pull_async(self, iterable: AsyncIterable[T]) -> None:
        """Be the producer's body on a loop."""
        iterator = aiter(iterable)
        # Scopes must nest, so the shield for the clean-up stands outside the generator's own.
        scope: Any = shield()
        scope.shield = False
        with scope:
            try:
                await self._put_all_async(iterator)
            finally:
                if isinstance(iterator, AsyncGenerator):
                    scope.shield = True
                    await iterator.aclose()

    async def _put_all_async(self, iterator: AsyncIterator[T]) -> None:
        count = 0
        while (item := await anext(iterator, END)) is not END:
            if self.flag.sent and _has_swallowed_a_cancel():
                return
            if self._put(item):
                await self._wait_for_room_async()
            if (count := count + 1) % self.size == 0:
                await checkpoint()  # A source that never waits must not starve the loop.

    def _put(self, item: T) -> bool:
        """Hand `item` over, and tell whether the buffer is now full."""
        self.items.append(item)
        # Count after the append. A count from before it could include an item that the reader has
        # since taken, and we would not wake a reader that now waits on an empty buffer.
        count = len(self.items)
        # A reader waits only if it has joined the list and then found the buffer empty. So if the
        # buffer held an item before this one, a reader that waits has been woken for that.
        if count <= 1 and self.readers:
            wake_all(self.readers)
        return count >= self.size

    async def _wait_for_room_async(self) -> None:
        while self.needs_a_pause(on_loop=True):
            try:
                if not FREES_AT_ONCE:
                    patrol.collect_until_removed(self)
                await suspend(self.until_pause_is_over(on_loop=True), None)
            finally:
                patrol.remove(self)

    def needs_a_pause(self, *, on_loop: bool = False) -> bool:
        """Tell whether the producer must wait for room. Raise `Interrupted` if it may not."""
        if len(self.items) < self.size or (self.flag.sent and not on_loop):
            self.paused = False
        elif self._is_shut_down(on_loop):
            raise Interrupted("the executor was shut down")
        else:
            self.paused = True
        return self.paused

    def until_pause_is_over(self, *, on_loop: bool = False) -> Goal:
        def is_over() -> object:
            # The reader takes an item and then reads `paused`. We have set it and now count the
            # items, so either it wakes us or we see the room.
            has_room = not self.paused or len(self.items) <= self.size // 2
            # The wait itself would not hear an interrupt if the generator has yielded inside
            # `uninterruptible`, and then the stream could never be closed.
            return has_room or self._is_shut_down(on_loop) or (self.flag.sent and not on_loop)

        return Goal(
            (self._producer, self._run_state.close_list, exiting.wait_list, self.flag.wait_list),
            is_over,
            lambda: (self.reading_thread or ANYONE,),
        )

    def _is_shut_down(self, on_loop: bool) -> bool:
        return self._run_state.closed or (not on_loop and exiting.is_set())

    def take(self) -> T:
        """Return the oldest item, or `NOT_YET`."""
        try:
            item = self.items.popleft()
        except IndexError:
            if self.paused:  # Ctrl-C may have cut the last take short of waking the producer.
                self._resume()
            return NOT_YET  # type: ignore[no-any-return]
        # Waking the producer only at half empty lets each side work through a run of items.
        if self.paused and len(self.items) <= self.size // 2:
            self._resume()
        return item

    @must_finish
    def _resume(self) -> None:
        self.paused = False
        wake_all(self._producer)


def close_if_generator(iterator: object) -> None:
    """Run a generator's clean-up. A file or a cursor is left open, since it is the caller's."""
    if isinstance(iterator, Generator):
        iterator.close()


def _has_swallowed_a_cancel() -> bool:
    """Tell whether asyncio has cancelled this task, which unlike trio it does only once."""
    task = None if is_trio(current_loop()) else asyncio.current_task()
    return task is not None and task.cancelling() > 0
