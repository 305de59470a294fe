"""Tries every schedule that has at most a few preemptions, each between two lines.

It prunes nothing, so it need not know which steps conflict. It also takes in the threads that a
pool starts.
"""

import concurrent.futures
import gc
import os
from contextlib import closing
from functools import partial

import pytest
from races import stand_ins
from races.scheduler import Scheduler

import futuretask
from futuretask._waiting import deadlock

LIBRARY = (os.path.dirname(futuretask.__file__), concurrent.futures._base.__file__)


def explore(setup, workers, check, preemptions):
    """Call `check` after each schedule of `workers`, and return how many there were."""
    watched = (*LIBRARY, *(worker.__code__.co_filename for worker in workers))
    pending = [({}, preemptions)]
    explored = 0
    with pytest.MonkeyPatch.context() as patch:
        stand_ins.install(patch)
        while pending:
            switches, left = pending.pop()
            scheduler = Scheduler(watched, switches)
            _run_once(scheduler, setup, workers, check)
            explored += 1
            pending += [
                (switches | {step: strand}, left - preempting)
                for step, strand, preempting in scheduler.untried
                if preempting <= left
            ]
    return explored


def _run_once(scheduler, setup, workers, check):
    gc.disable()  # A finalizer would add steps to one run and not to the next.
    try:
        with closing(scheduler):
            deadlock._table.reset()
            state = setup()
            scheduler.run([scheduler.spawn(partial(w, state), w.__name__) for w in workers])
            check(state)
    except BaseException as error:
        error.add_note("\n  ".join(["The schedule:", *scheduler.story]))
        raise
    finally:
        gc.enable()
