"""The iterator that `map` returns."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from .._errors import WaitTimeoutError
from .._log import logger
from .._task.completions import Completions
from .._task.streams import END, Stream
from .._waiting.loops import current_loop
from .._waiting.timeouts import ALREADY, Deadline
from .._waiting.waits import blocking, drive
from .._waiting.watchers import Goal, Wait
from .roster import Task, cancel_all

if TYPE_CHECKING:
    from .service import ExecutorService

T = TypeVar("T")


class _InOrder:
    """Hands over tasks in the order in which they were added, as `Completions` does not."""

    def __init__(self) -> None:
        self.pending: deque[Task] = deque()
        self.add = self.pending.append

    def take(self) -> Task | None:
        return self.pending.popleft() if self.pending and self.pending[0].done() else None

    def until_arrival(self) -> Goal:
        return self.pending[0]._until_final()

    def close(self) -> list[Task]:
        tasks = list(self.pending)
        self.pending.clear()
        return tasks


class Mapping(Stream[T]):
    """Submits calls as far as the buffer and the queue allow, and yields their results."""

    def __init__(
        self,
        service: ExecutorService,
        fn: Callable[..., T],
        arguments: Iterator[tuple[Any, ...]],
        deadline: Deadline,
        buffersize: int | None,
        ordered: bool,
    ) -> None:
        #: Makes the next submit; `None` once the input has ended, which lets the service go.
        self._submits: Iterator[Callable[[], Task]] | None = (
            partial(service.submit, fn, *args) for args in arguments
        )
        self._service: ExecutorService | None = service
        self._held_back: Callable[[], Task] | None = None
        self._deadline = deadline
        self._buffersize = buffersize
        self._tasks = _InOrder() if ordered else Completions[Task]()
        self._input_error: Exception | None = None
        try:
            # Like the stdlib, start the work now. On a loop's thread, what does not fit must wait
            # for the iteration.
            drive(self._fill(blocking, deadline if current_loop() is None else ALREADY, False))
        except BaseException as error:
            if not isinstance(error, Exception):  # After bad input, the stdlib's calls go on too.
                self.close()
            self._end_input()
            raise

    async def _fill(self, wait: Wait, deadline: Deadline, until_result: bool) -> None:
        tasks = self._tasks
        while self._submits is not None and len(tasks.pending) != self._buffersize:
            submit = self._held_back = self._held_back or next(self._submits, None)
            if submit is None or self._service is None:
                self._end_input()
                return
            full = self._service._roster.room is not None and until_result and tasks.pending
            unless = tasks.until_arrival() if full else None
            task = await self._service._when_room(wait, submit, deadline, unless)
            if task is None:
                return
            self._held_back = None
            tasks.add(task)

    async def _refill(self, wait: Wait, deadline: Deadline) -> None:
        try:
            await self._fill(wait, deadline, True)
        except Exception as error:  # The results before it come first.
            self._input_error = error
            self._end_input()

    def _end_input(self) -> None:
        self._submits = self._service = self._held_back = None

    async def _step(self, wait: Wait) -> T:
        tasks = self._tasks
        while (task := tasks.take()) is None:
            if self._submits is not None:
                await self._refill(wait, self._deadline)
            if tasks.pending:
                if await wait(tasks.until_arrival(), self._deadline):
                    continue
            elif self._submits is None:
                if self._input_error is not None:
                    raise self._input_error
                return END  # type: ignore[no-any-return]
            raise WaitTimeoutError("map did not get the next result within its timeout")
        try:
            value: T = task.result()
        finally:
            del task  # A failure's traceback keeps this frame.
        if self._submits is not None:
            await self._refill(wait, ALREADY)  # Keep the workers busy while the caller is.
        return value

    def close(self) -> None:
        """Cancel the calls whose results have not been yielded, and submit no more."""
        self._end_input()
        self._input_error = None
        cancel_all(self._tasks.close()[::-1], True)

    def __del__(self) -> None:
        # As in the stdlib, a map that is never iterated still makes its calls.
        if self._started:
            self.close()
        elif self._held_back is not None:
            logger.error(
                "a map was dropped without being iterated, and the calls that had found no room "
                "in the queue were never made. Iterate it, or close() it."
            )
