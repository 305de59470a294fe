"""The stream that `iterate` returns: one task puts items into a buffer, and a reader takes them."""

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
from contextvars import copy_context
from inspect import GEN_CLOSED, getgeneratorstate
from typing import Any, Generic, TypeVar

from .._errors import CancellationError, DeadlockError, Interrupted
from .._lifecycle.process import exiting
from .._lifecycle.run_state import RunState, Task, cancel_and_interrupt
from .._signals import must_finish
from .._task.context import separate
from .._waiting.flag import Flag
from .._waiting.goals import ANYONE, Goal, WaitList, wake_all
from .._waiting.loops import checkpoint, current_loop, is_trio, shield
from .._waiting.patrol import FREES_AT_ONCE, patrol
from .._waiting.threads import ThreadState, this_thread
from .._waiting.timeouts import time_left
from .._waiting.waits import BLOCKING, SUSPENDING, Wait, drive, wait_even_if_cancelled
from .stream import END, NOT_YET, Stream

T = TypeVar("T")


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
        self._producer: WaitList = {}
        self._run_state = run_state

    def pull(self, iterable: Iterable[T]) -> None:
        """Be the producer's body on a thread."""
        if this_thread() is self.starting_thread:
            raise DeadlockError(
                "this executor runs the producer of a stream on its reader's thread, where it "
                "could never be read. Use an executor that has threads, or DirectExecutor."
            )
        iterator = iter(iterable)
        try:
            self._put_all(iterator)
        finally:
            if isinstance(iterator, Generator):
                iterator.close()

    def _put_all(self, iterator: Iterator[T]) -> None:
        interrupts = self.flag.sent
        for item in iterator:
            if self._put(item) and not interrupts:
                drive(self._pause, BLOCKING)
            if interrupts:
                self.flag.check()  # Left set, it would cut the generator's clean-up short.
                return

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
                await self._pause(SUSPENDING)
            if (count := count + 1) % self.size == 0:
                await checkpoint()  # A source that never waits must not starve the loop.

    def _put(self, item: T) -> bool:
        """Hand `item` over, and tell whether the buffer is now full."""
        self.items.append(item)
        count = len(self.items)
        if count <= 1 and self.readers:  # A reader waits only if it has found the buffer empty.
            wake_all(self.readers)
        return count >= self.size

    async def _pause(self, wait: Wait) -> None:
        def must_end() -> bool:
            # The generator may have yielded inside `uninterruptible`, where the wait itself would
            # not hear that the stream has been closed.
            is_deaf = self.flag.is_deferred and self.flag.is_set()
            return self._run_state.closed or is_deaf or (wait.blocks and exiting.is_set())

        goal = Goal(
            (self._producer, self._run_state.wait_list, exiting.wait_list, self.flag.wait_list),
            lambda: not self.paused or len(self.items) <= self.size // 2 or must_end(),
            lambda: (self.reading_thread or ANYONE,),
        )
        while len(self.items) >= self.size:
            if must_end():
                raise Interrupted("the executor was shut down")
            self.paused = True
            try:
                if not FREES_AT_ONCE:  # If the stream was dropped, only its finalizer ends this.
                    patrol.collect_until_removed(self)
                await wait.until(goal)
            finally:
                patrol.remove(self)
        self.paused = False

    def take(self) -> T:
        """Return the oldest item, or `NOT_YET`."""
        try:
            item = self.items.popleft()
        except IndexError:
            return NOT_YET  # type: ignore[no-any-return]
        # Waking the producer only at half empty lets each side work through a run of items.
        if self.paused and len(self.items) <= self.size // 2:
            self._resume()
        return item

    @must_finish
    def _resume(self) -> None:
        self.paused = False
        wake_all(self._producer)


def _has_swallowed_a_cancel() -> bool:
    """Tell whether asyncio has cancelled this task, which unlike trio it does only once."""
    task = None if is_trio(current_loop()) else asyncio.current_task()
    return task is not None and task.cancelling() > 0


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
            ready = (
                task._ft_until_final() | Goal((channel.readers,), channel.items.__len__).by_chance()
            )
            if not await wait.until(ready):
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
            self.close()


class InlineStream(Stream[T]):
    """Pulls each item on the reader's own thread, and all in one context."""

    _kind = "iterate"
    _is_live = True

    def __init__(self, iterable: Iterable[T], run_state: RunState) -> None:
        self._context = copy_context()
        separate(self._context)
        self._items: Generator[T] = _pull_inline(iterable, run_state)
        #: Has one entry while a thread is inside the generator.
        self._inside: dict[None, ThreadState] = {}
        self._closed = False

    async def _step(self, wait: Wait) -> Any:
        if time_left(wait.deadline) == 0 or wait.has_given_way():
            return NOT_YET  # The next item may take any time.
        item = self._run_alone(next, self._items, END)
        if self._closed:  # Look last: a close on another thread leaves the generator to this one.
            self.close()
            return END
        if item is NOT_YET:
            raise RuntimeError(
                "another thread is reading this stream, and that of a DirectExecutor serves one "
                "at a time. To share a stream, make it with an executor that has threads."
            )
        return item

    def _run_alone(self, fn: Callable[..., Any], *args: Any) -> Any:
        """Call `fn` in the stream's context, or return `NOT_YET` if another thread is in there."""
        here = this_thread()
        if self._inside.setdefault(None, here) is not here:
            return NOT_YET
        try:
            return self._context.run(fn, *args)
        finally:
            self._inside.clear()

    def close(self) -> None:
        self._is_cut_short |= getgeneratorstate(self._items) != GEN_CLOSED
        self._closed = True
        self._run_alone(self._items.close)

    def __del__(self) -> None:
        if self._started:  # Not `close`, which needs globals that are gone late in the exit.
            self._context.run(self._items.close)


def _pull_inline(iterable: Iterable[T], run_state: RunState) -> Generator[T]:
    if run_state.closed:
        raise run_state.refusal()
    iterator = iter(iterable)
    try:
        for item in iterator:  # noqa: UP028  # `yield from` would close files and cursors too.
            yield item
    finally:
        if isinstance(iterator, Generator):
            iterator.close()
