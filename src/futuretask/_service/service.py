"""What every executor offers, built on `execute`."""

import concurrent.futures
import inspect
import sys
from abc import ABC, abstractmethod
from collections.abc import AsyncIterable, Callable, Coroutine, Iterable
from functools import partial, wraps
from operator import methodcaller
from types import TracebackType
from typing import Any, ParamSpec, Self, TypeVar, overload

from .._arguments import true_or_false
from .._callables import Wrapper, require_sync_callable
from .._lifecycle.loop_end import call_if_a_loop_ends_on_ctrl_c
from .._lifecycle.run_state import RunState, Task
from .._lifecycle.tracker import Tracker
from .._signals import finish
from .._streams.channel import Channel
from .._streams.chunks import Chunks, Flattened, call_each
from .._streams.iteration import ProducedStream
from .._streams.mapping import Arguments, MapStream
from .._streams.relay import Relay
from .._streams.stream import Stream
from .._task.future_task import FutureTask, runnable
from .._waiting.loops import checkpoint, current_loop, is_in_a_cancelled_scope
from .._waiting.timeouts import Timeout, deadline_after
from .._waiting.waits import (
    BLOCKING,
    SUSPENDING,
    Wait,
    asks_to_stop,
    block,
    drive,
    suspend,
    wait_even_if_cancelled,
    with_remedy,
)
from . import batches
from .task_group import TaskGroup

A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")
P = ParamSpec("P")
T = TypeVar("T")


class ExecutorService(concurrent.futures.Executor, ABC):
    """The base of all executors. A subclass writes `execute`, and gets the rest.

    Its `shutdown` and `await_termination` know the tasks that came through `submit` and the other
    methods of this class, but not commands that were passed straight to `execute`.
    """

    _ft_run_state: RunState
    #: If so, `execute` itself enters each task in the run state.
    _ft_execute_tracks_tasks = False
    #: If not, the tasks that this executor makes run in the context of their thread.
    _ft_copies_context = True
    #: How `map` cancels the calls that are left when it ends early.
    _ft_cancel_rest_of_map: Callable[[Task], object] = methodcaller("cancel", True)

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._ft_run_state = Tracker()  # Here, since a subclass need not call `__init__`.
        return self

    @abstractmethod
    def execute(self, command: Callable[[], object]) -> None:
        """Call `command` at some time, on some thread, or raise `RejectedExecutionError`."""

    # Submitting

    def new_task_for(
        self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]:
        """Make the task for a call. Override this to use a subclass of `FutureTask`."""
        task = FutureTask(fn, *args, **kwargs)
        if not self._ft_copies_context:
            task._ft_drop_context()
        return task

    def _ft_new_task(self, fn: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Task:
        task = self.new_task_for(fn, *args, **kwargs)
        if not self._ft_copies_context:
            task._ft_drop_context()
        return task

    def _ft_start(self, task: FutureTask[T]) -> FutureTask[T]:
        if self._ft_execute_tracks_tasks:
            self.execute(task)
        else:
            assert isinstance(self._ft_run_state, Tracker)
            self._ft_run_state.accept(task, self.execute)
        return task

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> FutureTask[T]:
        """Have `fn(*args, **kwargs)` run, and return its task."""
        if type(self).new_task_for is not _DEFAULT_FACTORY or not self._ft_copies_context:
            return self._ft_start(self._ft_new_task(fn, args, kwargs))
        # The same, with three calls fewer.
        task: FutureTask[T] = _allocate(FutureTask)
        task._ft_bind(fn, args, kwargs)
        if self._ft_execute_tracks_tasks:
            self.execute(task)
            return task
        return self._ft_start(task)

    @overload
    def submit_runnable(self, fn: Callable[[], object]) -> FutureTask[None]: ...
    @overload
    def submit_runnable(self, fn: Callable[[], object], result: T) -> FutureTask[T]: ...
    def submit_runnable(self, fn: Callable[[], object], result: Any = None) -> FutureTask[Any]:
        """Have `fn()` run, and return a task that ignores its value and yields `result`."""
        return self.submit(self._ft_runnable(fn, result))

    def _ft_runnable(self, fn: Callable[[], object], result: object) -> Callable[[], object]:
        return runnable(fn, result)

    async def submit_async(
        self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]:
        """Wait for room in the queue, then do as `submit` does."""
        submit = partial(self.submit, fn, *args, **kwargs)
        task = await self._ft_run_state.submit_in_turn(SUSPENDING, submit)
        assert task is not None
        return task

    async def run(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Wait for room, then for the value of the call. A failure is raised as itself.

        If the caller is cancelled, so is the task, with an interrupt. The caller does not wait
        for the body to stop: see `run_and_join`.
        """
        if is_in_a_cancelled_scope():
            await checkpoint()
        if self._ft_run_state.bounded:
            task = await self.submit_async(fn, *args, **kwargs)
        else:
            task = self.submit(fn, *args, **kwargs)
        try:
            if type(task) is not FutureTask:
                return await task  # A subclass may have its own `get_async`.
            if (woken := task._ft_wake_me()) is not None:
                await woken
            return task.result()
        except BaseException:
            task.cancel(True)
            raise
        finally:
            del task  # A failure's traceback keeps this frame.

    async def run_and_join(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Do as `run` does, but never return before the body has stopped.

        If the caller is cancelled, this interrupts the body and waits for it, even if the caller
        is cancelled again.
        """
        if is_in_a_cancelled_scope():
            await checkpoint()
        task: Task | None = None
        try:
            if type(self).submit is _DEFAULT_SUBMIT:
                # Made first, so that Ctrl-C in the middle of the submit cannot lose a body.
                task = self._ft_new_task(fn, args, kwargs)
                await self._ft_run_state.submit_in_turn(SUSPENDING, partial(self._ft_start, task))
            else:
                task = await self.submit_async(fn, *args, **kwargs)
            await task.join_async()
        except BaseException as error:
            if task is not None:
                task.cancel(True)
                await wait_even_if_cancelled(SUSPENDING, task.join_async, error)
            raise
        else:
            return task.result()  # type: ignore[no-any-return]
        finally:
            del task  # A failure's traceback keeps this frame.

    def asyncify(self, fn: Callable[P, T]) -> Callable[P, Coroutine[Any, Any, T]]:
        """Make an `async def` that awaits `run(fn, ...)`, and has the name and signature of `fn`.

        It serves as a decorator, also on a method, or beneath the route decorator of FastAPI.
        """
        self._ft_require_body(fn)
        if inspect.isgeneratorfunction(fn):
            raise TypeError(
                f"{fn!r} is a generator function, whose steps would all run on the loop. Call it, "
                "and pass the result to iterate."
            )

        @wraps(fn, updated=() if isinstance(fn, type) else ("__dict__",))
        async def run(*args: P.args, **kwargs: P.kwargs) -> T:
            return await self.run(fn, *args, **kwargs)

        return run

    def _ft_require_body(self, fn: Callable[..., Any]) -> None:
        require_sync_callable(fn)

    def task_group(self, timeout: Timeout = None) -> TaskGroup:
        """Make a `TaskGroup` that runs its tasks here, and leaves this executor running.

        `timeout` counts from the entry of the group's block, and ends in `WaitTimeoutError`.
        """
        return _allocate(TaskGroup)._bind(
            self._ft_new_task, self._ft_start, self._ft_run_state, timeout
        )

    # Batches

    def invoke_all(self, fns: Iterable[Callable[[], Any]], timeout: Timeout = None) -> Any:
        """Run every callable, wait until all are final, and return their tasks in order.

        A failure is not raised, but stays in its task. Tasks that are unfinished at the timeout
        are cancelled with an interrupt. Blocks on a plain thread, and returns a coroutine on a
        loop's thread.
        """
        if current_loop() is None:
            return self.invoke_all_sync(fns, timeout)
        return with_remedy(self.invoke_all_async(fns, timeout), "invoke_all")

    def invoke_all_sync(
        self, fns: Iterable[Callable[[], T]], timeout: Timeout = None
    ) -> list[FutureTask[T]]:
        """Do as `invoke_all` does, but always block."""
        return drive(batches.invoke_all, *self.__batch(BLOCKING, fns, timeout))

    async def invoke_all_async(
        self, fns: Iterable[Callable[[], T]], timeout: Timeout = None
    ) -> list[FutureTask[T]]:
        """Do as `invoke_all` does, but always as a coroutine."""
        return await batches.invoke_all(*self.__batch(SUSPENDING, fns, timeout))

    def invoke_any(self, fns: Iterable[Callable[[], Any]], timeout: Timeout = None) -> Any:
        """Return the value of the first callable to succeed, and cancel the rest with an interrupt.

        If none succeeds, raises `ExecutionError` from a group of all the failures. Blocks on a
        plain thread, and returns a coroutine on a loop's thread.
        """
        if current_loop() is None:
            return self.invoke_any_sync(fns, timeout)
        return with_remedy(self.invoke_any_async(fns, timeout), "invoke_any")

    def invoke_any_sync(self, fns: Iterable[Callable[[], T]], timeout: Timeout = None) -> T:
        """Do as `invoke_any` does, but always block."""
        return drive(batches.invoke_any, *self.__batch(BLOCKING, fns, timeout))

    async def invoke_any_async(self, fns: Iterable[Callable[[], T]], timeout: Timeout = None) -> T:
        """Do as `invoke_any` does, but always as a coroutine."""
        return await batches.invoke_any(*self.__batch(SUSPENDING, fns, timeout))

    def __batch(
        self, wait: Wait, fns: Iterable[Callable[[], T]], timeout: Timeout
    ) -> tuple[Wait, list[FutureTask[T]], batches.Start, RunState]:
        wait = wait.by(deadline_after(timeout))
        if not isinstance(fns, Iterable):
            raise TypeError(f"expected an iterable of callables, such as [f, g], not {fns!r}")
        # Every task is made before any starts, so that one bad entry costs no work.
        tasks = [self._ft_new_task(fn, (), {}) for fn in fns]
        return wait, tasks, self._ft_start, self._ft_run_state

    # Streams

    @overload  # type: ignore[override]
    def map(
        self,
        fn: Callable[[A], T],
        first: Iterable[A],
        /,
        *,
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def map(
        self,
        fn: Callable[[A, B], T],
        first: Iterable[A],
        second: Iterable[B],
        /,
        *,
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def map(
        self,
        fn: Callable[[A, B, C], T],
        first: Iterable[A],
        second: Iterable[B],
        third: Iterable[C],
        /,
        *,
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def map(
        self,
        fn: Callable[..., T],
        first: Iterable[Any],
        second: Iterable[Any],
        third: Iterable[Any],
        fourth: Iterable[Any],
        /,
        *iterables: Iterable[Any],
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    def map(
        self,
        fn: Callable[..., Any],
        *iterables: Iterable[Any],
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[Any]:
        """Call `fn` on each set of items, and yield the results under `for` or `async for`.

        `timeout` counts from this call. `buffersize` limits the calls whose results have not
        been yielded, so that the input may be endless. With `ordered=False`, results come as they
        are ready. A failure is raised as itself; that, a timeout or `close()` cancels the remaining
        calls with an interrupt.

        `chunksize` matters only across processes, where it puts that many calls into each task.
        `buffersize` then counts chunks, and a failure takes the place of its whole chunk.

        An input may be a stream of `iterate`. It is read as the results are, without blocking a
        loop or holding back a finished result, and is closed with the map. Without `buffersize`,
        the map then stays at most 256 calls ahead.

        `async for` yields to the loop before each result.
        """
        if buffersize is not None:
            if not isinstance(buffersize, int):
                raise TypeError("buffersize must be an integer or None")
            if buffersize < 1:
                raise ValueError("buffersize must be None or > 0")
        size = self._ft_chunksize(fn, chunksize)
        arguments = Arguments(iterables)
        if size > 1:
            fn, arguments = partial(call_each, fn), Arguments([Chunks(arguments, size)])
        results: Stream[Any] = MapStream(
            partial(self.submit, fn),
            self._ft_run_state,
            arguments,
            deadline=deadline_after(timeout),
            buffersize=buffersize,
            ordered=ordered,
            cancel=type(self)._ft_cancel_rest_of_map,
        )
        return Flattened(results) if size > 1 else results

    def _ft_chunksize(self, fn: Callable[..., Any], chunksize: int) -> int:
        """Return how many calls of a map are to go into one task."""
        return 1

    def iterate(
        self, iterable: Iterable[T], *, buffersize: int = 32, pinned: bool = True
    ) -> Stream[T]:
        """Pull a blocking iterable on a worker, and yield its items under `for` or `async for`.

        One task, the producer, starts at the first read and stays at most `buffersize` items
        ahead. An error is raised as itself, after the items before it. Leaving `with` or
        `async with` interrupts the producer, closes a generator on its worker, and waits for that.
        `async for` yields to the loop at least once in every `buffersize` items.

        A `pinned` producer keeps one worker from start to end, as a SQLite cursor needs. With
        `pinned=False`, it gives its worker back between items, if its buffer is full or other
        work is queued, and goes on later on any worker. A source that waits for its next item,
        such as a queue, still holds a worker while it waits.

        A stream is not a broadcast: each item goes to one reader.
        """
        if not isinstance(buffersize, int):
            raise TypeError(f"buffersize must be an integer, not {buffersize!r}")
        if buffersize < 1:
            raise ValueError("buffersize must be at least 1: an item needs a place to wait in")
        self._ft_require_iterable(iterable)
        return self._ft_new_stream(iterable, buffersize, true_or_false("pinned", pinned))

    def _ft_require_iterable(self, iterable: object) -> None:
        if isinstance(iterable, Iterable) or hasattr(type(iterable), "__getitem__"):
            return
        if isinstance(iterable, AsyncIterable):
            raise TypeError(
                f"{iterable!r} is an async iterable, which a thread cannot pull. Use `async for` "
                "on it, or LoopExecutor.iterate."
            )
        raise not_iterable(iterable)

    def _ft_new_stream(self, iterable: Any, buffersize: int, pinned: bool) -> Stream[Any]:
        run_state = self._ft_run_state
        channel = Channel[Any](buffersize, run_state)
        if not pinned:
            relay = Relay(channel, iterable, self._ft_new_task, self._ft_start, run_state)
            return ProducedStream(channel, relay.task, relay.start, run_state)
        # The task is named after the generator, or else after the type of the iterable.
        task = self._ft_new_task(Wrapper(iterable, self._ft_producer_for(channel)), (iterable,), {})
        return ProducedStream(channel, task, self._ft_start, run_state)

    def _ft_producer_for(self, channel: Channel[Any]) -> Callable[[Any], object]:
        return channel.pull

    # Lifecycle

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Accept no more tasks, and unless `wait` is false, block until the rest have stopped.

        `cancel_futures` cancels those that have not started.
        """
        run_state = self._ft_run_state
        if run_state.closed and sys.is_finalizing():
            return  # From a late `__del__`: daemon workers are frozen, and would never end.
        run_state.close()
        if cancel_futures:
            run_state.stop(cancel=True, interrupt=False)
        if wait:
            if run_state.stops_on_ctrl_c:
                call_if_a_loop_ends_on_ctrl_c(run_state.stop_on_the_way_out)
            self.await_termination_sync()

    def shutdown_now(self, *, cancel_queued: bool = True) -> list[FutureTask[Any]]:
        """Accept no more tasks, interrupt those that run, and return the others in order.

        They are cancelled, or with `cancel_queued=False` still `NEW`, for the caller to `execute`
        elsewhere or to cancel. Until then, their waiters keep waiting. Never blocks.
        """
        self._ft_run_state.close()
        return self._ft_run_state.stop(cancel=cancel_queued, interrupt=True)

    def is_shutdown(self) -> bool:
        """Tell whether new tasks are refused."""
        return self._ft_run_state.closed

    def is_terminated(self) -> bool:
        """Tell whether the executor is shut down and every body has stopped."""
        return self._ft_run_state.is_terminated()

    def await_termination(self, timeout: Timeout = None) -> Any:
        """Wait until the executor is terminated, and give `False` if `timeout` runs out first.

        Blocks on a plain thread, and returns a coroutine on a loop's thread.
        """
        if current_loop() is None:
            return self.await_termination_sync(timeout)
        return with_remedy(self.await_termination_async(timeout), "await_termination")

    def await_termination_sync(self, timeout: Timeout = None) -> bool:
        """Do as `await_termination` does, but always block."""
        run_state = self._ft_run_state
        deadline = deadline_after(timeout)
        if deadline is not None:
            return block(run_state.until_terminated(), deadline)
        run_state.prepare_to_block()
        block(run_state.until_terminated(), None)
        run_state.join_threads()
        return True

    async def await_termination_async(self, timeout: Timeout = None) -> bool:
        """Do as `await_termination` does, but always as a coroutine."""
        return await suspend(self._ft_run_state.until_terminated(), deadline_after(timeout))

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        """Shut down and wait. On Ctrl-C, an interrupt or a cancellation, `shutdown_now` instead."""
        drive(self.__exit, BLOCKING, exc_val)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        """Do as `__exit__` does, without blocking the loop."""
        await self.__exit(SUSPENDING, exc_val)

    async def __exit(self, wait: Wait, error: BaseException | None) -> None:
        try:
            if asks_to_stop(error):
                self._ft_stop_on_the_way_out()
                self.shutdown(wait=False)  # A subclass may stop threads of its own there.
            elif wait.blocks:
                self.shutdown(wait=True)
            else:
                self.shutdown(wait=False)
                self._ft_run_state.close()  # A subclass's shutdown may not have called ours.
                await self.await_termination_async()
        except BaseException as late_error:
            if asks_to_stop(late_error):
                finish(self._ft_stop_on_the_way_out)
            raise

    def _ft_stop_on_the_way_out(self) -> None:
        self.shutdown_now()

    def __repr__(self) -> str:
        run_state = self._ft_run_state
        state = "shutting down" if run_state.closed else "running"
        state = "terminated" if run_state.is_terminated() else state
        return f"<{type(self).__name__} at {id(self):#x}: {state}, {run_state.describe()}>"


_DEFAULT_FACTORY = ExecutorService.new_task_for
_DEFAULT_SUBMIT = ExecutorService.submit
_allocate = object.__new__


def not_iterable(thing: object) -> TypeError:
    """Make the error for an argument of `iterate` that is no iterable of any kind."""
    remedy = "Call it first: iterate(rows())." if callable(thing) else "Pass a generator, say."
    return TypeError(f"iterate takes an iterable, and {thing!r} is not iterable. {remedy}")
