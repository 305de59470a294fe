"""Lets one task of a `map` make several calls, to spread the cost of reaching a process."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from .._task.streams import END, Stream
from .._waiting.watchers import Wait

T = TypeVar("T")


def in_chunks(iterables: Iterable[Iterable[Any]], size: int) -> Iterator[list[tuple[Any, ...]]]:
    calls = zip(*iterables, strict=False)
    return iter(lambda: list(itertools.islice(calls, size)), [])


def call_each(fn: Callable[..., T], chunk: list[tuple[Any, ...]]) -> list[T]:
    return [fn(*args) for args in chunk]


class Flattened(Stream[T]):
    def __init__(self, chunks: Stream[list[T]]) -> None:
        self._chunks = chunks
        self._items: Iterator[T] = iter(())

    async def _step(self, wait: Wait) -> T:
        while (item := next(self._items, END)) is END:
            if (chunk := await self._chunks._next(wait)) is END:
                break
            self._items = iter(chunk)
        return item

    def close(self) -> None:
        self._items = iter(())
        self._chunks.close()
