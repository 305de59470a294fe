"""Starts a thread in a way that blocks no loop, and that Ctrl-C cannot harm.

`Thread.start` ends by waiting on an `Event` that the new thread sets. That wait blocks an event
loop, and an exception from a signal handler inside it can leave the event's lock held, so that
the new thread never gets going. So the thread is given a stand-in for that event.
"""

import sys
import threading
import weakref
from collections.abc import Callable
from contextvars import Context, copy_context
from typing import Any

from .._signals import protect, release_if_held
from .._stdlib import copy_of, lock_of_thread_start, threads_in_limbo
from .loops import current_loop
from .threads import new_parker, unpark


def new_thread(name: str, target: Callable[[], object], *, daemon: bool) -> threading.Thread:
    """Make a thread that neither sees nor keeps alive the context of the one that starts it."""
    options: dict[str, Any] = {"context": Context()} if sys.version_info >= (3, 14) else {}
    return threading.Thread(None, Context().run, name, (target,), daemon=daemon, **options)


def start_thread(thread: threading.Thread) -> None:
    """Call `thread.start()`, and return as soon as the system has made the thread.

    Raises `RuntimeError` if there are no threads to be had. If a signal handler raises, the
    thread may or may not have started.
    """
    if sys.is_finalizing():  # Python 3.11 would make a thread that never runs.
        raise RuntimeError("can't create new thread at interpreter shutdown")
    started = thread._started = _Started(thread)  # type: ignore[attr-defined]
    # Sentry's patch of `start` sets context variables. On a worker, every task would get those.
    protect(lambda: copy_context().run(thread.start), started.repair)


def wait_until_running(thread: threading.Thread) -> None:
    """Wait as `Thread.start` would have, unless that would block an event loop.

    Programs count on it: the first task of a pool has begun by the time that `submit` returns,
    more often than not, and every thread that they can see has its `ident`.
    """
    if current_loop() is None:
        thread._started.is_set()  # type: ignore[attr-defined]


def wait_for_threads_on_their_way() -> None:
    """At exit, let every thread arrive. Before Python 3.13, the exit waits only for those."""
    for thread in copy_of(threads_in_limbo()):
        if type(started := getattr(thread, "_started", None)) is _Started:
            started.is_set()


class _Started:
    """Moves the wait for a new thread from `start` to whoever first asks about the thread.

    `start` ends with `wait`, and the new thread begins with `set`. `join` and `is_alive` call
    `is_set`, so they behave as if `start` had waited.
    """

    def __init__(self, thread: threading.Thread) -> None:
        self._thread = weakref.ref(thread)
        self._is_coming = self._is_over = self._is_set = False
        self._start_is_over = new_parker()
        self._latch = new_parker()

    def wait(self, timeout: float | None = None) -> bool:
        self._let_it_go()  # First, or a handler that joins the thread just here would hang.
        self._is_coming = True
        return True

    def repair(self) -> None:
        """Tidy up after an exception in `start`, which may have come at any point."""
        # It takes this in a `with` statement, which a handler can leave held on Python 3.14.
        release_if_held(lock_of_thread_start())
        if not self._is_over:  # If the thread comes after all, `set` puts it back.
            threads_in_limbo().pop(self._thread(), None)
        self._let_it_go()

    def _let_it_go(self) -> None:
        self._is_over = True
        unpark(self._start_is_over)

    def set(self) -> None:
        # If a handler raises just after the system has made the thread, `start` takes it for a
        # refusal and strikes the thread off the list. The thread would then die as it tried to
        # do the same. So let `start` end first, as it mostly has, and then undo that.
        self._start_is_over.acquire()
        thread = self._thread()
        threads_in_limbo()[thread] = thread
        self._is_set = True
        self._latch.release()

    def is_set(self) -> bool:
        if self._is_coming and not self._is_set:
            self._latch.acquire()
            self._latch.release()
        return self._is_set

    def _at_fork_reinit(self) -> None:
        self._is_coming = False  # In the child, it never will.
