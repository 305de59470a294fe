"""How the library survives a signal handler that raises, as the one for Ctrl-C does.

On the main thread, a handler can raise between any two steps. One rule meets that:

    A change to shared state has a *repair*: a function that brings the state to rest from any
    point of the change, and that is safe to repeat. If the change is cut short, its repair is
    run to the end, and then the exception goes on.

`protect` applies the rule. Most changes are their own repair, and are marked `@must_finish`. A
lock is only ever taken through `@locked` or `with_lock`, whose repair is the release. `with lock:`
would not do: on Python 3.14 a handler can run after it has taken the lock and before it guards the
block.

Python 3.12 to 3.14 also leave a loop's jump unguarded if the loop stands directly in a `try`.
A change that is a function of its own, as these helpers require, is not affected.
"""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, TypeVarTuple, cast

from ._stdlib import is_held_here

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
Args = TypeVarTuple("Args")

# A repair may be cut short in its turn. The bound is for one that fails by itself.
_ATTEMPTS = 10


def protect(change: Callable[[*Args], T], repair: Callable[[*Args], object], *args: *Args) -> T:
    """Return `change(*args)`. If it raises, finish `repair(*args)` first."""
    try:
        return change(*args)
    except BaseException:
        finish(repair, *args)
        raise


def finish(repair: Callable[[*Args], T], *args: *Args, attempts: int = _ATTEMPTS) -> T:
    """Return `repair(*args)`, which is started again if it is cut short."""
    try:
        return repair(*args)
    except BaseException:
        if attempts > 1:
            finish(repair, *args, attempts=attempts - 1)
        raise


def must_finish(change: F) -> F:
    """Mark a function that is its own repair: once begun, it is run to its end."""

    @wraps(change)
    def finishing(*args: Any) -> Any:
        try:
            return change(*args)
        except BaseException:
            finish(change, *args)
            raise

    return cast(F, finishing)


def with_cleanup(change: Callable[[], T], cleanup: Callable[[], object]) -> T:
    """Do as `try: return change()` with `finally: cleanup()`, but never skip the clean-up."""
    return protect(lambda: (change(), cleanup())[0], cleanup)


def locked(method: F) -> F:
    """Mark a method that runs under its object's `_lock`. A handler or finalizer may nest these."""

    @wraps(method)
    def locking(self: Any, *args: Any) -> Any:
        lock = self._lock
        if is_held_here(lock):
            return method(self, *args)
        try:
            lock.acquire()
            result = method(self, *args)
            lock.release()
            return result
        except BaseException:
            finish(release_if_held, lock)
            raise

    return cast(F, locking)


def with_lock(lock: threading.RLock, change: Callable[[*Args], T], *args: *Args) -> T:
    """Return `change(*args)`, called under `lock` as a `@locked` method is."""
    return _Guard(lock).call(change, args)


class _Guard:
    def __init__(self, lock: threading.RLock) -> None:
        self._lock = lock

    @locked
    def call(self, change: Callable[[*Args], T], args: tuple[*Args]) -> T:
        return change(*args)


def release_if_held(lock: threading.RLock) -> None:
    """Repair a lock that a signal handler may have left held by this thread."""
    while is_held_here(lock):  # `change` may have taken it again, in a `with` that has leaked it.
        lock.release()


def on_main_thread() -> bool:
    """Tell whether this is the one thread on which signal handlers run."""
    return threading.get_ident() == threading.main_thread().ident
