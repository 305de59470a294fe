"""The stream that `as_completed` returns."""

import concurrent.futures
from collections.abc import Iterable
from typing import Any, TypeVar

from .._task.completions import Completions
from .._waiting.timeouts import Timeout, deadline_after
from .._waiting.waits import Wait
from .stream import END, NOT_YET, Stream

F = TypeVar("F", bound=concurrent.futures.Future[Any])


class CompletionStream(Stream[F]):
    _kind = "as_completed"
    _completions: Completions[F] | None = None

    def __init__(self, tasks: Iterable[F], timeout: Timeout) -> None:
        self._deadline = deadline_after(timeout)
        distinct = {id(task): task for task in tasks}.values()
        self._length = len(distinct)
        for task in distinct:
            if not isinstance(task, concurrent.futures.Future):
                raise TypeError(
                    f"as_completed takes tasks and concurrent.futures futures, not {task!r}. "
                    "Submit a callable first, or wrap a future in FutureTask.from_future."
                )
        self._completions = Completions()
        for task in distinct:
            self._completions.add(task)

    def __len__(self) -> int:
        return self._length

    async def _step(self, wait: Wait) -> Any:
        completions = self._completions
        while completions is not None and completions.pending:
            if (task := completions.take()) is not None:
                return task
            if not await wait.until(completions.until_arrival()):
                return NOT_YET
        return END

    def _timeout_message(self) -> str:
        assert self._completions is not None
        return f"{len(self._completions.pending)} (of {self._length}) futures unfinished"

    def close(self) -> None:
        if self._completions is not None:
            self._is_cut_short |= bool(self._completions.pending)
            self._completions.close()

    __del__ = close


def as_completed(tasks: Iterable[F], timeout: Timeout = None) -> Stream[F]:
    """Yield each distinct task as it turns final, under `for` or `async for`.

    The stream has a length, for progress bars. `timeout` counts from this call and ends in
    `WaitTimeoutError`. No task is ever cancelled. Stdlib futures may be mixed in.
    """
    return CompletionStream(tasks, timeout)
