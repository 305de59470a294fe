"""Runs a race in every schedule that strays only a little from the usual one, or in random ones.

A schedule strays by a *preemption*, which stops a thread between two lines, or by a *detour*,
which picks another thread than the oldest when the running one parks or ends. Most races need only
one or two. Nothing is pruned, so the explorer need not know which steps conflict. It also takes in
the threads that an executor starts.
"""

import concurrent.futures
import gc
import logging
import math
import os
import random
import time
from collections import deque
from contextlib import closing, contextmanager
from functools import cache, partial

import pytest
from races import stand_ins
from races.scheduler import Scheduler, Unwind

import futuretask

WATCHED = (
    os.path.dirname(futuretask.__file__),
    concurrent.futures._base.__file__,
    os.path.join(os.path.dirname(__file__), "test_"),
)
# These touch nothing that another thread can see, so a switch there is as good as one next to them.
PRIVATE_FILES = ("_callables", "_log", "_signals", "_stdlib", "context", "loops", "timeouts")
PRIVATE_FUNCTIONS = ("__init__", "_ft_bind", "new_parker", "set_this_thread", "this_thread")

# A body that is unwound at the end of a run has failed, and nobody will read that.
logging.getLogger("futuretask").addFilter(lambda record: Unwind not in (record.exc_info or ()))


def every_schedule(setup, threads, check, preemptions, *, detours=2, within=None):
    """Call `check` after each schedule of `threads`, simplest first, and count the schedules.

    `within` names the only modules in which to preempt, which makes a deeper search affordable.
    """
    is_watched = _watcher(within)
    pending = deque([({}, preemptions, detours)])
    count = 0
    with _stand_ins(), _on_one_core():
        while pending:
            plan = _Switches(pending, *pending.popleft())
            _run_once(Scheduler(is_watched, plan), setup, threads, check)
            count += 1
    return count


class _Switches:
    """Makes the given switches. After the last, adds each schedule with one more to `pending`."""

    def __init__(self, pending, switches, preemptions, detours):
        self._pending, self._switches = pending, switches
        self._preemptions, self._detours = preemptions, detours
        self._last = max(switches, default=0)
        self._pass(0)

    def _pass(self, step):
        after_last = 0 if self._preemptions else math.inf
        self.quiet_until = min((at for at in self._switches if at > step), default=after_last)

    def choose(self, step, usual, able, preempting):
        if step in self._switches:
            self._pass(step)
            return self._switches[step]
        left = self._preemptions - preempting, self._detours - (not preempting)
        if step > self._last and min(left) >= 0:
            self._pending += [(self._switches | {step: n}, *left) for n in able if n != usual]
        return usual


def random_schedules(setup, threads, check, seconds):
    """Do as `every_schedule` does, with any number of switches, also in the middle of a line."""
    is_watched = _watcher(None)
    end = time.monotonic() + seconds
    count = 0
    with _stand_ins(), _on_one_core():
        while time.monotonic() < end:
            _run_once(Scheduler(is_watched, _Chance(), count % 4 == 0), setup, threads, check)
            count += 1
    return count


class _Chance:
    """Switches now and then, at a rate that differs from run to run."""

    def __init__(self):
        self._rate = random.choice([0.01, 0.03, 0.1, 0.3])
        self.quiet_until = random.expovariate(self._rate)

    def choose(self, step, _usual, able, _preempting):
        self.quiet_until = step + random.expovariate(self._rate)
        return random.choice(able)


def _watcher(within):
    @cache
    def watches_file(path):
        module = os.path.basename(path).removesuffix(".py")
        wanted = module not in PRIVATE_FILES if within is None else module in within
        return wanted and path.startswith(WATCHED)

    return lambda code: watches_file(code.co_filename) and code.co_name not in PRIVATE_FUNCTIONS


@contextmanager
def _stand_ins():
    with pytest.MonkeyPatch.context() as patch:
        stand_ins.install(patch)
        yield


@contextmanager
def _on_one_core():
    """Only one thread runs at a time, and handing over to another core is several times slower."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [random.choice(list(cores))])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _run_once(scheduler, setup, threads, check):
    gc.disable()  # A finalizer would add steps to one run and not to the next.
    try:
        with closing(scheduler):
            stand_ins.reset()
            state = setup()
            scheduler.race([scheduler.spawn(partial(t, state), t.__name__) for t in threads])
            check(state)
    except BaseException as error:
        error.add_note("\n  ".join(["The schedule:", *scheduler.story[:100]]))
        raise
    finally:
        gc.enable()
