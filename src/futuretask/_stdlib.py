"""Small uses of the standard library's private parts."""

import asyncio
import concurrent.futures
import gc
import operator
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from operator import methodcaller
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar

K = TypeVar("K")
V = TypeVar("V")

running_asyncio_loop: Callable[[], asyncio.AbstractEventLoop | None] = asyncio._get_running_loop
#: Tells whether this thread holds a reentrant lock.
is_held_here: Callable[[threading.RLock], bool] = methodcaller("_is_owned")


if TYPE_CHECKING:

    def copy_of(mapping: dict[K, V], /) -> dict[K, V]:
        """Copy a dict that other threads may be changing."""

else:
    # `dict.copy` is documented as atomic. But on Python 3.11 it can start a collection halfway, in
    # which a finalizer or another thread changes the dict, and the copy then fails when it is
    # iterated. `dict()` allocates before it reads, and so is one step there.
    copy_of = dict.copy if sys.version_info >= (3, 12) else dict


def before_threads_are_joined(hook: Callable[[], None]) -> None:
    """Call `hook` at exit. `atexit` is too late: idle workers would already be waited for."""
    threading._register_atexit(hook)  # type: ignore[attr-defined]


def threads_in_limbo() -> dict[Any, Any]:
    """Return the threads that have been started and are not running yet."""
    return getattr(threading, "_limbo", {})


def lock_of_thread_start() -> "threading.RLock":
    """Return the lock that `Thread.start` takes, and that a new thread needs to get going."""
    lock: Any = getattr(threading, "_active_limbo_lock", None)
    return lock if hasattr(lock, "_is_owned") else threading.RLock()  # gevent's has no owner.


def current_frames() -> dict[int, FrameType]:
    """Return the innermost frame of each thread."""
    if sys.version_info >= (3, 12) or sys.implementation.name != "cpython" or not gc.isenabled():
        return sys._current_frames()
    # On Python 3.11, a collection inside that call can deadlock the interpreter. With no bytecode
    # between the steps, no other thread can turn the collector back on.
    steps: list[Callable[[], Any]] = [gc.disable, sys._current_frames, gc.enable]
    try:
        return dict([*map(operator.call, steps)][1])
    finally:
        gc.enable()


def loop_that_ends_its_executor_here() -> asyncio.AbstractEventLoop | None:
    """Return the loop that has started this thread to shut its default executor down, if any."""
    target = getattr(threading.current_thread(), "_target", None)
    loop = getattr(target, "__self__", None)
    is_for_that = getattr(target, "__name__", None) == "_do_shutdown"
    return loop if is_for_that and isinstance(loop, asyncio.AbstractEventLoop) else None


def forget_this_thread() -> None:
    """Keep a thread that `threading` did not start from staying in `threading.enumerate()`."""
    threading._active.pop(threading.get_ident(), None)  # type: ignore[attr-defined]


def tolerate_late_failure(future: concurrent.futures.Future[Any]) -> None:
    """Let a process pool fail `future` after we have cancelled it.

    When a worker process dies, Python 3.11 fails every pending future. A cancelled one raises
    there, which kills the pool's manager thread and strands the others.
    """
    reference = weakref.ref(future)

    def set_exception(exception: BaseException | None) -> None:
        target = reference()
        assert target is not None  # The caller reached this function through it.
        with suppress(concurrent.futures.InvalidStateError):
            type(target).set_exception(target, exception)

    future.set_exception = set_exception  # type: ignore[method-assign]


def why_broken(executor: concurrent.futures.Executor) -> BaseException | None:
    """Return the error of a process pool that has lost a worker."""
    process = sys.modules.get("concurrent.futures.process")
    if process is None or not isinstance(executor, process.ProcessPoolExecutor):
        return None
    reason = executor._broken
    return process.BrokenProcessPool(reason) if reason else None


class StdlibAttribute:
    """Computes an attribute that monitoring code reads on the stdlib's pool or future.

    Unlike a property, it gives way to a subclass that assigns the same name.
    """

    def __init__(self, read: Callable[[Any], object]) -> None:
        self._read = read

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else self._read(instance)
