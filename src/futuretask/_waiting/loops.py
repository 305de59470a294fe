"""Finds the event loop that runs on this thread, without importing trio or anyio."""

import asyncio
import math
import os
import threading
import weakref
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import Context
from functools import partial
from sys import modules
from typing import Any

from .._signals import with_lock
from .._stdlib import running_asyncio_loop
from .patrol import FREES_AT_ONCE, patrol

_TEN_YEARS = 10 * 365 * 24 * 3600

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
    with_lock(lock, token.run_sync_soon, callback)


def checkpoint() -> Awaitable[None]:
    """Let the loop run its other work, and deliver a cancellation."""
    return modules["trio"].lowlevel.checkpoint() if is_trio(current_loop()) else asyncio.sleep(0)


def is_in_a_cancelled_scope() -> bool:
    """Tell whether a cancel scope of trio or anyio would cancel this task's next `checkpoint`."""
    try:
        if "trio" in modules and is_trio(current_loop()):
            return bool(modules["trio"].current_effective_deadline() == -math.inf)
        if (backend := modules.get("anyio._backends._asyncio")) is None:
            return False  # Nobody has made a scope on asyncio.
        # Asking anyio would slow every call by a fifth, so first see if this task is in any scope.
        known = getattr(getattr(backend, "_task_states", None), "data", None)
        if known is not None:
            state = known.get(weakref.ref(asyncio.current_task())) if known else None
            if state is None or getattr(state, "cancel_scope", True) is None:
                return False
        return bool(modules["anyio"].current_effective_deadline() == -math.inf)
    except (AttributeError, RuntimeError, TypeError):
        return False  # It is still being imported, or no task is running.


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
    never, the patrol polls the loop as well. The finalizer runs once, whoever is first.

    Replacing the loop's `close` would need no polling, but would miss a program that has looked
    the method up already, as for `atexit.register`.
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
        elif not FREES_AT_ONCE:
            patrol.add(self, partial(self._poll, loop))

    def _poll(self, loop: asyncio.AbstractEventLoop) -> None:  # pragma: no cover
        if loop.is_closed():
            patrol.remove(self)
            self._finalizer()

    def _set_timer(self, loop: asyncio.AbstractEventLoop, canary: "_Canary") -> None:
        if self._finalizer.alive:
            self._timer = weakref.ref(loop.call_later(_TEN_YEARS, self.stop, canary))

    def stop(self, _canary: object = None) -> None:
        """End the watch. Call this on the loop's thread."""
        self._finalizer.detach()
        patrol.remove(self)
        if (timer := self._timer()) is not None:
            timer.cancel()


class _Canary:
    pass
