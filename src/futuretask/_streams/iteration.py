"""The stream that `iterate` returns. It takes the items that a producer puts into a `Channel`."""

from collections.abc import (
    Callable,
)
from typing import Any, TypeVar

from .._errors import CancellationError
from .._lifecycle.run_state import RunState, Task, cancel_and_interrupt
from .._signals import must_finish
from .._waiting.goals import Goal
from .._waiting.threads import ThreadState, this_thread
from .._waiting.waits import SUSPENDING, Wait, wait_even_if_cancelled
from .channel import Channel
from .stream import END, NOT_YET, Stream

T = TypeVar("T")


class ProducedStream(Stream[T]):
    """The reader's side."""

    _kind = "iterate"
    _is_live = True
    _is_whole = False
    _closed = True  # Until it is fully made.

    def __init__(
        self, channel: Channel[T], task: Task, start: Callable[[Task], Task], run_state: RunState
    ) -> None:
        channel.flag = task._ft_get_flag()
        self._channel = channel
        self._task = task
        #: This also keeps the executor alive, which might shut down if it were dropped.
        self._start = start
        #: Whoever pops the task from here submits it.
        self._unsent = [task]
        self._run_state = run_state
        has_items = Goal((channel.readers,), channel.items.__len__).by_chance()
        self._until_ready = task._ft_until_final() | has_items
        self._items_until_checkpoint = 0
        self._closed = False

    async def _step(self, wait: Wait) -> Any:
        channel, task = self._channel, self._task
        if self._unsent and not self._closed:
            for_room = wait.or_until(task._ft_until_final().by_chance())
            sent = await self._run_state.submit_in_turn(for_room, self._send)
            if sent is None and not task.done():
                return NOT_YET
        while not self._closed:
            # Read this first. If we found the buffer empty and then the task done, the producer
            # could have put its last items in between, and they would be lost.
            ended = task.done()
            if (item := channel.take()) is not NOT_YET:
                return item
            if ended:
                self._end()
                break
            if not await wait.until(self._until_ready):
                return NOT_YET
        return END

    def _send(self) -> Task:
        try:
            task = self._unsent.pop()
        except IndexError:
            return self._task  # Another reader was first.
        self._channel.starting_thread = this_thread()
        try:
            return self._start(task)
        finally:
            self._channel.starting_thread = None

    def _end(self) -> None:
        """Raise what has ended the producer, unless that was the end of its iterable."""
        if self._closed:
            return
        if not self._task.cancelled():
            self._task.result()
        # A source that has seen an interrupt may have returned early, as if at its end.
        if self._task.cancelled() or self._channel.flag.sent:
            raise CancellationError(
                "the stream was cut short: its producer was interrupted, or found the buffer full "
                "after the executor's shutdown. Read a stream before you shut its executor down."
            )
        self._is_whole = True
        self.close()

    def _set_reader(self, thread: ThreadState | None) -> None:
        channel = self._channel
        earlier, channel.reading_thread = channel.reading_thread, thread
        if earlier is not None:
            earlier.streams.pop(id(channel), None)
        if thread is not None:
            thread.streams[id(channel)] = None
            if self._closed:  # Look last: the close may have come from another thread.
                thread.streams.pop(id(channel), None)

    def __next__(self) -> T:
        channel = self._channel
        if channel.reading_thread is this_thread() and not self._closed:
            if (item := channel.take()) is not NOT_YET:
                return item
        return super().__next__()

    async def __anext__(self) -> T:
        self._items_until_checkpoint -= 1
        if self._items_until_checkpoint <= 0:
            self._items_until_checkpoint = self._channel.size
            self._set_reader(None)
            await self._checkpoint()
        elif not self._closed and (item := self._channel.take()) is not NOT_YET:
            return item
        if (item := await self._next(SUSPENDING)) is END:
            raise StopAsyncIteration
        return item

    @must_finish
    def close(self) -> None:
        self._is_cut_short = not self._is_whole
        # Readers go by this mark, not by an empty buffer: a producer that is in the middle of a put
        # can still add an item after the `clear` below.
        self._closed = True
        self._set_reader(None)
        cancel_and_interrupt(self._task)
        self._channel.items.clear()

    async def _close_and_wait(self, wait: Wait, leaving: BaseException | None) -> None:
        async def end() -> None:
            self.close()
            await wait.until(self._task._ft_until_stopped())

        try:
            await wait_even_if_cancelled(wait, end, leaving)
        finally:
            self.close()  # A coroutine that is being closed could not even begin to wait.

    def __del__(self) -> None:
        if not self._closed:
            self._channel.was_dropped = True
            self.close()
