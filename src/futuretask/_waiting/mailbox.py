"""Carries wake-ups from any thread to one event loop, a whole burst at a time."""

import asyncio
import os
import threading
import weakref
from collections import deque
from collections.abc import Awaitable, Callable
from contextvars import Context
from sys import modules
from typing import Any

from .loops import current_loop, is_trio
from .threads import local, ring


class Mailbox:
    """The waiters of one loop that are due to wake.

    Only waiters and scheduled drains own a mailbox. Its thread knows it by a weak reference, so
    it never keeps a finished loop alive.
    """

    __slots__ = ("__weakref__", "_armed", "_generation", "_posted", "loop", "new_waiter")

    #: Counts forks. A loop that the parent ran is not ours to wake.
    generation = 0

    #: Makes what one coroutine waits on, once.
    new_waiter: Callable[[], Any]

    def __init__(self, loop: Any) -> None:
        self.loop = loop
        self._posted: deque[Any] = deque()
        # Held while a drain is on its way. Nobody ever blocks on it.
        self._armed = threading.Lock()
        self._generation = Mailbox.generation

    def post(self, waiter: Any) -> None:
        """Have `waiter` woken on the loop. Any thread may call this."""
        self._posted.append(waiter)
        try:
            if not self._armed.locked() and self._armed.acquire(False):
                self._request_drain()
        except BaseException:
            # Ctrl-C may have left it armed with no drain on the way. A spare drain is harmless.
            self._request_drain()
            raise

    def _request_drain(self) -> None:
        try:
            if self._generation == Mailbox.generation:
                self._call_soon(self._drain)
        except RuntimeError:
            # The loop has closed, so these waiters will never run again.
            ring(self._armed)
            self._posted.clear()

    def _drain(self) -> None:
        try:
            # Disarm first: whoever posts from now on asks for another drain. The other order
            # could leave a waiter here with no wake-up on the way.
            ring(self._armed)
            take, wake = self._posted.popleft, self._wake
            # Later posts are left to that drain, so that busy workers cannot hold the loop here.
            for _ in range(len(self._posted)):
                wake(take())
        except BaseException:
            self._request_drain()  # The loop may be run again after Ctrl-C.
            raise

    def _call_soon(self, callback: Callable[[], None]) -> None:
        raise NotImplementedError

    @staticmethod
    def _wake(waiter: Any) -> None:
        raise NotImplementedError

    def park(self, waiter: Any, seconds: float | None) -> Awaitable[object]:
        """Suspend until `waiter` is woken or `seconds` have passed."""
        raise NotImplementedError


class AsyncioMailbox(Mailbox):
    """For asyncio and uvloop. A waiter is a future that carries no value."""

    __slots__ = ()

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self.new_waiter = loop.create_future

    def _call_soon(self, callback: Callable[[], None]) -> None:
        self.loop.call_soon_threadsafe(callback, context=Context())

    @staticmethod
    def _wake(waiter: asyncio.Future[None]) -> None:
        if not waiter.done():
            waiter.set_result(None)

    def park(self, waiter: asyncio.Future[None], seconds: float | None) -> Awaitable[object]:
        return waiter if seconds is None else self._park_timed(waiter, seconds)

    async def _park_timed(self, waiter: asyncio.Future[None], seconds: float) -> None:
        # uvloop rounds to milliseconds, and would spin through the last half of one.
        timer = self.loop.call_later(max(seconds, 0.001), self._wake, waiter)
        try:
            await waiter
        finally:
            timer.cancel()


class TrioMailbox(Mailbox):
    """For trio, whose token stands for the loop. A waiter is an event."""

    __slots__ = ()

    def __init__(self, token: Any) -> None:
        super().__init__(token)
        self.new_waiter = modules["trio"].Event

    def _call_soon(self, callback: Callable[[], None]) -> None:
        self.loop.run_sync_soon(callback)

    @staticmethod
    def _wake(waiter: Any) -> None:
        waiter.set()

    async def park(self, waiter: Any, seconds: float | None) -> None:
        trio = modules["trio"]
        if seconds is None:
            await waiter.wait()
        else:
            with trio.move_on_after(seconds):
                await waiter.wait()
        # As on asyncio, a cancellation that comes together with the wake-up wins.
        await trio.lowlevel.checkpoint_if_cancelled()


def current_mailbox() -> Mailbox:
    """Return the mailbox of the loop that runs on this thread."""
    loop = current_loop()
    mailbox: Mailbox | None = local.here.mailbox()
    if mailbox is None or mailbox.loop is not loop:
        if loop is None:
            raise RuntimeError(
                "no asyncio or trio loop is running on this thread. Use the blocking form here."
            )
        mailbox = TrioMailbox(loop) if is_trio(loop) else AsyncioMailbox(loop)
        local.here.mailbox = weakref.ref(mailbox)
    return mailbox


def _disown_mailboxes() -> None:
    Mailbox.generation += 1
    local.here.mailbox = lambda: None


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_disown_mailboxes)
