"""Runs the body of one task as a task of an event loop, apart from all others.

Nothing that the body does may reach another: so on asyncio it gets a plain `asyncio.Task`, in no
group, and on trio it tidies up before its nursery can notice.
"""

import asyncio
import inspect
from collections.abc import Callable
from contextvars import Context
from functools import cache
from sys import modules
from types import CoroutineType
from typing import Any

from .._callables import Wrapper, async_flags, name_of, require_callable
from .._lifecycle.run_state import Task, run_task
from .._log import is_ctrl_c
from .._task.core import Call
from .._task.outcome import CANCELLED, INTERRUPTED, NORMAL, Outcome, mark_read, outcome_of
from .._task.runners import RemoteRunner
from .._waiting.flag import Flag
from .._waiting.loops import cancellation_errors, is_trio
from .._waiting.mailbox import Mailbox
from . import trio_leftovers


class LoopCall(Wrapper):
    """Lets a `FutureTask` carry a function that only a loop can run."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        if not (flags := async_flags(fn)):
            require_callable(fn)
        elif flags & inspect.CO_ASYNC_GENERATOR:
            raise TypeError(
                f"{fn!r} is an async generator. Call it and pass the result to "
                "LoopExecutor.iterate, or submit an async def that iterates it."
            )
        self.fn = self.call = fn

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        raise TypeError(f"the task for {self.fn!r} can only be run by a LoopExecutor")


class LoopRunner(RemoteRunner):
    """Starts tasks on one loop, and holds the claim on those that are running there."""

    interruptible = True

    def __init__(self, loop: Any, *, native: bool, take: Callable[[Task], bool]) -> None:
        self.loop = loop
        self.mailbox = Mailbox(loop)
        self.is_trio = is_trio(loop)
        #: A task that is cancelled only when all are, as at the end of `asyncio.run`.
        self.bystander: asyncio.Task[Any] | None = None
        #: On trio, starts a task: `nursery.start_soon`. The default makes a system task.
        self.start_soon: Callable[..., object] | None = None
        self._native = native
        self._take = take
        self._unstarted: dict[asyncio.Task[Any], Task] = {}

    def spawn(self, task: Task) -> None:
        """Give `task` a task of the loop. Call this on the loop. Safe to repeat."""
        call = task._ft_get_call()
        if call.fn is None:
            return  # It has been cancelled.
        context, name = (call.context or Context()).copy(), name_of(call.fn)
        if self.is_trio:
            try:
                if self.start_soon is None:
                    spawn = modules["trio"].lowlevel.spawn_system_task
                    spawn(self._host, task, call, name=name, context=context)
                else:
                    context.run(self.start_soon, self._host, task, call, name=name)
            except RuntimeError:
                task.cancel()  # The run is ending.
            return
        host = context.run(self.loop.create_task, self._host(task, call), name=name)
        if task._ft_runner is None:  # An eager task factory would have started it.
            self._unstarted[host] = task
            host.add_done_callback(self._cancel_unstarted, context=context)

    def _cancel_unstarted(self, host: asyncio.Task[None]) -> None:
        """An asyncio task that is cancelled before its first step never runs its coroutine."""
        if (task := self._unstarted.pop(host, None)) is not None and self._take(task):
            task.cancel()

    async def _host(self, task: Task, call: Call) -> None:
        """Run the body. Only Ctrl-C gets out."""
        host = None if self.is_trio else asyncio.current_task(self.loop)
        if host is not None and self._unstarted.pop(host, None) is not None:
            host.remove_done_callback(self._cancel_unstarted)  # That saves the loop a turn.
        if not self._take(task):
            return
        if type(call.fn) is not LoopCall:
            run_task(task)
            return
        outcome: Outcome = INTERRUPTED, None
        flag = task._ft_get_flag()
        scope = self._new_scope(flag, host)
        cancel = scope.cancel
        try:
            if self.is_trio:
                trio_leftovers.watch()
            if not task._ft_claim(self):
                return
            flag.wait_list[cancel] = self.mailbox.post
            scope.__enter__()
            if not flag.sent:
                value = call.fn.call(*call.args, **call.kwargs)
                if type(value) is CoroutineType or inspect.isawaitable(value):
                    value = await value
                outcome = NORMAL, value
        except BaseException as error:
            outcome = _outcome_of(error, flag)
            if is_ctrl_c(error):
                mark_read(outcome)
                raise
        finally:
            flag.wait_list.pop(cancel, None)
            try:
                if self.is_trio:
                    await trio_leftovers.close()
            finally:
                if task._ft_runner is self:
                    task._ft_leave(outcome)
                del task, outcome, host  # A failure's traceback keeps this frame.
                try:
                    scope.__exit__(None, None, None)
                except RuntimeError:
                    pass  # The body has left a scope of its own open, which dies with this task.

    def _new_scope(self, flag: Flag, host: asyncio.Task[Any] | None) -> Any:
        if self.is_trio:
            return modules["trio"].CancelScope()
        return _NativeScope(flag, self, host) if self._native else _anyio_scope_class()()

    def abandon(self, task: Task) -> None:
        """End a task that the loop will never run again."""
        task.cancel(False)
        if task._ft_runner is self:
            task._ft_leave((CANCELLED, None))


@cache
def _anyio_scope_class() -> Any:
    import anyio

    return type(anyio.CancelScope())  # That of asyncio, which this saves anyio looking for.


class _NativeScope:
    """Calls `Task.cancel()` once for each interrupt."""

    def __init__(self, flag: Flag, runner: LoopRunner, host: asyncio.Task[Any] | None) -> None:
        self._flag = flag
        self._runner = runner
        self._delivered = 0
        self._host = host

    def cancel(self) -> None:
        if self._host is not None and self._delivered < len(self._flag.sent):
            self._delivered += 1
            # If the loop has cancelled it already, once more would cut its clean-up short.
            bystander = self._runner.bystander
            if not (self._host.cancelling() and bystander and bystander.cancelling()):
                self._host.cancel()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_exc_info: object) -> None:
        self._host = None


def _outcome_of(error: BaseException, flag: Flag) -> Outcome:
    cancellations: tuple[type[BaseException], ...] = (GeneratorExit, *cancellation_errors())
    failure = None if isinstance(error, cancellations) else error
    if isinstance(error, BaseExceptionGroup):
        found, rest = error.split(cancellations)
        failure = error if found is None else rest
    if failure is None:
        return (INTERRUPTED if flag.sent else CANCELLED), None
    return outcome_of(failure)
