"""Tasks that end together, before the block that started them does."""

import asyncio
import threading
from collections.abc import Callable
from functools import partial
from types import TracebackType
from typing import Literal, ParamSpec, Self, TypeVar

from .._errors import CancellationError, ExecutionError, WaitTimeoutError
from .._lifecycle.run_state import RunState, Task, cancel_and_interrupt
from .._signals import finish, locked, must_finish, protect
from .._stdlib import copy_of, running_asyncio_loop
from .._task.future_task import FutureTask
from .._task.outcome import Failure
from .._waiting.goals import Goal, WaitList, wake_all
from .._waiting.starting import new_thread, start_thread
from .._waiting.timeouts import Deadline, Timeout, deadline_after, time_left, to_seconds
from .._waiting.waits import (
    BLOCKING,
    SUSPENDING,
    Wait,
    asks_to_stop,
    block,
    drive,
    wait_even_if_cancelled,
)
from .failures import distinct, origins

P = ParamSpec("P")
T = TypeVar("T")


class TaskGroup:
    """Tasks that cannot outlive a `with` or `async with` block. `executor.task_group()` makes one.

    The block ends only when every body has stopped, even if it is cancelled. The first failure, an
    exception in the block, the timeout or `cancel()` cancels the other tasks with an interrupt.

    What the block raises depends on what happened:

    - If tasks failed, one exception group. It also holds the block's own exception and the
      timeout's `WaitTimeoutError`, if any. A failure that the block raised again appears once.
    - If only the block raised, or only the timeout ran out, that exception as itself.
    - After Ctrl-C or a cancellation, that as itself. Failures of tasks are then logged.
    - Nothing after `cancel()`, a cancel of one task, or the executor's `shutdown_now`. The
      `CancellationError`s that the group causes are dropped.
    """

    def __init__(self) -> None:
        raise TypeError("a TaskGroup is made by an executor: write `executor.task_group()`")

    def _bind(
        self,
        new_task: Callable[..., Task],
        start: Callable[[Task], Task],
        run_state: RunState,
        timeout: Timeout,
    ) -> Self:
        to_seconds(timeout)
        self._new_task, self._start, self._run_state = new_task, start, run_state
        self._timeout = timeout
        self._deadline: Deadline = None
        # It orders a submit against the end of the block. Without it, the block could find no
        # task left and end just as another thread adds one, whose body would then outlive it.
        self._lock = threading.RLock()
        self._phase: Literal["new", "open", "ended"] = "new"
        #: The tasks that have not stopped.
        self._tasks: dict[int, Task] = {}
        self._failures: dict[int, Failure] = {}
        #: The tasks that the group has cancelled.
        self._cancelled_tasks: dict[int, Task] = {}
        #: The first is set as a cancel begins, and the second once it has reached every task.
        self._is_cancelled = self._cancel_is_complete = False
        self._timed_out = self._has_waited = self._has_reported = False
        self._timer: WaitList = {}
        self._token = object()
        return self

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
            for_room = SUSPENDING.or_until(task._ft_until_final())
            if not await self._run_state.submit_in_turn(for_room, start):
                raise self._refusal()
        except BaseException:
            finish(self._give_up, task)
            raise
        return task

    @must_finish
    def cancel(self) -> None:
        """Cancel every task with an interrupt, and refuse new ones. The block itself goes on."""
        # Set the mark and then list the tasks. `_add` does the reverse, so a task that we miss here
        # sees the mark and is refused.
        self._is_cancelled = True
        # Last first: a worker that an interrupt sets free then finds none of them left to start.
        for task in reversed(copy_of(self._tasks).values()):
            if not task.done():
                self._cancelled_tasks[id(task)] = task
            cancel_and_interrupt(task)
        self._cancel_is_complete = True

    def _add_and_start(self, task: Task) -> None:
        self._add(task)
        self._start(task)
        if task.cancelled() and self._is_cancelled:  # As when it was still waiting for room.
            raise self._refusal()

    def _add(self, task: Task) -> None:
        """Make `task` a member before it starts, so that no body runs unknown to the group."""
        task._ft_keep_late_failure()
        self._add_if_open(task)
        task._ft_watch(self._update)
        # `cancel` sets this mark and then goes through the tasks. We have added ours and now read
        # the mark, so one of the two cancels it. The other order could let it run unseen by both.
        if self._is_cancelled:
            raise self._refusal()

    @locked
    def _add_if_open(self, task: Task) -> None:
        if self._phase == "new":
            raise RuntimeError(
                "this task group has not been entered. Submit inside `with executor.task_group() "
                "as group:` or its `async with` form."
            )
        if self._phase == "ended":
            ended = RuntimeError("the block of this task group has ended. Make a new group.")
            raise self._refusal() if self._is_cancelled else ended
        self._tasks[id(task)] = task

    def _give_up(self, task: Task) -> None:
        task.cancel(True)
        if id(task) in self._tasks:
            task._ft_watch(self._update)

    def _refusal(self) -> CancellationError:
        error = CancellationError("the task group has been cancelled, and takes no more tasks")
        error._source = self._token
        return error

    def _update(self, task: Task) -> None:
        # Read this first. A body stores its failure and then stops. If we looked for the failure
        # first, it could do both in between, and we would drop the task with its failure unseen.
        stopped = task._ft_has_stopped()
        if (failure := task._ft_failure()) is not None:
            self._failures[id(failure)] = failure
            # A cancel that another thread has only begun will not do, unless it has got past the
            # later tasks to this one. Otherwise this worker could go on to start one of them.
            if not (self._cancel_is_complete or id(task) in self._cancelled_tasks):
                self.cancel()
        if stopped:
            self._tasks.pop(id(task), None)

    def _time_out(self) -> None:
        if not self._is_cancelled:
            self._timed_out = True
            self.cancel()

    def _is_echo(self, error: BaseException) -> bool:
        """Tell whether `error` only says that the group has cancelled something."""
        if not isinstance(error, CancellationError) or (source := error._source) is None:
            return False
        tasks = copy_of(self._cancelled_tasks).values()
        return source is self._token or any(task._ft_has_outcome(source) for task in tasks)

    def _is_echo_of_asyncio(self, error: BaseException) -> bool:
        """`wrap_future` raises asyncio's error for a cancelled task, though nobody cancels us."""
        if not isinstance(error, asyncio.CancelledError) or not running_asyncio_loop():
            return False
        caller = asyncio.current_task()
        return bool(self._cancelled_tasks and caller and not caller.cancelling())

    # Entering and leaving

    def __enter__(self) -> Self:
        self._open()
        self._deadline = deadline_after(self._timeout)
        if time_left(self._deadline) == 0:
            self._time_out()
        elif self._deadline is not None:
            # A thread keeps the time, since the block may be blocking its own thread or loop.
            timer = new_thread("TaskGroup timeout", self._keep_time, daemon=True)
            protect(partial(start_thread, timer), self._end_if_empty)
        return self

    @locked
    def _open(self) -> None:
        if self._phase != "new":
            raise RuntimeError("this task group has been entered before. Make a new one.")
        self._phase = "open"

    def _keep_time(self) -> None:
        if not block(Goal((self._timer,), lambda: self._phase == "ended"), self._deadline):
            self._time_out()

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> bool | None:
        try:
            return drive(self._exit, BLOCKING, exc_val)
        except BaseException as late:
            if not self._has_waited:  # A signal handler has raised on the way there.
                drive(self._exit, BLOCKING, late)
            raise

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> bool | None:
        return await self._exit(SUSPENDING, exc_val)

    async def _exit(self, wait: Wait, error: BaseException | None) -> bool:
        """Wait for every body, and report. Tell whether the block's `error` is to be swallowed."""
        if error is None:
            try:
                await self._join(wait)
            except BaseException as late:
                await self._exit(wait, late)  # As if the block had raised it.
                raise
            return self._raise_failures(None)
        try:
            is_echo = self._is_echo_of_asyncio(error)  # First: we are about to cancel the rest.
            await wait_even_if_cancelled(wait, lambda: self._cancel_and_join(wait), error)
            if is_echo:
                return self._raise_failures(None)
            leaves_as_itself = asks_to_stop(error) or isinstance(error, GeneratorExit)
            return not leaves_as_itself and self._raise_failures(error)
        finally:
            self.cancel()  # A coroutine that is being closed could not even begin to wait.
            for failure in self._take_failures():
                # Even one that the block has read: the group would still have raised it.
                failure.unread = not any(each is failure.error for each in origins(error))
                failure.expected |= all(map(self._is_echo, origins(failure.error)))
                failure.log("a task failed in a group whose block was stopped")

    async def _cancel_and_join(self, wait: Wait) -> None:
        self.cancel()
        await self._join(wait)

    async def _join(self, wait: Wait) -> None:
        self._has_waited = True
        # A task may add another while we wait for it, so one pass over a copy is not enough.
        while not self._end_if_empty():
            for task in copy_of(self._tasks).values():
                # One at a time, since the deadlock check can judge only a wait for one.
                deadline = None if self._is_cancelled else self._deadline
                if await wait.by(deadline).until(task._ft_until_stopped()):
                    self._update(task)
                else:
                    self._time_out()

    @locked
    @must_finish
    def _end_if_empty(self) -> bool:
        if not self._tasks:
            self._phase = "ended"
            wake_all(self._timer)
        return self._phase == "ended"

    def _take_failures(self) -> list[Failure]:
        failures = [self._failures.pop(key) for key in copy_of(self._failures)]
        # A worker that is slow in `_update` can put back one that has been reported.
        return [] if self._has_reported else failures

    def _raise_failures(self, own: BaseException | None) -> bool:
        """Raise what has gone wrong, unless that is only the block's `own` exception."""
        errors = [failure.read() for failure in self._take_failures()]
        self._has_reported = True
        # Wrappers go last, so that a failure is kept in place of one that only passes it on.
        errors.sort(key=lambda error: type(error) is ExecutionError)
        failed = distinct(errors, self._is_echo)
        errors = failed if own is None else distinct([*failed, own], self._is_echo)
        if self._timed_out and (failed or not errors):
            message = f"the task group ran past its timeout of {self._timeout}"
            errors = [*errors, WaitTimeoutError(message)]
        if failed:
            raise BaseExceptionGroup("a task group failed", errors) from None
        if errors and errors[0] is not own:
            raise errors[0] from None
        return not errors

    def __repr__(self) -> str:
        state = "cancelled" if self._is_cancelled and self._phase == "open" else self._phase
        return f"<TaskGroup at {id(self):#x}: {state}, unfinished={len(self._tasks)}>"
