"""What the library knows about each thread, and the bell that a thread parks on."""

from __future__ import annotations

import threading
from contextvars import ContextVar
from typing import Any

from .._stdlib import is_held_here
from .flag import Interruptible
from .timeouts import Deadline, time_left


class ThreadState:
    """One thread. Only that thread writes these fields."""

    __slots__ = ("mailbox", "pool_name", "presets", "task", "ticket")

    def __init__(self, pool_name: str | None = None) -> None:
        self.pool_name = pool_name
        #: The innermost task whose body is running here.
        self.task: Interruptible | None = None
        #: The context variables that a pool's initializer set here.
        self.presets: tuple[tuple[ContextVar[Any], object], ...] = ()
        #: A weak reference to the mailbox of the loop that last waited here.
        self.mailbox: Any = lambda: None
        #: The claim on a place in a bounded queue of the submit that is under way here.
        self.ticket: object = None


class _Local(threading.local):
    def __init__(self) -> None:
        self.here = ThreadState()


local = _Local()
_SECOND_LOOK = 0.25


def new_bell() -> threading.Lock:
    """Make a bell: `park` waits on it until `ring`, and an earlier ring is not lost."""
    bell = threading.Lock()
    bell.acquire()
    return bell


def park(bell: threading.Lock, deadline: Deadline = None) -> None:
    """Wait until `bell` is rung, or until `deadline`.

    CPython leaves a signal unhandled if it comes just as the main thread lets go of the GIL to
    wait. That is when a worker starts the task, so it is a likely moment. A long wait therefore
    surfaces once, early on, which runs any such handler.
    """
    seconds = time_left(deadline)
    if seconds is None or seconds > _SECOND_LOOK:
        if bell.acquire(True, _SECOND_LOOK):
            return
        seconds = time_left(deadline)
    bell.acquire(True, -1 if seconds is None else seconds)


def ring(bell: threading.Lock) -> None:
    """Wake the thread that parks on `bell`."""
    try:
        bell.release()
    except RuntimeError:
        pass  # It has been rung already.


def release_after_ctrl_c(lock: threading.RLock, error: BaseException) -> None:
    """Release `lock` if Ctrl-C has struck on the very edge of its `with` block."""
    if isinstance(error, KeyboardInterrupt) and is_held_here(lock):
        lock.release()
