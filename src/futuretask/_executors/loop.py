"""Runs coroutines on an event loop, for any thread."""

from __future__ import annotations

import asyncio
import inspect
import operator
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from types import TracebackType
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar

from .._callables import require_callable
from .._errors import RejectedExecutionError
from .._log import is_ctrl_c
from .._task.future_task import FutureTask
from .._task.outcome import CANCELLED, INTERRUPTED, NORMAL, Outcome, outcome_of, overlook
from .._task.parties import Remote
from .._task.streams import Stream
from .._waiting.loops import (
    CloseWatch,
    cancellation_errors,
    checkpoint,
    current_loop,
    forget_async_library,
)
from .._waiting.timeouts import Timeout
from .._waiting.waits import block, suspend
from .._waiting.watchers import ANYONE, Goal, Watchers, wake_all
from .roster import Task, cancel_all, run_task
from .service import ExecutorService
from .tracker import Tracker

if TYPE_CHECKING:
    from anyio.abc import TaskGroup

P = ParamSpec("P")
T = TypeVar("T")


class LoopExecutor(ExecutorService):
    """Runs `async def` functions on an anyio task group, and gives any thread their tasks.

    `async with LoopExecutor()` uses the current loop; `LoopExecutor.in_thread()` starts its own.
    An interrupt cancels the coroutine. A plain function is called on the loop too, and its value
    is awaited if it can be. If the loop goes away, unfinished tasks are cancelled.
    """

    _roster: Tracker
    _execute_keeps_roster = True

    def __init__(self) -> None:
        self._roster = Tracker()
        self._group: TaskGroup | None = None
        self._close_watch: CloseWatch | None = None
        #: What other threads want called on the loop.
        self._errands: deque[Callable[[], object]] = deque()
        self._dispatcher: Watchers = {}

    @classmethod
    def in_thread(
        cls, backend: str = "asyncio", backend_options: dict[str, Any] | None = None
    ) -> Self:
        """Start a loop on a new thread, which ends when the returned executor is shut down.

        The arguments are those of `anyio.run`: `backend` is `"asyncio"` or `"trio"`, and
        `backend_options={"use_uvloop": True}` picks uvloop.
        """
        import anyio

        if backend not in ("asyncio", "trio"):
            raise ValueError(
                f"backend must be 'asyncio' or 'trio', not {backend!r}. For uvloop, pass "
                "backend_options={'use_uvloop': True}."
            )
        executor = cls()
        roster = executor._roster = Tracker(closes_at_exit=True, delays_exit=True)
        ready: FutureTask[None] = FutureTask(lambda: None)

        async def serve() -> None:
            await executor._open_group()
            ready.run()
            await executor._wait_for_group()

        main = FutureTask(
            lambda: anyio.run(serve, backend=backend, backend_options=backend_options)
        )
        roster.epilogue = main
        try:
            roster.start_thread("LoopExecutor", main.run)
            block(ready._until_final() | main._until_final(), None)
            if not ready.done():
                main.result()  # The loop could not start, and this says why.
        except BaseException:
            roster.close()
            main.cancel()
            raise
        return executor

    def __enter__(self) -> Self:
        if self._roster.epilogue is None:
            raise TypeError(
                "a LoopExecutor needs a loop: write `async with LoopExecutor()` on one, or "
                "`with LoopExecutor.in_thread()` to start one"
            )
        return self

    async def __aenter__(self) -> Self:
        if self._roster.epilogue is None:  # Otherwise it has a loop of its own.
            await self._open_group()
        return self

    async def __aexit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        """Shut down and wait. If cancelled, cancel the coroutines and wait for their clean-up."""
        try:
            await super().__aexit__(exc_type, exc_val, exc_tb)
        finally:
            if self._roster.epilogue is None:
                await self._wait_for_group()

    async def _open_group(self) -> None:
        import anyio

        if self._group is not None:
            raise RuntimeError("this LoopExecutor has been entered before. Make a new one.")
        loop = self._roster.party = current_loop()
        group = await anyio.create_task_group().__aenter__()
        group.start_soon(self._dispatch)
        if isinstance(loop, asyncio.AbstractEventLoop):
            self._close_watch = CloseWatch(loop, partial(_abandon, self._roster))
        self._group = group

    async def _wait_for_group(self) -> None:
        assert self._group is not None
        try:
            # The group is not told of the block's error, which it would wrap in a group.
            await self._group.__aexit__(None, None, None)
        except BaseExceptionGroup as group:
            if is_ctrl_c(group):  # It has struck in one of the coroutines.
                raise KeyboardInterrupt from group
            raise
        finally:
            _abandon(self._roster)
            if self._close_watch is not None:
                self._close_watch.stop()

    def new_task_for(  # type: ignore[override]
        self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]:
        """Make the task for a call that is to be awaited on the loop."""
        return FutureTask(_LoopCall(fn), *args, **kwargs)

    def _runnable(self, fn: Callable[[], object], result: object) -> Callable[[], object]:
        call = _LoopCall(fn)

        async def run_then_return() -> object:
            await call.on_loop()
            return result

        return run_then_return

    def execute(self, command: Callable[[], object]) -> None:
        """Run `command` on the loop, without blocking. A `FutureTask` is run as itself."""
        task = command if isinstance(command, FutureTask) else FutureTask(_LoopCall(command))
        if self._group is None and not self._roster.closed:
            raise RejectedExecutionError(
                "this LoopExecutor has no loop yet. Submit inside `async with LoopExecutor()`, "
                "or use LoopExecutor.in_thread()."
            )
        self._roster.accept(task, lambda task: self._post(partial(self._spawn, task)), queued=True)

    def _post(self, errand: Callable[[], object]) -> None:
        self._errands.append(errand)
        wake_all(self._dispatcher)

    async def _dispatch(self) -> None:
        """Serve until the last task has stopped, or the loop cancels us."""
        try:
            try:
                await self._run_errands()
            finally:
                self._roster.close()
                cancel_all(self._roster.open_tasks(), True)
        except asyncio.CancelledError:
            # The group would pass it on to the block that holds this executor. Without that, the
            # coroutines are ours to cancel, which takes an errand for each.
            self._roster.stop(cancel=True, interrupt=True)  # For those that cancel(False) left.
            self._run_posted()
        finally:
            self._errands.clear()

    async def _run_errands(self) -> None:
        errand_or_end = Goal((self._dispatcher,), self._errands.__len__, lambda: (ANYONE,))
        errand_or_end |= self._roster.until_idle()
        while not self._roster.is_idle():
            await suspend(errand_or_end, None)
            self._run_posted()
            await checkpoint()  # A stream of errands must not starve the loop.

    def _run_posted(self) -> None:
        for _ in range(len(self._errands)):
            self._errands.popleft()()

    def _spawn(self, task: Task) -> None:
        assert self._group is not None
        context = task._context
        if context is not None:  # It is gone if the task has been cancelled.
            context = context.copy()
            forget_async_library(context)
            context.run(self._group.start_soon, self._host, task)

    async def _host(self, task: Task) -> None:
        """Run one task. Only Ctrl-C gets out, since any error would cancel the whole group."""
        import anyio

        if not self._roster.take(task):
            return
        if not isinstance(task._fn, _LoopCall):
            run_task(task)
            return
        if not task._claim(_OnLoop(self._roster.party)):
            return
        flag = task._get_flag()
        scope = anyio.CancelScope()
        cancel = partial(self._post, scope.cancel)
        outcome: Outcome = INTERRUPTED, None
        try:
            flag.watchers[cancel] = operator.call
            with scope:
                if not flag.is_set():
                    outcome = NORMAL, await task._fn.on_loop(*task._args, **(task._kwargs or {}))
        except BaseException as error:
            outcome = (CANCELLED, None) if _is_cancellation(error) else outcome_of(error)
            if is_ctrl_c(error):
                overlook(outcome)
                raise
        finally:
            flag.watchers.pop(cancel, None)
            task._leave(outcome)
            del task, outcome  # A failure's traceback keeps this frame.

    if TYPE_CHECKING:
        # The base class does the work of these. Here the value is the awaited one.

        def submit(  # type: ignore[override]
            self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
        ) -> FutureTask[T]: ...

        async def submit_async(  # type: ignore[override]
            self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
        ) -> FutureTask[T]: ...

        async def run(  # type: ignore[override]
            self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
        ) -> T: ...

        def invoke_all_sync(  # type: ignore[override]
            self, fns: Iterable[Callable[[], Awaitable[T]]], timeout: Timeout = None
        ) -> list[FutureTask[T]]: ...

        async def invoke_all_async(  # type: ignore[override]
            self, fns: Iterable[Callable[[], Awaitable[T]]], timeout: Timeout = None
        ) -> list[FutureTask[T]]: ...

        def invoke_any_sync(  # type: ignore[override]
            self, fns: Iterable[Callable[[], Awaitable[T]]], timeout: Timeout = None
        ) -> T: ...

        async def invoke_any_async(  # type: ignore[override]
            self, fns: Iterable[Callable[[], Awaitable[T]]], timeout: Timeout = None
        ) -> T: ...

        def map(  # type: ignore[override]
            self,
            fn: Callable[..., Awaitable[T]],
            *iterables: Iterable[Any],
            timeout: Timeout = None,
            chunksize: int = 1,
            buffersize: int | None = None,
            ordered: bool = True,
        ) -> Stream[T]: ...


class _LoopCall:
    """Lets a `FutureTask` carry a function that only a loop can run."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        require_callable(fn)
        if inspect.isasyncgenfunction(fn):
            raise TypeError(f"{fn!r} is an async generator. Submit an async def that iterates it.")
        self._fn = fn

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        raise TypeError(f"the task for {self._fn!r} can only be run by a LoopExecutor")

    async def on_loop(self, /, *args: Any, **kwargs: Any) -> Any:
        value = self._fn(*args, **kwargs)
        return await value if inspect.isawaitable(value) else value


class _OnLoop(Remote):
    interruptible = True

    def __init__(self, loop: object) -> None:
        self.party = loop


def _is_cancellation(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(map(_is_cancellation, error.exceptions))
    return isinstance(error, (GeneratorExit, *cancellation_errors()))


def _abandon(roster: Tracker) -> None:
    """End the tasks of a loop that will never run them again."""
    roster.close()
    for task in roster.open_tasks():
        task.cancel(False)
        if isinstance(task._runner, _OnLoop):
            task._leave((CANCELLED, None))
