"""The public face of a task."""

from __future__ import annotations

import asyncio
import concurrent.futures
from collections.abc import Callable, Generator
from functools import partial
from typing import Any, ParamSpec, TypeVar, cast, overload

from .._callables import Wrapper, name_of, require_callable, require_sync_callable
from .._errors import CancellationError, ExecutionError, WaitTimeoutError
from .._log import call_logged
from .._signals import finish, protect
from .._stdlib import copy_of, running_asyncio_loop
from .._waiting.deadlock import is_bystander
from .._waiting.loops import current_loop
from .._waiting.mailbox import current_mailbox
from .._waiting.threads import ThreadState, new_parker, park, this_thread, unpark
from .._waiting.timeouts import Timeout, deadline_after
from .._waiting.waits import block, remedy_for, suspend, with_remedy
from .callbacks import make_safe
from .mirror import AsyncioMirror, StdlibMirror
from .outcome import (
    CANCELLED,
    EXCEPTIONAL,
    INTERRUPTED,
    NORMAL,
    Outcome,
    State,
    describe,
    mark_read,
    outcome_of,
)
from .races import BARRED, CALLBACKS
from .runners import RemoteRunner
from .stdlib_view import StdlibFuture

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

_FORGOTTEN_AWAIT = remedy_for("get")


class FutureTask(StdlibFuture[T]):
    """A call that runs at most once, with a result that can be awaited or blocked on.

    It is a `concurrent.futures.Future` and belongs to no loop: any number of threads and loops
    may wait on it at once. Waiting never cancels it. The body runs in a copy of the context in
    which the task was made.
    """

    __slots__ = ()

    # Django's templates call whatever is callable, so `{{ task.done }}` would run the task.
    do_not_call_in_templates = True

    def __init__(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> None:
        self._ft_bind(fn, args, kwargs)

    @overload
    @classmethod
    def from_runnable(cls, fn: Callable[[], object]) -> FutureTask[None]: ...
    @overload
    @classmethod
    def from_runnable(cls, fn: Callable[[], object], result: R) -> FutureTask[R]: ...
    @classmethod
    def from_runnable(cls, fn: Callable[[], object], result: Any = None) -> FutureTask[Any]:
        """Make a task that runs `fn`, ignores its value and yields `result`."""
        return cast(FutureTask[Any], cast(Any, cls)(runnable(fn, result)))

    @classmethod
    def from_future(cls, future: concurrent.futures.Future[R] | asyncio.Future[R]) -> FutureTask[R]:
        """Make a task that ends as a stdlib or asyncio future does, and cancels it if cancelled.

        If the loop of an asyncio future closes first, the task is cancelled.
        """
        if isinstance(future, cls):
            return cast(FutureTask[R], future)
        task: FutureTask[Any] = cast(Any, cls)(object)  # The mirror's claim keeps it from running.
        if isinstance(future, concurrent.futures.Future):
            task._ft_claim(mirror := StdlibMirror(task))
            mirror.follow(future)
        elif asyncio.isfuture(future):
            task._ft_claim(loop_mirror := AsyncioMirror(task, future))
            loop_mirror.follow()
        else:
            raise TypeError(
                f"from_future takes a concurrent.futures or asyncio future, not {future!r}. "
                "For a coroutine, use asyncio.create_task first, or a LoopExecutor."
            )
        return task

    def __call__(self) -> None:
        """Do the same as `run`, so that a task can be a thread's target."""
        try:
            self.run()
        finally:
            del self

    def __repr__(self) -> str:
        outcome = self._ft_outcome
        if outcome is None:
            fn = self._ft_fn
            detail = ", running" if self.running() else ""
            detail += "" if fn is None or fn is object else f", {name_of(fn)}"
        else:
            detail = f", {describe(outcome[1].error)}" if outcome[0] is EXCEPTIONAL else ""
        return f"<{type(self).__name__} at {id(self):#x}: {self.state.name}{detail}>"

    # State

    @property
    def state(self) -> State:
        """Where the task stands. It is `NEW` until final, also while it runs."""
        outcome = self._ft_outcome
        if outcome is None:
            return State.NEW
        if outcome[0] is INTERRUPTED and not self._ft_has_stopped():
            return INTERRUPTED if self._ft_interrupt_is_delivered else State.INTERRUPTING
        return outcome[0]

    def done(self) -> bool:
        """Tell whether the task is final. The body of a cancelled one may still run: see `join`."""
        return self._ft_outcome is not None

    def cancelled(self) -> bool:
        """Tell whether the task was cancelled, or ended by an interrupt."""
        outcome = self._ft_outcome
        return outcome is not None and outcome[0] >= CANCELLED

    def is_done(self) -> bool:
        """Java's name for `done`."""
        return self.done()

    def is_cancelled(self) -> bool:
        """Java's name for `cancelled`."""
        return self.cancelled()

    def running(self) -> bool:
        """Tell whether the body has started and the task is not yet final."""
        runner = self._ft_runner
        if runner is None or runner is BARRED or self._ft_outcome is not None:
            return False
        return runner.running() if isinstance(runner, RemoteRunner) else True

    # Waiting

    def get(self, timeout: Timeout = None) -> Any:
        """Wait for the value: blocking on a plain thread, as a coroutine on a loop's thread.

        Raises `ExecutionError` from the body's failure, `CancellationError` or
        `WaitTimeoutError`. `get_sync` and `get_async` are the two forms, precisely typed.
        """
        if running_asyncio_loop() is None and current_loop() is None:  # The first is a shortcut.
            return self.get_sync(timeout)
        coroutine: Any = self.get_async(timeout)
        coroutine.__qualname__ = _FORGOTTEN_AWAIT  # As `with_remedy` does, without the call.
        return coroutine

    def get_sync(self, timeout: Timeout = None) -> T:
        """Do as `get` does, but always block."""
        outcome = self._ft_outcome
        if outcome is None or timeout is not None:
            outcome = self.__block(timeout)
        if outcome[0] is NORMAL:
            return outcome[1]  # type: ignore[no-any-return]
        raise self.__error_for(outcome)

    async def get_async(self, timeout: Timeout = None) -> T:
        """Do as `get` does, but always as a coroutine."""
        if timeout is not None or self._ft_wait_list:
            if not await suspend(self._ft_until_final(), deadline_after(timeout)):
                raise _too_late(timeout)
        elif self._ft_outcome is None:
            # This is `suspend`, cut down for the common case: one waiter, and no timeout.
            mailbox = current_mailbox()
            waiter = mailbox.new_waiter()
            try:
                self._ft_wait_list[waiter] = mailbox.post  # Which wakes it on its own loop.
                # Look again: a task that ended before the line above has not seen this waiter.
                if self._ft_outcome is None:
                    await mailbox.park(waiter, None)
            finally:
                self._ft_wait_list.pop(waiter, None)
        outcome = self._ft_outcome
        assert outcome is not None  # The list is only ever woken after the outcome is in.
        if outcome[0] is NORMAL:
            return outcome[1]  # type: ignore[no-any-return]
        raise self.__error_for(outcome)

    def __await__(self) -> Generator[Any, None, T]:
        """Wait for the value, and raise a failure as itself."""
        return self.__result_async().__await__()

    async def __result_async(self) -> T:
        try:
            try:
                return await self.get_async()
            except ExecutionError:
                pass  # Raising in here would make this the failure's __context__.
            return self.result()
        finally:
            del self  # The failure's traceback keeps this frame.

    def result(self, timeout: Timeout = None) -> T:
        """Block for the value, and raise a failure as itself. After a timeout, the task goes on."""
        outcome = self._ft_outcome
        if outcome is None or timeout is not None:
            outcome = self.__block(timeout)
        if outcome[0] is NORMAL:
            return outcome[1]  # type: ignore[no-any-return]
        try:
            raise outcome[1].read() if outcome[0] is EXCEPTIONAL else self.__error_for(outcome)
        finally:
            del self, outcome  # The failure's traceback keeps this frame.

    def exception(self, timeout: Timeout = None) -> BaseException | None:
        """Block until the task is final, and return its failure, or `None` if it has a value."""
        outcome = self.__block(timeout)
        if outcome[0] >= CANCELLED:
            raise self.__error_for(outcome)
        return outcome[1].read() if outcome[0] is EXCEPTIONAL else None

    def __block(self, timeout: Timeout) -> Outcome:
        deadline = None if timeout is None else deadline_after(timeout)
        if self._ft_outcome is None and is_bystander(this_thread()):
            # This is `block`, cut down for the common case: a thread that runs no task and that
            # nothing depends on, so there is no interrupt to hear and no deadlock to look for.
            parker = new_parker()
            try:
                self._ft_wait_list[parker] = unpark
                # Look again: a task that ended before the line above has not seen this waiter.
                if self._ft_outcome is None:
                    park(parker, deadline)
            finally:
                self._ft_wait_list.pop(parker, None)
        elif self._ft_outcome is None:
            block(self._ft_until_final(), deadline)
        if self._ft_outcome is None:
            raise _too_late(timeout)
        return self._ft_outcome

    def __error_for(self, outcome: Outcome) -> Exception:
        """Make the error that `get` raises for a task without a value."""
        if outcome[0] is not EXCEPTIONAL:
            how = "cancelled" if outcome[0] is CANCELLED else "cancelled by an interrupt"
            cancellation = CancellationError(f"the task was {how}")
            cancellation._source = outcome
            return cancellation
        failure = outcome[1].read()
        error = ExecutionError(f"the task raised {describe(failure)}{outcome[1].site}")
        error.__cause__ = failure
        return error

    def join(self, timeout: Timeout = None) -> Any:
        """Wait until the task is final and its body has stopped or will never start.

        Gives `False` if `timeout` runs out first. Blocks on a plain thread, and returns a
        coroutine on a loop's thread.
        """
        if current_loop() is None:
            return self.join_sync(timeout)
        return with_remedy(self.join_async(timeout), "join")

    def join_sync(self, timeout: Timeout = None) -> bool:
        """Do as `join` does, but always block."""
        return block(self._ft_until_stopped(), deadline_after(timeout))

    async def join_async(self, timeout: Timeout = None) -> bool:
        """Do as `join` does, but always as a coroutine."""
        return await suspend(self._ft_until_stopped(), deadline_after(timeout))

    # Stopping

    def cancel(self, may_interrupt_if_running: bool | None = None) -> bool:
        """Cancel the task: as Java does with an argument, as the stdlib does without.

        `cancel(False)` and `cancel(True)` cancel any task that is not final, even a running one,
        and tell whether this call did it. Its waiters wake at once. `True` also interrupts a
        running body.

        `cancel()` leaves a running task alone, and tells whether the task is now cancelled.
        """
        if may_interrupt_if_running is not None:
            state = INTERRUPTED if may_interrupt_if_running else CANCELLED
            return self._ft_outcome is None and self._ft_settle((state, None))
        if self._ft_outcome is None:
            protect(self.__cancel_if_unstarted, self.__settle_if_barred)
        return self.cancelled()

    def __cancel_if_unstarted(self) -> None:
        runner = self._ft_runner
        if runner.cancel() if isinstance(runner, RemoteRunner) else self._ft_bar():
            self._ft_settle((CANCELLED, None))

    def __settle_if_barred(self) -> None:
        if self._ft_runner is BARRED:  # Whoever barred it may not have got this far.
            self._ft_settle((CANCELLED, None))
            self._ft_announce()

    def interrupt(self) -> bool:
        """Interrupt the body without cancelling the task, and tell whether one was running."""
        runner = self._ft_runner
        if isinstance(runner, ThreadState) or (
            isinstance(runner, RemoteRunner) and runner.interruptible
        ):
            self._ft_get_flag().send()
            return True
        return False

    # The rest of concurrent.futures.Future

    def add_done_callback(self, fn: Callable[[FutureTask[T]], object]) -> None:
        """Call `fn(task)` on the thread that ends the task, or at once if it is final.

        Whatever `fn` raises is logged.
        """
        require_callable(fn)
        if self._ft_outcome is not None:
            call_logged("the done-callback", make_safe(fn, self), self)
            return
        key = object()
        # Two threads may each add the first callback. With a table each, one would be lost.
        callbacks = self._ft_callbacks = self._ft_races.setdefault(CALLBACKS, {})
        callbacks[key] = fn, make_safe(fn, self)
        # The task may have ended since our first look, and gone through its callbacks before this
        # one was among them. Or it may be doing so just now: whoever pops the entry calls it.
        if self._ft_outcome is not None:
            self._ft_call_back(key)

    def remove_done_callback(self, fn: Callable[[FutureTask[T]], object]) -> int:
        """Remove `fn` from the done-callbacks, and return how many times it was there."""
        callbacks = self._ft_callbacks or {}  # `asyncio.wait` needs this method.
        keys = [key for key, entry in copy_of(callbacks).items() if entry[0] == fn]
        return sum(callbacks.pop(key, None) is not None for key in keys)

    def set_running_or_notify_cancel(self) -> bool:
        """Claim the task, to end it with `set_result` or `set_exception` in place of `run`.

        Gives `False` if it was cancelled.
        """
        if self._ft_claim(_ByHand()):
            return True
        if self._ft_runner is BARRED:
            self._ft_settle((CANCELLED, None))  # Whoever barred it may not have got this far.
        if self.cancelled():
            return False
        raise RuntimeError(f"{self!r} has already been started, and a task runs only once")

    def set_result(self, result: T) -> None:
        """End the task with a value. Raises `InvalidStateError` if it is final."""
        self.__set((NORMAL, result))

    def set_exception(self, exception: BaseException | None) -> None:
        """End the task with a failure. Raises `InvalidStateError` if it is final."""
        if not isinstance(exception, BaseException):
            raise TypeError(f"set_exception takes an exception instance, not {exception!r}")
        self.__set(outcome_of(exception))

    def __set(self, outcome: Outcome) -> None:
        if outcome[0] is EXCEPTIONAL and self.done():
            mark_read(outcome)  # The caller has it, and is told below.
        by_hand = isinstance(self._ft_runner, _ByHand)
        if not (finish(self._ft_leave, outcome) if by_hand else self._ft_settle(outcome)):
            raise concurrent.futures.InvalidStateError(f"{self!r} is already final")


class _ByHand(RemoteRunner):
    """The caller of `set_running_or_notify_cancel`."""


def runnable(fn: Callable[[], object], result: T) -> Callable[[], T]:
    """Make a body that calls `fn`, ignores its value and returns `result`."""
    require_sync_callable(fn)
    return Wrapper(fn, partial(_run_then_return, fn, result))


def _run_then_return(fn: Callable[[], object], result: T) -> T:
    fn()
    return result


def _too_late(timeout: Timeout) -> WaitTimeoutError:
    return WaitTimeoutError(f"the task was not done within the timeout of {timeout}; it goes on")
