"""What a task's body calls to notice that it should stop."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ContextDecorator
from types import TracebackType

from .._callables import require_sync_callable
from .blocks import Deferring, Entries
from .goals import Goal
from .threads import this_thread
from .timeouts import Timeout, deadline_after
from .unblocking import OnInterrupt
from .waits import block

_NEVER = Goal((), lambda: False)


def is_interrupted() -> bool:
    """Tell whether the running task has been interrupted, and leave its flag as it is."""
    task = this_thread().task
    return task is not None and task._ft_flag is not None and task._ft_flag.is_set()


def check_interrupted() -> None:
    """If the running task has been interrupted, clear its flag and raise `Interrupted`."""
    task = this_thread().task
    if task is not None and task._ft_flag is not None:
        task._ft_flag.check()


def sleep(seconds: Timeout) -> None:
    """Block for `seconds`, or raise `Interrupted` as soon as the running task is interrupted."""
    block(_NEVER, deadline_after(seconds))


# This is a class because @contextmanager assigns to the exception, which a frozen one refuses.
class on_interrupt(ContextDecorator, AbstractContextManager[None]):
    """Call `callback` once if the running task is interrupted before or during a `with` block.

    The callback runs on the interrupting thread, or on the task's own if the interrupt came
    first, so it must be quick, as `process.kill` is. For a driver's cancel, use
    `interruptible(by=...)`. The block does not end while the callback runs, and the callback never
    starts after it. The flag stays set.
    """

    def __init__(self, callback: Callable[[], object]) -> None:
        require_sync_callable(callback)
        self._callback = callback
        self._entries = Entries()

    def __enter__(self) -> None:
        self._entries.enter(lambda flag: OnInterrupt(flag, self._callback))

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        self._entries.leave(exc_val)


class uninterruptible(AbstractContextManager[None]):
    """Put off an interrupt of the running task until after a `with` block.

    In the block, an interrupt wakes no wait, calls no callback and raises nothing, though
    `is_interrupted()` tells of it. Use it for a step that must not be left half done.
    """

    def __init__(self) -> None:
        self._entries = Entries()

    def __enter__(self) -> None:
        self._entries.enter(Deferring)

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        self._entries.leave(exc_val)
