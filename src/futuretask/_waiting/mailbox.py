"""Carries wake-ups from any thread to one event loop, a whole burst at a time."""

import asyncio
import os
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import Context
from functools import cache
from sys import modules
from typing import Any

from .._signals import finish
from .._stdlib import copy_of, running_asyncio_loop
from .goals import WaitList
from .loops import call_soon_on_trio, current_loop, is_trio


class Mailbox:
    """Any thread posts callbacks, and the loop calls them. One wake-up serves all that wait."""

    def __init__(self, loop: Any) -> None:
        self.loop = loop
        self._is_trio = is_trio(loop)
        self._context = Context()
        self._posted: deque[Any] = deque()
        self._drain_is_due = False
        self._process = _process

    def post(self, item: Any) -> None:
        """Have `item` delivered on the loop. After a signal, that may happen twice."""
        # Append and then read the mark. If we read it first, the drain that we count on could be
        # over before the item is in, and the item would stay here with no drain to come.
        self._posted.append(item)
        if not self._drain_is_due:
            try:
                self._request_drain()
            except BaseException:
                finish(self._request_drain)  # A spare drain does no harm.
                raise

    def _request_drain(self) -> None:
        self._drain_is_due = True
        if self._process is not _process:
            return  # A loop that ran at a fork is the parent's to wake.
        if self._is_trio:
            with suppress(modules["trio"].RunFinishedError):
                call_soon_on_trio(self.loop, self._drain)
            return
        try:
            self.loop.call_soon_threadsafe(self._drain, context=self._context)
        except RuntimeError:
            if not self.loop.is_closed():
                raise

    def _drain(self) -> None:
        try:
            # Clear this first: whoever posts from now on asks for another drain. The other order
            # could leave an item here with no drain to come.
            self._drain_is_due = False
            # Later posts are left to that drain, so that busy workers cannot hold the loop here.
            self._deliver(self._posted, len(self._posted))
        except BaseException:
            finish(self._request_drain)  # The loop may be run again after Ctrl-C.
            raise

    def _deliver(self, posted: deque[Any], count: int) -> None:
        for _ in range(count):
            posted[0]()
            posted.popleft()


class _Waiters(dict[Any, None]):
    """The coroutines of one loop in one wait list.

    A dict never shrinks, so a crowd of waiters gets one of its own, which leaves with the last.
    """

    def __call__(self, mailbox: Mailbox) -> None:
        # A copy, since the loop's thread removes each waiter that wakes while we are still here.
        for waiter in copy_of(self):
            mailbox.post(waiter)
            self.pop(waiter, None)


class WaiterMailbox(Mailbox):
    """The mailbox through which the waiting coroutines of one loop are woken."""

    #: Makes what one coroutine waits on, once: an asyncio future, or a trio event.
    new_waiter: Callable[[], Any]

    def wake(self, waiter: Any) -> None:
        """Do as `post` does, for a waker that is likely to be on this very loop."""
        self.post(waiter)

    def add(self, wait_list: WaitList, waiter: object) -> None:
        """Have `waiter` posted here when `wait_list` is woken."""
        waiters: Any = wait_list.setdefault(self, _Waiters())
        waiters[waiter] = None

    def remove(self, wait_list: WaitList, waiter: object) -> None:
        waiters: Any = wait_list.get(self)
        if waiters is not None:
            waiters.pop(waiter, None)
            if not waiters:
                wait_list.pop(self, None)

    def park(self, waiter: Any, seconds: float | None) -> Awaitable[bool]:
        """Suspend until `waiter` is woken, and tell whether that came within `seconds`."""
        raise NotImplementedError


class AsyncioMailbox(WaiterMailbox):
    """For asyncio and uvloop."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self.new_waiter = loop.create_future

    def wake(self, waiter: asyncio.Future[bool]) -> None:
        if waiter.done():
            return
        if running_asyncio_loop() is self.loop:
            waiter.set_result(True)  # That saves the loop a turn.
        else:
            self.post(waiter)

    def _deliver(self, posted: deque[Any], count: int) -> None:
        for _ in range(count):
            waiter = posted[0]
            if not waiter.done():
                waiter.set_result(True)
            posted.popleft()

    def park(self, waiter: asyncio.Future[bool], seconds: float | None) -> Awaitable[bool]:
        return waiter if seconds is None else self._park_for(waiter, seconds)

    async def _park_for(self, waiter: asyncio.Future[bool], seconds: float) -> bool:
        if not isinstance(self.loop, asyncio.BaseEventLoop):
            seconds += 0.002  # uvloop rounds both its clock and the delay to milliseconds.
        timer = self.loop.call_later(seconds, self._expire, waiter)
        try:
            return await waiter
        finally:
            timer.cancel()

    @staticmethod
    def _expire(waiter: asyncio.Future[bool]) -> None:
        if not waiter.done():
            waiter.set_result(False)


class TrioMailbox(WaiterMailbox):
    """For trio, whose token stands for the loop."""

    def __init__(self, token: Any) -> None:
        super().__init__(token)
        self.new_waiter = modules["trio"].Event

    def _deliver(self, posted: deque[Any], count: int) -> None:
        for _ in range(count):
            posted.popleft().set()

    async def park(self, waiter: Any, seconds: float | None) -> bool:
        trio = modules["trio"]
        if seconds is None:
            await waiter.wait()
        else:
            with trio.move_on_after(seconds):
                await waiter.wait()
        # As on asyncio, a cancellation that comes together with the wake-up wins.
        await trio.lowlevel.checkpoint_if_cancelled()
        return bool(waiter.is_set())


def current_mailbox() -> WaiterMailbox:
    """Return the mailbox of this thread's running loop, which keeps it for its lifetime."""
    loop: Any = current_loop() if "trio" in modules else running_asyncio_loop()
    mailbox: WaiterMailbox | None = getattr(loop, "_futuretask_mailbox", None)
    if mailbox is not None and mailbox._process is _process:
        return mailbox
    if loop is None:
        raise RuntimeError(
            "no asyncio or trio loop is running on this thread. Use the blocking form here."
        )
    if is_trio(loop):
        if (mailbox := _trio_variable().get(None)) is None:
            _trio_variable().set(mailbox := TrioMailbox(loop))
        return mailbox
    mailbox = AsyncioMailbox(loop)
    with suppress(AttributeError):  # A loop without attributes gets a mailbox for each wait.
        loop._futuretask_mailbox = mailbox
    return mailbox


@cache
def _trio_variable() -> Any:
    return modules["trio"].lowlevel.RunVar("futuretask mailbox")


_process = object()


def _after_fork() -> None:
    global _process
    _process = object()


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_after_fork)
