"""Enters an async context manager on a loop, for a `with` block on another thread."""

import inspect
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from types import TracebackType
from typing import Any, Generic, TypeVar

from .._callables import Wrapper, name_of
from .._errors import CancellationError, DeadlockError, Interrupted
from .._lifecycle import process
from .._lifecycle.run_state import Task
from .._lifecycle.tracker import Tracker
from .._service.failures import origins
from .._signals import finish, protect
from .._waiting.goals import Goal, WaitList, wake_all
from .._waiting.loops import cancellation_errors, current_loop
from .._waiting.threads import this_thread
from .._waiting.waits import (
    BLOCKING,
    SUSPENDING,
    Wait,
    asks_to_stop,
    drive,
    suspend,
    wait_even_if_cancelled,
)

T = TypeVar("T")


def _check(source: object, has_arguments: bool) -> None:
    """Raise `TypeError` unless `source` is an async context manager, or might make one."""
    # Being callable does not make a factory: what contextlib's decorators give is callable too.
    if isinstance(source, AbstractAsyncContextManager):
        if has_arguments:
            raise TypeError(
                f"{source!r} is an async context manager already, so it takes no arguments. "
                "Pass them with the function that makes it: enter(connect, url)."
            )
    elif isinstance(source, AbstractContextManager) or not callable(source):
        raise TypeError(
            f"enter takes an async context manager or a function that makes one, not {source!r}. "
            + _remedy(source)
        )


def _remedy(wrong: object) -> str:
    if isinstance(wrong, AbstractContextManager):
        return "Use `with` on it."
    if inspect.iscoroutine(wrong):
        return "Pass the function and then its arguments: enter(connect, url)."
    return "To get the value of a call on the loop, use submit."


async def _manager_from(source: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if isinstance(source, AbstractAsyncContextManager):
        return source
    made = source(*args, **kwargs)
    # aiohttp's request is both, and only entering it releases the response afterwards.
    if inspect.isawaitable(made) and not isinstance(made, AbstractAsyncContextManager):
        made = await made
    if not isinstance(made, AbstractAsyncContextManager):
        raise TypeError(
            f"enter needs an async context manager, but {name_of(source)} gave {made!r}. "
            + _remedy(made)
        )
    return made


class _Holder(Generic[T]):
    """The loop's side: one task that enters the manager, waits for the block, and leaves."""

    def __init__(self, run_state: Tracker) -> None:
        self._run_state = run_state
        self.wait_list: WaitList = {}
        #: What `__aenter__` has given, once it has.
        self.value: list[T] = []
        #: The exception of the block, or `None`, once the block has ended.
        self.ending: list[BaseException | None] = []
        #: Whether the block will never end, because its context manager has been dropped.
        self.is_dropped = False

    async def hold(self, source: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        """Tell whether the block's exception was suppressed."""
        thrown, cut_short = None, Interrupted("the executor has ended before the block")
        try:
            async with await _manager_from(source, args, kwargs) as value:
                self.value.append(value)
                wake_all(self.wait_list)
                wait_lists = self.wait_list, self._run_state.wait_list
                await suspend(Goal(wait_lists, self._is_over), None)
                # A block that has not ended must not look like a success, which might commit.
                thrown = self.ending[0] if self.ending else cut_short
                if thrown is not None:
                    raise thrown
        except BaseException as error:
            # A request to stop must reach the block's caller as itself, not in a task group's wrap.
            is_wrapped = asks_to_stop(thrown) and all(each is thrown for each in origins(error))
            if error is not thrown and not is_wrapped:
                raise
            suppressed = False
        else:
            # A cancel scope in the manager may have taken the block's cancellation for its own.
            suppressed = thrown is not None and not isinstance(thrown, cancellation_errors())
        finally:
            self._run_state.busy_threads.pop(self, None)
        if thrown is cut_short:
            raise cut_short
        return suppressed

    def _is_over(self) -> bool:
        forgotten = self._run_state.closed and (self.is_dropped or process.exiting.is_set())
        return bool(self.ending) or forgotten


class Entry(Generic[T]):
    """The block's side."""

    _holder: _Holder[T] | None = None

    def __init__(
        self,
        source: object,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        new_task: Callable[..., Task],
        start: Callable[[Task], Task],
        run_state: Tracker,
    ) -> None:
        _check(source, bool(args or kwargs))
        #: The context manager, or its factory.
        self._source = source
        self._args, self._kwargs = args, kwargs
        self._new_task, self._start, self._run_state = new_task, start, run_state

    def __enter__(self) -> T:
        if current_loop() is self._run_state.loop:
            raise DeadlockError(
                "`with enter(...)` would block the very loop that has to enter it. On that loop's "
                "thread, use `async with`."
            )
        return drive(self._enter, BLOCKING)

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> bool:
        return protect(lambda: drive(self._exit, BLOCKING, exc_val), lambda: self._end(exc_val))

    async def __aenter__(self) -> T:
        return await self._enter(SUSPENDING)

    async def __aexit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> bool:
        return await self._exit(SUSPENDING, exc_val)

    async def _enter(self, wait: Wait) -> T:
        if self._holder is not None:
            raise RuntimeError("this has been entered before. Call enter() again for each block.")
        holder = self._holder = _Holder[T](self._run_state)
        task = self._task = self._new_task(
            Wrapper(self._source, holder.hold), (self._source, self._args, self._kwargs), {}
        )
        try:
            if wait.blocks:  # The executor cannot end while this thread is in the block.
                self._run_state.busy_threads[holder] = this_thread()
            self._start(task)
            entered = Goal((holder.wait_list,), holder.value.__len__).by_chance()
            await wait.until(task._ft_until_stopped() | entered)
            if not holder.value:
                task.result()  # Entering has failed, or was cancelled.
            return holder.value[0]
        except BaseException as error:
            finish(task.cancel, True)
            self._run_state.busy_threads.pop(holder, None)
            await wait_even_if_cancelled(wait, lambda: wait.until(task._ft_until_stopped()), error)
            raise

    async def _exit(self, wait: Wait, error: BaseException | None) -> bool:
        task = self._task

        async def end() -> None:
            self._end(error)
            await wait.until(task._ft_until_stopped())

        try:
            await wait_even_if_cancelled(wait, end, error)
        finally:
            self._end(error)  # A coroutine that is being closed could not even begin to wait.
        if task.cancelled() and error is None:
            raise CancellationError(
                "the executor was stopped during the block, and left the context manager early"
            )
        return task.done() and not task.cancelled() and bool(task.result())

    def _end(self, error: BaseException | None) -> None:
        """Have the manager left, with the exception of the block."""
        assert self._holder is not None
        self._holder.ending.append(error)
        wake_all(self._holder.wait_list)
        self._run_state.busy_threads.pop(self._holder, None)

    def __del__(self) -> None:
        if (holder := self._holder) is not None:
            holder.is_dropped = True
            self._run_state.busy_threads.pop(holder, None)
            wake_all(holder.wait_list)

    def __repr__(self) -> str:
        return f"<LoopExecutor.enter({self._source!r})>"
