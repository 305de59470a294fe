"""What the library knows about each thread, and how a thread parks.

`threading.Lock` and `threading.local` are looked up at each use, because gevent and eventlet may
replace them after this module is imported.
"""

import builtins
import sys
import threading
import time
from contextvars import ContextVar
from typing import Any, Protocol

from .._signals import on_main_thread
from .flag import Flag
from .timeouts import Deadline, time_left

_SECOND_LOOK = 0.25
#: On Windows before Python 3.14, a wait for a lock does not end for a signal, such as Ctrl-C.
_LOCKS_ARE_DEAF = sys.platform == "win32" and sys.version_info < (3, 14)
_DEAF_SECONDS = 0.05
_FINALIZING: Any = getattr(builtins, "PythonFinalizationError", ())


class RunningTask(Protocol):
    """What a wait needs of the task in whose body it stands."""

    _ft_flag: Flag | None
    _ft_origin_loop: Any

    def _ft_get_flag(self) -> Flag: ...


class ThreadState:
    """One thread."""

    __slots__ = ("pool_name", "reservation", "streams", "task", "variables")

    def __init__(self, pool_name: str | None = None) -> None:
        self.pool_name = pool_name
        #: The innermost task whose body is running here.
        self.task: RunningTask | None = None
        #: The context variables that a pool's initializer set here, with their values.
        self.variables: tuple[tuple[ContextVar[Any], object], ...] = ()
        #: The place in a bounded queue that is reserved for the submit under way here.
        self.reservation: object = None
        #: The streams whose producers count on this thread to read on.
        self.streams: dict[int, None] = {}


_local = threading.local()


def this_thread() -> ThreadState:
    """Return the state of the calling thread."""
    if type(_local) is threading.local:
        try:
            return _local.state  # type: ignore[no-any-return]
        except AttributeError:
            pass
    return set_this_thread(ThreadState())


def set_this_thread(state: ThreadState) -> ThreadState:
    """Make `state` that of the calling thread."""
    global _local
    if type(_local) is not threading.local:  # Threads have become greenlets.
        _local = threading.local()
    _local.state = state
    return state


def new_parker() -> threading.Lock:
    """Make what a thread parks on. An `unpark` that comes before the `park` is not lost."""
    parker = threading.Lock()
    parker.acquire()
    return parker


def park(parker: threading.Lock, deadline: Deadline = None) -> bool:
    """Wait for `unpark`, and tell whether it came before `deadline`.

    CPython leaves a signal unhandled if it comes just as the main thread lets go of the GIL to
    wait. That is when a worker starts the task, so it is a likely moment. A long wait therefore
    surfaces once, early on, which runs any such handler.
    """
    try:
        if _LOCKS_ARE_DEAF and on_main_thread():
            return _park_in_slices(parker, deadline)
        if deadline is None:
            return parker.acquire(True, _SECOND_LOOK) or parker.acquire()
        seconds = time_left(deadline) or 0.0
        if seconds > _SECOND_LOOK:
            if parker.acquire(True, _SECOND_LOOK):
                return True
            # A slow signal handler uses time up. A clock that a test has frozen does not add any.
            seconds = min(seconds - _SECOND_LOOK, time_left(deadline) or 0.0)
        return parker.acquire(True, seconds)
    except _FINALIZING:
        # No other thread will run again, so Python 3.15 refuses to wait for a lock.
        if deadline is None:
            raise
        time.sleep(time_left(deadline) or 0.0)
        return False


def _park_in_slices(parker: threading.Lock, deadline: Deadline) -> bool:  # pragma: no cover
    """Surface at short intervals, each of which lets the handlers of pending signals run."""
    seconds = time_left(deadline)
    while seconds is None or seconds > _DEAF_SECONDS:
        if parker.acquire(True, _DEAF_SECONDS):
            return True
        if seconds is not None:
            left = time_left(deadline) or 0.0
            # If no time seems to have passed, a test has frozen the clock.
            seconds = left if left < seconds else seconds - _DEAF_SECONDS
    return parker.acquire(True, seconds)


def unpark(parker: threading.Lock) -> None:
    """Wake the thread that parks on `parker`."""
    if parker.locked():
        try:
            parker.release()
        except RuntimeError:
            pass  # Another thread has just done it.
