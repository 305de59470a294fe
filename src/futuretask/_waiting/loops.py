"""Finds the event loop that runs on this thread, without importing trio or anyio."""

import _thread
import asyncio
import os
import sys
import threading
import time
import weakref
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import Context
from sys import modules
from typing import Any

from .._log import call_logged
from .._signals import locked
from .._stdlib import forget_this_thread, running_asyncio_loop

_TEN_YEARS = 10 * 365 * 24 * 3600
_PATROL_SECONDS = 0.1

#: PyPy frees an object only in a collection. Free-threaded CPython leaves it to the thread that
#: made it, which may be asleep. In a program that waits, neither need ever happen.
_FREES_AT_ONCE = sys.implementation.name == "cpython" and "free-threading" not in sys.version

#: Loops that ran when this process was forked. asyncio forgets its own, but trio does not.
_inherited: list[object] = []
if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=lambda: _inherited.append(current_loop()))


def current_loop() -> Any:
    """Return this thread's asyncio loop or trio token, or `None` on a plain thread."""
    # trio comes first: as a guest it runs on top of an asyncio loop, and cannot await its futures.
    if "trio" in modules:
        try:
            if modules["sniffio"].thread_local.name == "trio":
                token = modules["trio"].lowlevel.current_trio_token()
                if token not in _inherited:
                    return token
        except (AttributeError, KeyError):
            pass  # Another thread is still importing it.
    return running_asyncio_loop()


def is_trio(loop: object) -> bool:
    """Tell whether what `current_loop` gave is a trio token."""
    return hasattr(loop, "run_sync_soon")


def call_soon_on_trio(token: Any, callback: Callable[[], object]) -> None:
    """Do as `token.run_sync_soon` does, whose own lock a signal handler could leave held."""
    lock = getattr(getattr(token, "_reentry_queue", None), "lock", None) or threading.RLock()
    locked(lock, token.run_sync_soon, callback)


def checkpoint() -> Awaitable[None]:
    """Let the loop run its other work, and deliver a cancellation."""
    return modules["trio"].lowlevel.checkpoint() if is_trio(current_loop()) else asyncio.sleep(0)


def cancellation_errors() -> tuple[type[BaseException], ...]:
    """Return the exceptions with which the loops cancel a coroutine."""
    return asyncio.CancelledError, getattr(modules.get("trio"), "Cancelled", asyncio.CancelledError)


def shield() -> AbstractContextManager[object]:
    """Keep the cancel scopes of trio and anyio from reaching into a `with` block."""
    # If anyio has not been imported, there is no scope on asyncio to shield from.
    library = modules.get("trio" if is_trio(current_loop()) else "anyio")
    return nullcontext() if library is None else library.CancelScope(shield=True)


class CloseWatch:
    """Calls `callback` if an asyncio loop is closed before `stop()`.

    A loop has no hook for that, but closing drops its timers. So a timer far in the future is
    made the only owner of an object with a finalizer. Where that object may be freed late or
    never, the `_Patrol` looks at the loop as well. The finalizer runs once, whoever is first.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, callback: Callable[[], object]) -> None:
        """Any thread may start the watch. `callback` runs at once if the loop is closed."""
        self._timer: Callable[[], asyncio.TimerHandle | None] = lambda: None
        canary = _Canary()
        self._finalizer = weakref.finalize(canary, callback)
        self._finalizer.atexit = False
        try:
            loop.call_soon_threadsafe(self._set_timer, loop, canary, context=Context())
        except RuntimeError:
            self._finalizer()
        if loop.is_closed():  # A close on another thread can miss a call that is just being added.
            self._finalizer()
        elif not _FREES_AT_ONCE:
            _patrol.add(loop, self._finalizer)

    def _set_timer(self, loop: asyncio.AbstractEventLoop, canary: "_Canary") -> None:
        if self._finalizer.alive:
            self._timer = weakref.ref(loop.call_later(_TEN_YEARS, self.stop, canary))

    def stop(self, _canary: object = None) -> None:
        """End the watch. Call this on the loop's thread."""
        self._finalizer.detach()
        _patrol.remove(self._finalizer)
        if (timer := self._timer()) is not None:
            timer.cancel()


class _Canary:
    pass


class _Patrol:
    """One thread that asks the watched loops if they have closed, for as long as there are any.

    This polls because the only other way to hear of a close is to replace the loop's `close`
    method. That would miss a program that has looked it up already, as for `atexit.register`.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._loops: dict[weakref.finalize[Any, Any], asyncio.AbstractEventLoop] = {}
        self._on_duty = threading.Lock()

    def add(self, loop: asyncio.AbstractEventLoop, finalizer: "weakref.finalize[Any, Any]") -> None:
        self._loops[finalizer] = loop
        if not self._on_duty.locked():
            # Unlike `Thread.start`, this is one step, which Ctrl-C cannot cut in two.
            with suppress(RuntimeError):  # There is no thread to be had. The next watch tries anew.
                _thread.start_new_thread(self._run, ())

    def remove(self, finalizer: "weakref.finalize[Any, Any]") -> None:
        self._loops.pop(finalizer, None)

    def _run(self) -> None:
        # `add` stores a loop and then looks at the lock. This releases the lock and then looks at
        # the loops, so one of the two sees the other. A spare thread ends at once.
        while self._loops and self._on_duty.acquire(blocking=False):
            time.sleep(_PATROL_SECONDS)
            self._on_duty.release()  # A callback may block, and must not keep others from serving.
            self._end_watches_of_closed_loops()
        forget_this_thread()

    def _end_watches_of_closed_loops(self) -> None:
        for finalizer, loop in self._loops.copy().items():
            if loop.is_closed():
                self.remove(finalizer)
                call_logged("the clean-up of a closed loop", finalizer)


_patrol = _Patrol()
if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_patrol.reset)
