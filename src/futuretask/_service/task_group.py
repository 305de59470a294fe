"""Tasks that end together, before the block that started them does."""

import threading
from collections.abc import Callable
from functools import partial
from types import TracebackType
from typing import Literal, ParamSpec, Self, TypeVar

from .._errors import CancellationError, ExecutionError, WaitTimeoutError
from .._signals import locked, must_finish, off_main_thread, protect
from .._task.future_task import FutureTask
from .._task.outcome import Failure
from .._waiting.goals import Goal, WaitList, wake_all
from .._waiting.timeouts import Deadline, Timeout, deadline_after, time_left, to_seconds
from .._waiting.waits import (
    Wait,
    asks_to_stop,
    block,
    blocking,
    drive,
    suspend,
    wait_even_if_cancelled,
)
from .run_state import RunState, Task, new_thread

P = ParamSpec("P")
T = TypeVar("T")


class TaskGroup:
    """Tasks that cannot outlive a `with` or `async with` block. `executor.task_group()` makes one.

    The block ends only when every body has left, even if it is cancelled. The first failure, an
    exception in the block, the timeout or `cancel()` cancels the other tasks with an interrupt.
    Failures leave the block as one exception group.
    """

    def __init__(
        self,
        new_task: Callable[..., Task],
        start: Callable[[Task], Task],
        run_state: RunState,
        timeout: Timeout,
    ) -> None:
        to_seconds(timeout)
        self._new_task, self._start, self._run_state = new_task, start, run_state
        self._timeout = timeout
        self._deadline: Deadline = None
        # It orders a submit against the end of the block.
        self._lock = threading.RLock()
        self._phase: Literal["new", "open", "ended"] = "new"
        #: The tasks that have not stopped.
        self._tasks: dict[int, Task] = {}
        self._failures: dict[int, Failure] = {}
        #: The tasks that the group has cancelled.
        self._cancelled: dict[int, Task] = {}
        #: Under "reason", what first cancelled the group: "timeout" or "other".
        self._cancellation: dict[str, str] = {}
        self._timer: WaitList = {}

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> FutureTask[T]:
        """Do as the executor's `submit` does, for a task of this group.

        Any thread may call this, the group's own tasks too, until the block has ended. Once the
        group is cancelled, it raises `CancellationError`.
        """
        task = self._new_task(fn, args, kwargs)
        protect(self._add_and_start, self._give_up, task)
        return task

    async def submit_async(
        self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]:
        """Wait for room in the queue, then do as `submit` does."""
        task = self._new_task(fn, args, kwargs)
        try:
            self._add(task)
            start = partial(self._start, task)
            if not await self._run_state.submit_in_turn(suspend, start, None, task._until_final()):
                raise self._refusal()
        except BaseException:
            must_finish(self._give_up, task)
            raise
        return task

    def cancel(self) -> None:
        """Cancel every task with an interrupt, and refuse new ones. The block itself goes on."""
        must_finish(self._cancel, "other")

    def _add_and_start(self, task: Task) -> None:
        self._add(task)
        self._start(task)
        if task.cancelled() and self._cancellation:  # As when it was still waiting for room.
            raise self._refusal()

    def _add(self, task: Task) -> None:
        """Make `task` a member before it starts, so that no body runs unknown to the group."""
        task._keep_late_failure()
        locked(self._lock, self._add_if_open, task)
        task._watch(self._update)
        if self._cancellation:  # After the task is in: a later cancel will see it.
            raise self._refusal()

    def _add_if_open(self, task: Task) -> None:
        if self._phase == "new":
            raise RuntimeError(
                "this task group has not been entered. Submit inside `with executor.task_group() "
                "as group:` or its `async with` form."
            )
        if self._phase == "ended":
            raise self._refusal() if self._cancellation else _ended()
        self._tasks[id(task)] = task

    def _give_up(self, task: Task) -> None:
        task.cancel(True)
        if id(task) in self._tasks:
            task._watch(self._update)

    def _refusal(self) -> CancellationError:
        error = CancellationError("the task group has been cancelled, and takes no more tasks")
        error._source = id(self)
        return error

    def _update(self, task: Task) -> None:
        stopped = task._has_stopped()  # Read first: a late failure is in by then.
        if (failure := task._failure()) is not None:
            self._failures[id(failure)] = failure
            if not task.cancelled() or not self._is_echo(failure.error):
                self._cancel("other")
        if stopped:
            self._tasks.pop(id(task), None)

    def _cancel(self, reason: str) -> None:
        self._cancellation.setdefault("reason", reason)
        # Last first: a worker that an interrupt sets free then finds none of them left to start.
        for task in reversed(self._tasks.copy().values()):
            if not task.done():
                self._cancelled[id(task)] = task
                task.cancel(True)

    def _is_echo(self, error: BaseException) -> bool:
        """Tell whether `error` only says that the group has cancelled something."""
        while type(error) is ExecutionError and error.__cause__ is not None:
            error = error.__cause__
        source = error._source if isinstance(error, CancellationError) else None
        return source == id(self) or source in self._cancelled

    # Entering and leaving

    def __enter__(self) -> Self:
        locked(self._lock, self._open)
        self._deadline = deadline_after(self._timeout)
        if time_left(self._deadline) == 0:
            self._cancel("timeout")
        elif self._deadline is not None:
            # A thread keeps the time, since the block may be blocking its own thread or loop.
            timer = new_thread("TaskGroup timeout", self._keep_time, daemon=True)
            protect(partial(off_main_thread, timer.start), self._end_if_empty)
        return self

    def _open(self) -> None:
        if self._phase != "new":
            raise RuntimeError("this task group has been entered before. Make a new one.")
        self._phase = "open"

    def _keep_time(self) -> None:
        if not block(Goal((self._timer,), lambda: self._phase == "ended"), self._deadline):
            self._cancel("timeout")

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> bool:
        try:
            return drive(self._exit(blocking, exc_val))
        except BaseException as error:
            if self._phase == "open" and error is not self._gave_up_on:
                # A signal handler has raised outside the wait.
                drive(self._exit(blocking, error))
            raise

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> bool:
        return await self._exit(suspend, exc_val)

    _gave_up_on: BaseException | None = None

    async def _exit(self, wait: Wait, error: BaseException | None) -> bool:
        attempts = 0

        async def finish() -> None:
            nonlocal attempts
            attempts += 1
            if error is not None or attempts > 1:  # Something has cut the first attempt short.
                self.cancel()
            await self._join(wait)

        try:
            if error is not None:
                self.cancel()
            await wait_even_if_cancelled(wait, finish, error)
        except BaseException as late:
            self.cancel()
            self._gave_up_on = late if attempts > 1 or asks_to_stop(error) else None
            if self._phase == "open" or asks_to_stop(late):
                self._log_failures()
                raise
            self._raise_failures([late] if error is None else [error, late])
            raise
        if asks_to_stop(error) or isinstance(error, GeneratorExit):
            self._log_failures()
            return False
        return self._raise_failures([] if error is None else [error])

    async def _join(self, wait: Wait) -> None:
        while not self._end_if_empty():
            for task in self._tasks.copy().values():
                # One at a time, since the deadlock check can judge only a wait for one.
                deadline = None if self._cancellation else self._deadline
                if await wait(task._until_stopped(), deadline):
                    self._update(task)
                else:
                    self._cancel("timeout")

    def _end_if_empty(self) -> bool:
        def end() -> None:
            if not self._tasks:
                self._phase = "ended"

        locked(self._lock, end)
        if self._phase == "ended":
            wake_all(self._timer)
        return self._phase == "ended"

    def _log_failures(self) -> None:
        for failure in self._failures.copy().values():
            failure.expected |= self._is_echo(failure.error)
            failure.log("a task of a group failed, and the block was stopped before it could tell")
        self._failures.clear()

    def _raise_failures(self, own: list[BaseException]) -> bool:
        """Raise what has gone wrong. Tell whether the block's exception is to be swallowed."""
        errors = [failure.read() for failure in self._failures.copy().values()]
        self._failures.clear()
        seen: dict[int, BaseException] = {}

        def is_repeat(error: BaseException) -> bool:
            if type(error) is ExecutionError and error.__cause__ is not None:
                return id(error) in seen or is_repeat(error.__cause__)
            return id(error) in seen or self._is_echo(error)

        def add(error: BaseException) -> None:
            if isinstance(error, BaseExceptionGroup) and id(error) not in seen:
                if error.subgroup(is_repeat) is not None:
                    if (rest := error.split(is_repeat)[1]) is not None:
                        seen[id(rest)] = rest
                    return
            if not is_repeat(error):
                seen[id(error)] = error

        # Wrappers come last, so that a failure is kept in place of one that only passes it on.
        for error in sorted(errors, key=lambda error: type(error) is ExecutionError):
            add(error)
        any_task_failed = bool(seen)
        for error in own:
            add(error)
        errors = list(seen.values())
        timed_out = self._cancellation.get("reason") == "timeout"
        if timed_out and (any_task_failed or not errors):
            errors.append(
                WaitTimeoutError(f"the task group ran past its timeout of {self._timeout}")
            )
        if any_task_failed or len(errors) > 1:
            raise BaseExceptionGroup("a task group failed", errors) from None
        if errors and not any(errors[0] is error for error in own):
            raise errors[0] from None
        return bool(own) and not errors

    def __repr__(self) -> str:
        state = "cancelled" if self._cancellation and self._phase == "open" else self._phase
        return f"<TaskGroup at {id(self):#x}: {state}, unfinished={len(self._tasks)}>"


def _ended() -> RuntimeError:
    return RuntimeError("the block of this task group has ended. Make a new group.")
