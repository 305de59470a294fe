"""`Condition.wait`, in which `Event`, `Semaphore`, `Barrier`, `Queue` and futures all wait."""

import sys
import threading
from operator import attrgetter
from typing import Any

from .._waiting.blocks import uncut
from .._waiting.careless import must_not_be_cut
from .._waiting.flag import Flag
from .._waiting.threads import new_parker, unpark
from .reach import cutting_block
from .sites import Function, Site

_private_parts = attrgetter("_waiters.remove", "_is_owned", "_release_save", "_acquire_restore")


def sites() -> list[Site]:
    def needs() -> object:
        return _private_parts(threading.Condition(threading.Lock()))

    return [
        Site(threading.Condition, "wait", _wrap_wait, needs),
        Site(threading.Thread, "start", wrap_start),
    ]


def wrap_start(original: Function) -> Function:
    # It waits on an event, for a moment. Cut there, it would raise though the thread is running.
    def start(self: object, *args: Any, **kwargs: Any) -> Any:
        return uncut(lambda: original(self, *args, **kwargs))

    return start


def _wrap_wait(original: Function) -> Function:
    def wait(self: Any, timeout: float | None = None) -> Any:
        if (block := cutting_block()) is None or not self._is_owned():
            return original(self, timeout)
        # A wait of no time is only a look. The stdlib's pool takes one in `submit`, when it has
        # queued the call and not yet started a thread for it. NaN is the original's to judge too.
        if (timeout is not None and not timeout > 0) or must_not_be_cut(sys._getframe(1)):
            return original(self, timeout)
        return wait_or_raise(self, timeout, block.flag)

    return wait


class _Waiter:
    """Stands in a condition's line where the original `wait` puts a lock.

    No notification may be lost. Say that a task is cancelled in `queue.get()`, and that an item is
    put before its thread has woken. If the task took the notification, it would take the item with
    it, or else leave the next waiter asleep beside it. So an interrupted waiter refuses, as a lock
    that is not held does, and `notify` turns to the next in line. That happens under the
    condition's lock, which the waiter takes before it looks at `is_notified`.
    """

    def __init__(self, flag: Flag) -> None:
        self._flag = flag
        self.parker = new_parker()
        self.is_notified = False

    def release(self) -> None:
        if self.is_notified or self._flag.is_set():
            raise RuntimeError("this waiter takes no notification")
        self.is_notified = True
        unpark(self.parker)


def wait_or_raise(condition: Any, timeout: float | None, flag: Flag) -> bool:
    """Do as `condition.wait(timeout)` does, but raise `Interrupted` on an interrupt."""
    flag.check()
    waiter = _Waiter(flag)
    # Join the line while we hold the lock, or a `notify` just after its release would miss us.
    condition._waiters.append(waiter)
    saved = condition._release_save()
    try:
        _park(waiter, timeout, flag)
    finally:
        condition._acquire_restore(saved)
        if not waiter.is_notified and waiter in condition._waiters:
            condition._waiters.remove(waiter)
    # `notify` has counted this waiter, and woken no other in its place. To raise now would lose
    # that notification, so an interrupt that came later is left for the next blocking call.
    if waiter.is_notified:
        return True
    flag.check()
    return False


def _park(waiter: _Waiter, timeout: float | None, flag: Flag) -> None:
    def wake(parker: threading.Lock) -> None:
        # A slow interrupter can get here after the body has taken its interrupt and begun another
        # wait. To wake that one would make it return as if it had timed out.
        if flag.is_set():
            unpark(parker)

    try:
        flag.wait_list[waiter.parker] = wake
        # Look again: an interrupt that came before the line above has not seen this waiter.
        if not flag.is_set() and (timeout is None or timeout > 0):
            waiter.parker.acquire(True, -1 if timeout is None else timeout)
    finally:
        flag.wait_list.pop(waiter.parker, None)
