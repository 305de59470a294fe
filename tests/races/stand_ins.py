"""Locks, threads and a clock that wait in the `Scheduler`, not in the operating system."""

import asyncio
import concurrent.futures
import selectors
import sys
import threading
from contextlib import closing
from functools import partial
from types import SimpleNamespace

from races.scheduler import Scheduler

from futuretask._waiting import deadlock, timeouts


def install(patch):
    """Give the stand-ins to the library and to `concurrent.futures.wait`, and to nobody else."""
    module = SimpleNamespace(**vars(threading))
    for stand_in in (Lock, RLock, Event, Thread):
        setattr(module, stand_in.__name__, stand_in)
    ours = [user for name, user in sys.modules.copy().items() if name.startswith("futuretask.")]
    for user in [*ours, concurrent.futures._base]:
        if hasattr(user, "threading"):
            patch.setattr(user, "threading", module)
    patch.setattr(deadlock, "_table", deadlock._Table())
    patch.setattr(timeouts, "monotonic", lambda: Scheduler.latest.now)


class Lock:
    def __init__(self):
        self._held = False

    def acquire(self, blocking=True, timeout=-1):
        if self._held and not blocking:
            return False
        if not Scheduler.latest.park(lambda: not self._held, None if timeout < 0 else timeout):
            return False
        self._held = True
        return True

    def release(self):
        if not self._held:
            raise RuntimeError("release unlocked lock")
        self._held = False

    def locked(self):
        return self._held

    def __enter__(self):
        return self.acquire()

    def __exit__(self, *_exc_info):
        self.release()


class RLock(Lock):
    _owner = None
    _depth = 0

    def acquire(self, blocking=True, timeout=-1):
        if not self._is_owned() and not super().acquire(blocking, timeout):
            return False
        self._owner = threading.get_ident()
        self._depth += 1
        return True

    def release(self):
        if not self._is_owned():
            raise RuntimeError("cannot release un-acquired lock")
        self._depth -= 1
        self._held = self._depth > 0

    def _is_owned(self):
        return self._held and self._owner == threading.get_ident()


class Event:
    def __init__(self):
        self._set = False

    def set(self):
        self._set = True

    def wait(self, timeout=None):
        return Scheduler.latest.park(lambda: self._set, timeout)


class Thread:
    """Has no `join`: a pool holds its threads weakly, and nothing else holds this one."""

    def __init__(self, *, target, args, name, daemon):
        self.start = partial(Scheduler.latest.spawn, partial(target, *args), name)


def run_loop(coroutine):
    """Do as `asyncio.run` does, on a `Loop`."""
    with closing(Loop()) as loop:
        return loop.run_until_complete(coroutine)


class Loop(asyncio.SelectorEventLoop):
    """asyncio's own loop, which parks in the scheduler when it has nothing to do. No timers."""

    def __init__(self):
        self._parking = _Selector()
        super().__init__(self._parking)

    def call_soon_threadsafe(self, *args, **kwargs):
        self._parking.called = True
        return super().call_soon_threadsafe(*args, **kwargs)


class _Selector(selectors.SelectSelector):
    called = False

    def select(self, timeout=None):
        if timeout != 0:
            Scheduler.latest.park(lambda: self.called)
        self.called = False
        return []
