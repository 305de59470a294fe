"""Lets one task of a `map` make several calls, to spread the cost of reaching a process."""

from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from .._log import log_unread
from .._waiting.threads import ThreadState
from .._waiting.timeouts import ALREADY
from .._waiting.waits import Wait
from .mapping import UNREAD_INPUT_ERROR, Arguments, close_all_and_wait
from .stream import END, NOT_YET, Stream
from .turn import Turn

T = TypeVar("T")


class Chunks(Stream[list[Any]]):
    """Gathers the arguments of the calls. A live input sends what it has, so none is held back."""

    def __init__(self, arguments: Arguments, size: int) -> None:
        self._arguments = arguments
        self._size = size
        self._is_live = bool(arguments.streams)
        self._error: Exception | None = None

    async def _step(self, wait: Wait) -> Any:
        if self._error is not None:
            try:
                raise self._error
            finally:
                self._error = None
        chunk: list[Any] = []
        while len(chunk) < self._size:
            try:
                row = await self._arguments.next(wait.by(ALREADY) if chunk else wait)
            except Exception as error:
                if not (chunk and self._is_live):
                    raise
                self._error = error  # The items before it come first.
                break
            if row is END or row is NOT_YET:
                return chunk or row
            chunk.append(tuple(row))
        return chunk

    def _set_reader(self, thread: ThreadState | None) -> None:
        for stream in self._arguments.streams:
            stream._set_reader(thread)

    def close(self) -> None:
        for stream in self._arguments.streams:
            stream.close()
        error, self._error = self._error, None
        log_unread(UNREAD_INPUT_ERROR, error)

    async def _close_and_wait(self, wait: Wait, leaving: BaseException | None) -> None:
        await close_all_and_wait(self._arguments.streams, wait, leaving)


def call_each(fn: Callable[..., T], chunk: list[tuple[Any, ...]]) -> list[T]:
    return [fn(*args) for args in chunk]


class Flattened(Stream[T]):
    _kind = "map"

    def __init__(self, chunks: Stream[list[T]]) -> None:
        self._chunks = chunks
        self._items: deque[T] = deque()
        #: Held by the reader that fetches a chunk, so that none overtakes the items of another.
        #: The timeout is left to that reader, since only it can tell whether a chunk is late.
        self._turn = Turn()
        self._is_live = chunks._is_live

    async def _step(self, wait: Wait) -> Any:
        turn = self._turn
        while not turn.closed:
            try:
                return self._items.popleft()
            except IndexError:
                pass
            if turn.take(wait):
                chunk = [] if self._items else await self._chunks._next(wait)
                if chunk is END or chunk is NOT_YET:
                    if self._chunks._is_cut_short:  # `close` may not have marked this stream yet.
                        self._is_cut_short = True
                    turn.give_back()
                    return chunk
                self._items.extend(chunk)
                turn.give_back()
            elif not await wait.until(turn.until_free()):
                return NOT_YET
        return END

    def _set_reader(self, thread: ThreadState | None) -> None:
        self._chunks._set_reader(thread)

    def close(self) -> None:
        self._chunks.close()
        self._is_cut_short |= bool(self._items) or self._chunks._is_cut_short
        self._turn.close()
        self._items.clear()

    async def _close_and_wait(self, wait: Wait, leaving: BaseException | None) -> None:
        self.close()
        await self._chunks._close_and_wait(wait, leaving)
