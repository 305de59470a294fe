"""Lets one task of a `map` make several calls, to spread the cost of reaching a process."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from .._service.mapping import Arguments, close_all_and_wait
from .._service.streams import END, NOT_YET, Stream
from .._waiting.goals import Goal
from .._waiting.timeouts import ALREADY, Deadline
from .._waiting.waits import Wait

T = TypeVar("T")


class Chunks(Stream[list[Any]]):
    """Gathers the arguments of the calls. A live input sends what it has, so none is held back."""

    def __init__(self, arguments: Arguments, size: int) -> None:
        self._arguments = arguments
        self._size = size
        self._is_live = bool(arguments.streams)
        self._error: Exception | None = None

    async def _step(self, wait: Wait, deadline: Deadline, unless: Goal | None) -> Any:
        if self._error is not None:
            raise self._error
        chunk: list[Any] = []
        while len(chunk) < self._size:
            try:
                row = await self._arguments.next(wait, ALREADY if chunk else deadline, unless)
            except Exception as error:
                if not (chunk and self._is_live):
                    raise
                self._error = error  # The items before it come first.
                break
            if row is END or row is NOT_YET:
                return chunk or row
            chunk.append(tuple(row))
        return chunk

    def close(self) -> None:
        for stream in self._arguments.streams:
            stream.close()

    async def _close_and_wait(self, wait: Wait, leaving: BaseException | None) -> None:
        await close_all_and_wait(self._arguments.streams, wait, leaving)


def call_each(fn: Callable[..., T], chunk: list[tuple[Any, ...]]) -> list[T]:
    return [fn(*args) for args in chunk]


class Flattened(Stream[T]):
    _kind = "map"

    def __init__(self, chunks: Stream[list[T]]) -> None:
        self._chunks = chunks
        self._items: Iterator[T] = iter(())
        self._is_live = chunks._is_live

    async def _step(self, wait: Wait, deadline: Deadline, unless: Goal | None) -> Any:
        while (item := next(self._items, END)) is END:
            chunk = await self._chunks._next(wait, deadline, unless)
            if chunk is END or chunk is NOT_YET:
                return chunk
            self._items = iter(chunk)
        return item

    def close(self) -> None:
        self._items = iter(())
        self._chunks.close()

    async def _close_and_wait(self, wait: Wait, leaving: BaseException | None) -> None:
        self.close()
        await self._chunks._close_and_wait(wait, leaving)
