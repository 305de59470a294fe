"""Iterators that serve both `for` and `async for`, and `as_completed`, which is one."""

import concurrent.futures
from collections.abc import Iterable
from typing import Any, Generic, Self, TypeVar

from .._errors import WaitTimeoutError
from .._waiting.loops import checkpoint
from .._waiting.timeouts import Timeout, deadline_after
from .._waiting.waits import blocking, drive, suspend
from .._waiting.watchers import Wait
from .completions import Completions

F = TypeVar("F", bound=concurrent.futures.Future[Any])
T = TypeVar("T")

END: Any = object()


class Stream(Generic[T]):
    """Blocks under `for` and suspends under `async for`. Like a generator, it ends on an error."""

    _started = False

    async def _step(self, wait: Wait) -> T:
        """Return the next item, or `END`."""
        raise NotImplementedError

    def close(self) -> None:
        """End the iteration early."""
        raise NotImplementedError

    async def aclose(self) -> None:
        """Do the same as `close`, for `contextlib.aclosing`."""
        self.close()

    async def _next(self, wait: Wait) -> T:
        self._started = True
        try:
            if wait is suspend:  # Results that are always ready must not starve the loop.
                await checkpoint()
            return await self._step(wait)
        except BaseException as error:
            self.close()
            if isinstance(error, StopAsyncIteration):  # It would pass for the end of the items.
                raise RuntimeError("a task raised StopAsyncIteration") from error
            raise

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        item = drive(self._next(blocking))
        if item is END:
            raise StopIteration
        return item

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        item = await self._next(suspend)
        if item is END:
            raise StopAsyncIteration
        return item


class _AsCompleted(Stream[F]):
    def __init__(self, tasks: Iterable[F], timeout: Timeout) -> None:
        self._completions = Completions[F]()
        self._deadline = deadline_after(timeout)
        distinct = {id(task): task for task in tasks}.values()
        self._length = len(distinct)
        for task in distinct:
            if not isinstance(task, concurrent.futures.Future):
                raise TypeError(
                    f"as_completed takes tasks and concurrent.futures futures, not {task!r}. "
                    "Submit a callable first, or wrap a future in FutureTask.from_future."
                )
        for task in distinct:
            self._completions.add(task)

    def __len__(self) -> int:
        return self._length

    async def _step(self, wait: Wait) -> F:
        completions = self._completions
        while completions.pending:
            if (task := completions.take()) is not None:
                return task
            if not await wait(completions.until_arrival(), self._deadline):
                left = len(completions.pending)
                raise WaitTimeoutError(f"{left} (of {self._length}) futures unfinished")
        return END  # type: ignore[no-any-return]

    def close(self) -> None:
        self._completions.close()

    def __del__(self) -> None:
        self.close()


def as_completed(tasks: Iterable[F], timeout: Timeout = None) -> _AsCompleted[F]:
    """Yield each distinct task as it turns final, under `for` or `async for`.

    The iterator has a length, for progress bars. `timeout` counts from this call and ends in
    `WaitTimeoutError`. No task is ever cancelled. Stdlib futures may be mixed in.
    """
    return _AsCompleted(tasks, timeout)
