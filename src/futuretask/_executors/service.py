"""What every executor offers, built on `execute`."""

import concurrent.futures
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from types import TracebackType
from typing import Any, ParamSpec, Self, TypeVar, overload

from .._callables import require_sync_callable
from .._errors import ExecutionError, Interrupted
from .._task.future_task import FutureTask, run_then_return
from .._task.streams import Stream
from .._waiting.loops import cancellation_errors, current_loop
from .._waiting.timeouts import Deadline, Timeout, deadline_after
from .._waiting.waits import block, blocking, drive, suspend
from .._waiting.watchers import Goal, Wait
from . import batches
from .mapping import Mapping
from .roster import Roster, Task
from .tracker import Tracker

P = ParamSpec("P")
T = TypeVar("T")


class ExecutorService(concurrent.futures.Executor, ABC):
    """The base of all executors. A subclass writes `execute`, and gets the rest.

    The lifecycle of such a subclass covers the tasks that came through this class's methods.
    """

    _roster: Roster
    #: If so, `execute` itself enters each task in the roster.
    _execute_keeps_roster = False

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._roster = Tracker()  # Here, since a subclass need not call `__init__`.
        return self

    @abstractmethod
    def execute(self, command: Callable[[], object]) -> None:
        """Call `command` at some time, on some thread, or raise `RejectedExecutionError`."""

    # Submitting

    def new_task_for(
        self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]:
        """Make the task for a call. Override this to use a subclass of `FutureTask`."""
        return FutureTask(fn, *args, **kwargs)

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> FutureTask[T]:
        """Have `fn(*args, **kwargs)` run, and return its task."""
        task: FutureTask[T]
        if type(self).new_task_for is _DEFAULT_FACTORY:
            # The same task, without packing and unpacking the arguments twice more.
            task = _allocate(FutureTask)
            task._bind(fn, args, kwargs)
        else:
            task = self.new_task_for(fn, *args, **kwargs)
        return self._start(task)

    @overload
    def submit_runnable(self, fn: Callable[[], object]) -> FutureTask[None]: ...
    @overload
    def submit_runnable(self, fn: Callable[[], object], result: T) -> FutureTask[T]: ...
    def submit_runnable(self, fn: Callable[[], object], result: Any = None) -> FutureTask[Any]:
        """Have `fn()` run, and return a task that ignores its value and yields `result`."""
        return self.submit(self._runnable(fn, result))

    def _runnable(self, fn: Callable[[], object], result: object) -> Callable[[], object]:
        require_sync_callable(fn)
        return partial(run_then_return, fn, result)

    async def submit_async(
        self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]:
        """Wait for room in the queue, then do as `submit` does."""
        task = await self._when_room(suspend, partial(self.submit, fn, *args, **kwargs), None)
        assert task is not None
        return task

    async def run(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Wait for room, then for the value of the call. A failure is raised as itself.

        If the caller is cancelled, so is the task, with an interrupt, and this returns at once.
        """
        if self._roster.room is None:
            task = self.submit(fn, *args, **kwargs)
        else:
            task = await self.submit_async(fn, *args, **kwargs)
        try:
            try:
                return await task.get_async()
            except ExecutionError:
                pass  # Raising in here would make this the failure's __context__.
            return task.result()
        except BaseException:
            task.cancel(True)
            raise
        finally:
            del task  # A failure's traceback keeps this frame.

    def _start(self, task: FutureTask[T]) -> FutureTask[T]:
        if self._execute_keeps_roster:
            self.execute(task)
        else:
            assert isinstance(self._roster, Tracker)
            self._roster.accept(task, self.execute, queued=True)
        return task

    async def _when_room(
        self, wait: Wait, submit: Callable[[], Task], deadline: Deadline, unless: Goal | None = None
    ) -> Task | None:
        """Call `submit` once the queue has room. Give `None` at the deadline, or on `unless`."""
        room = self._roster.room
        return submit() if room is None else await room.enter(wait, submit, deadline, unless)

    # Batches

    def invoke_all(self, fns: Iterable[Callable[[], Any]], timeout: Timeout = None) -> Any:
        """Run every callable, and return their tasks in order, all done, failures inside.

        Tasks that are unfinished at the timeout are cancelled with an interrupt. Blocks on a
        plain thread, and returns a coroutine on a loop's thread.
        """
        if current_loop() is None:
            return self.invoke_all_sync(fns, timeout)
        return self.invoke_all_async(fns, timeout)

    def invoke_all_sync(
        self, fns: Iterable[Callable[[], T]], timeout: Timeout = None
    ) -> list[FutureTask[T]]:
        """Do as `invoke_all` does, but always block."""
        return drive(batches.invoke_all(self, blocking, fns, timeout))

    async def invoke_all_async(
        self, fns: Iterable[Callable[[], T]], timeout: Timeout = None
    ) -> list[FutureTask[T]]:
        """Do as `invoke_all` does, but always as a coroutine."""
        return await batches.invoke_all(self, suspend, fns, timeout)

    def invoke_any(self, fns: Iterable[Callable[[], Any]], timeout: Timeout = None) -> Any:
        """Return the value of the first callable to succeed, and cancel the rest with an interrupt.

        If none succeeds, raises `ExecutionError` from a group of all the failures. Blocks on a
        plain thread, and returns a coroutine on a loop's thread.
        """
        if current_loop() is None:
            return self.invoke_any_sync(fns, timeout)
        return self.invoke_any_async(fns, timeout)

    def invoke_any_sync(self, fns: Iterable[Callable[[], T]], timeout: Timeout = None) -> T:
        """Do as `invoke_any` does, but always block."""
        return drive(batches.invoke_any(self, blocking, fns, timeout))

    async def invoke_any_async(self, fns: Iterable[Callable[[], T]], timeout: Timeout = None) -> T:
        """Do as `invoke_any` does, but always as a coroutine."""
        return await batches.invoke_any(self, suspend, fns, timeout)

    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]:
        """Call `fn` on each set of items, and yield the results under `for` or `async for`.

        `timeout` counts from this call. `buffersize` limits the calls whose results have not
        been yielded, so that the input may be endless. With `ordered=False`, results come as they
        are ready. `chunksize` matters only across processes. A failure is raised as itself; that,
        a timeout or `close()` cancels the remaining calls with an interrupt.
        """
        if buffersize is not None:
            if not isinstance(buffersize, int):
                raise TypeError("buffersize must be an integer or None")
            if buffersize < 1:
                raise ValueError("buffersize must be None or > 0")
        arguments = zip(*iterables, strict=False)
        return Mapping(self, fn, arguments, deadline_after(timeout), buffersize, ordered)

    # Lifecycle

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Accept no more tasks, and unless `wait` is false, block until the rest have stopped.

        `cancel_futures` cancels those that have not started.
        """
        roster = self._roster
        if roster.closed and sys.is_finalizing():
            return  # From a late `__del__`: daemon workers are frozen, and would never end.
        roster.close()
        if cancel_futures:
            roster.stop(cancel=True, interrupt=False)
        if wait:
            self.await_termination_sync()

    def shutdown_now(self, *, cancel_queued: bool = True) -> list[FutureTask[Any]]:
        """Accept no more tasks, interrupt those that run, and return the others in order.

        They are cancelled, or with `cancel_queued=False` still `NEW`, for the caller to `execute`
        elsewhere. Never blocks.
        """
        self._roster.close()
        return self._roster.stop(cancel=cancel_queued, interrupt=True)

    def is_shutdown(self) -> bool:
        """Tell whether new tasks are refused."""
        return self._roster.closed

    def is_terminated(self) -> bool:
        """Tell whether the executor is shut down and every body has left."""
        return self._roster.is_terminated()

    def await_termination(self, timeout: Timeout = None) -> Any:
        """Wait until the executor is terminated, and give `False` if `timeout` runs out first.

        Blocks on a plain thread, and returns a coroutine on a loop's thread.
        """
        if current_loop() is None:
            return self.await_termination_sync(timeout)
        return self.await_termination_async(timeout)

    def await_termination_sync(self, timeout: Timeout = None) -> bool:
        """Do as `await_termination` does, but always block."""
        roster = self._roster
        deadline = deadline_after(timeout)
        if deadline is not None:
            return block(roster.until_terminated(), deadline)
        roster.prepare_to_block()
        block(roster.until_terminated(), None)
        roster.join_threads()
        return True

    async def await_termination_async(self, timeout: Timeout = None) -> bool:
        """Do as `await_termination` does, but always as a coroutine."""
        return await suspend(self._roster.until_terminated(), deadline_after(timeout))

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        """Shut down and wait. On Ctrl-C, an interrupt or a cancellation, `shutdown_now` instead."""
        drive(self._exit(blocking, exc_val))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        """Do as `__exit__` does, without blocking the loop."""
        await self._exit(suspend, exc_val)

    async def _exit(self, wait: Wait, error: BaseException | None) -> None:
        try:
            if _asks_to_stop(error):
                self.shutdown_now()
                self.shutdown(wait=False)  # A subclass may stop threads of its own there.
            elif wait is blocking:
                self.shutdown(wait=True)
            else:
                self.shutdown(wait=False)
                self._roster.close()  # A subclass's shutdown may not have called ours.
                await self.await_termination_async()
        except BaseException as late_error:
            if _asks_to_stop(late_error):
                self.shutdown_now()
            raise


_DEFAULT_FACTORY = ExecutorService.new_task_for
_allocate = object.__new__


def _asks_to_stop(error: BaseException | None) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return any(map(_asks_to_stop, error.exceptions))
    return isinstance(error, (KeyboardInterrupt, Interrupted, *cancellation_errors()))
