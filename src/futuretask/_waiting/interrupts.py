"""What a task's body calls to notice that it should stop."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, ContextDecorator
from types import TracebackType
from typing import Self

from .._callables import require_sync_callable
from .._errors import Interrupted
from .._log import call_logged
from .._signals import with_cleanup
from .flag import Flag
from .goals import Goal
from .threads import new_parker, park, this_thread, unpark
from .timeouts import Timeout, deadline_after
from .waits import block

_NEVER = Goal((), lambda: False)


def is_interrupted() -> bool:
    """Tell whether the running task has been interrupted, and leave its flag as it is."""
    task = this_thread().task
    return task is not None and task._flag is not None and task._flag.is_set()


def check_interrupted() -> None:
    """If the running task has been interrupted, clear its flag and raise `Interrupted`."""
    task = this_thread().task
    if task is not None and task._flag is not None:
        task._flag.check()


def sleep(seconds: Timeout) -> None:
    """Block for `seconds`, or raise `Interrupted` as soon as the running task is interrupted."""
    block(_NEVER, deadline_after(seconds))


# This is a class because @contextmanager assigns to the exception, which a frozen one refuses.
class on_interrupt(ContextDecorator, AbstractContextManager[None]):
    """Call `callback` once if the running task is interrupted before or during a `with` block.

    This stops calls that never look at the flag: pass `db.interrupt` or `process.kill`. The
    callback runs on the interrupting thread, or on the task's own if the interrupt came first.
    The block does not end while the callback runs, and the callback never starts after it.
    The flag stays set.
    """

    def __init__(self, callback: Callable[[], object]) -> None:
        require_sync_callable(callback)
        self._callback = callback
        self._hook: _Hook | None = None

    def _recreate_cm(self) -> Self:
        return type(self)(self._callback)  # As a decorator, it serves many threads at once.

    def __enter__(self) -> None:
        if (task := this_thread().task) is not None:
            self._hook = _Hook(task._get_flag(), self._callback)
            self._hook.open()

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        hook, self._hook = self._hook, None
        if hook is not None:
            hook.close(exc_val)


class _Hook:
    """One `on_interrupt` block. The first to claim it decides whether the callback is called."""

    def __init__(self, flag: Flag, callback: Callable[[], object]) -> None:
        self._flag = flag
        self._taken_before = flag.taken
        self._callback = callback
        self._claim: dict[str, object] = {}
        self._returned = new_parker()
        self._handling = id(sys.exception())

    def open(self) -> None:
        self._flag.wait_list[self] = _Hook._fire
        self._fire()

    def _fire(self) -> None:
        if len(self._flag.sent) == self._taken_before:
            return
        mine = object()

        def call() -> None:
            if self._claim.setdefault("by", mine) is mine:
                call_logged("the on_interrupt callback", self._callback)

        def release_block() -> None:
            if self._claim.get("by") is mine:
                unpark(self._returned)

        with_cleanup(call, release_block)

    def close(self, error: BaseException | None) -> None:
        self._flag.wait_list.pop(self, None)
        self._fire()  # The body may have seen the flag before the interrupter got this far.
        if self._claim.setdefault("by", None) is not None:
            park(self._returned)
            if error is not None and self._came_first(error):
                self._flag.provoked = error

    def _came_first(self, error: BaseException) -> bool:
        """Tell whether `error` is the block's first, unlike that of a clean-up that has failed."""
        *_, first = unwrap(error)
        earlier = None if first.__suppress_context__ else first.__context__
        is_first = earlier is None or id(earlier) == self._handling
        return is_first and not isinstance(first, Interrupted)


def unwrap(error: BaseException) -> list[BaseException]:
    """List `error` and, from the outside in, the exceptions that it was raised to stand for."""
    chain = [error]
    while True:
        inner = error.__cause__
        if inner is None and any(argument is error.__context__ for argument in error.args):
            inner = error.__context__
        if inner is None or any(inner is seen for seen in chain):
            return chain
        chain.append(error := inner)
