"""How the library survives a signal handler that raises, as the one for Ctrl-C does.

On the main thread, a handler can raise between any two steps. One rule meets that:

    A change to shared state has a *repair*: a function that brings the state to rest from any
    point of the change, and that is safe to repeat. If the change is cut short, its repair is
    run to the end, and then the exception goes on.

`protect` applies the rule. Most changes are their own repair, and use `must_finish`. A lock is
only ever taken through `locked`, whose repair is the release. `with lock:` would not do: on
Python 3.14 a handler can run after it has taken the lock and before it guards the block.

Python 3.12 to 3.14 also leave a loop's jump unguarded if the loop stands directly in a `try`.
A change that is a function of its own, as these helpers require, is not affected.
"""

import _thread
import threading
from collections.abc import Callable
from contextvars import copy_context
from typing import TypeVar, TypeVarTuple

from ._stdlib import forget_this_thread, is_held_here

T = TypeVar("T")
Args = TypeVarTuple("Args")

# A repair may be cut short in its turn. The bound is for one that fails by itself.
_ATTEMPTS = 10


def protect(change: Callable[[*Args], T], repair: Callable[[*Args], object], *args: *Args) -> T:
    """Return `change(*args)`. If it raises, finish `repair(*args)` first."""
    try:
        return change(*args)
    except BaseException:
        must_finish(repair, *args)
        raise


def must_finish(change: Callable[[*Args], T], *args: *Args, attempts: int = _ATTEMPTS) -> T:
    """Return `change(*args)`, which is its own repair."""
    try:
        return change(*args)
    except BaseException:
        if attempts > 1:
            must_finish(change, *args, attempts=attempts - 1)
        raise


def with_cleanup(change: Callable[[], T], cleanup: Callable[[], object]) -> T:
    """Do as `try: return change()` with `finally: cleanup()`, but never skip the clean-up."""
    return protect(lambda: (change(), cleanup())[0], cleanup)


def locked(lock: threading.RLock, change: Callable[[*Args], T], *args: *Args) -> T:
    """Return `change(*args)`, called under `lock`. A handler or finalizer may nest these."""
    if is_held_here(lock):
        return change(*args)
    try:
        lock.acquire()
        result = change(*args)
        lock.release()
        return result
    except BaseException:
        must_finish(release_if_held, lock)
        raise


def release_if_held(lock: threading.RLock) -> None:
    """Repair a lock that a signal handler may have left held by this thread."""
    while is_held_here(lock):  # `change` may have taken it again, in a `with` that has leaked it.
        lock.release()


def on_main_thread() -> bool:
    """Tell whether this is the one thread on which signal handlers run."""
    return threading.get_ident() == threading.main_thread().ident


def off_main_thread(change: Callable[[], T]) -> T:
    """Return `change()`, called where no handler can cut it short.

    This is for `Thread.start`, which has no repair: an exception inside it can leave one of the
    stdlib's locks held for good. If the caller's wait is cut short, `change` still goes on.
    """
    if not on_main_thread():
        return change()
    values: list[T] = []
    errors: list[BaseException] = []
    running = threading.Lock()

    def run() -> None:
        try:
            values.append(change())
        except BaseException as error:
            errors.append(error)
        forget_this_thread()  # A patched `Thread.start` may have asked who we are.
        running.release()

    running.acquire()
    try:
        _thread.start_new_thread(copy_context().run, (run,))
    except RuntimeError as error:
        if error.__traceback__ is not None and error.__traceback__.tb_next is not None:
            raise  # It has passed through a frame of Python code, so it is a handler's.
        return change()  # There are no threads to be had, as `change` will find too.
    running.acquire()
    if errors:
        raise errors.pop()
    return values[0]
