"""Locks, threads and a clock that wait in the `Scheduler`, not in the operating system."""

import asyncio
import concurrent.futures
import math
import sys
import threading
from contextlib import closing
from functools import partial
from types import SimpleNamespace

from races.scheduler import Scheduler

from futuretask._lifecycle import process
from futuretask._streams import channel
from futuretask._waiting import deadlock, threads, timeouts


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
    # This only guards against signals, and adds a timeout.
    patch.setattr(threads, "_SECOND_LOOK", math.inf)
    patch.setattr(channel, "_STALL_SECONDS", math.inf)  # So does this, which only warns.
    # The exit of the interpreter must not wait for an executor whose threads were unwound.
    patch.setattr(process, "_states", process.WeakBag())


def reset():
    """Forget the last run."""
    deadlock._table.reset()


def settle():
    """In a set-up, let the threads that it has started run until all are parked."""
    Scheduler.latest.settle()


class Lock:
    def __init__(self):
        self._held = False

    def acquire(self, blocking=True, timeout=-1):
        if self._held and not blocking:
            return False
        seconds = timeout if 0 <= timeout < math.inf else None
        if not Scheduler.latest.park(lambda: not self._held, seconds):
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
    def __init__(self, group=None, target=None, name=None, args=(), *, daemon=None, context=None):
        self.name = name
        self._call = partial(target, *args)
        self._strand = None

    def start(self):
        self._strand = Scheduler.latest.spawn(self._run, self.name)

    def _run(self):
        vars(self).pop("_call")()

    def is_alive(self):
        return self._strand is not None and not self._strand.ended

    def join(self):
        Scheduler.latest.park(lambda: self._strand.ended)


def run_loop(coroutine):
    """Do as `asyncio.run` does, on a `Loop`."""
    with closing(Loop()) as loop:
        return loop.run_until_complete(coroutine)


class Loop(asyncio.BaseEventLoop):
    """asyncio's own loop, which parks in the scheduler when it has nothing to do. No timers."""

    def __init__(self):
        super().__init__()
        self._selector = self
        self._woken = False

    def select(self, timeout):
        if timeout != 0:
            Scheduler.latest.park(lambda: self._woken)
        self._woken = False

    def _write_to_self(self):
        self._woken = True

    def _process_events(self, _events):
        pass
