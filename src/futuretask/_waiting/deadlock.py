"""Refuses a blocking wait that could never end.

A thread that parks without a timeout is entered in a table, with its goal, and so is the loop
that it runs. A goal names the threads and loops that could reach it. The wait is hopeless if all
that can be found by following those names are in the table. One that is busy, idle, in a timed
wait or unknown is not in it, so the check errs towards waiting.
"""

import os
import threading
from functools import partial
from typing import NamedTuple

from .._errors import DeadlockError
from .._signals import locked, with_cleanup
from .._stdlib import copy_of, running_asyncio_loop
from .flag import Flag
from .goals import Goal
from .loops import current_loop
from .threads import ThreadState, park, unpark
from .timeouts import Deadline


class _Wait(NamedTuple):
    parker: threading.Lock
    goal: Goal
    flag: Flag | None
    #: The thread and the loops that the wait holds up.
    blocked: set[object]


class _Table:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        # While the lock is held, no entered thread can get past its wait, so a search sees one
        # moment. Without it, we could find A waiting for B, and later B waiting for A, though A
        # had gone on in between.
        self._lock = threading.RLock()
        self.parked: dict[object, _Wait] = {}

    @locked
    def enter(self, wait: _Wait) -> set[object]:
        """Record `wait`. If it is hopeless, do not, and return who is stuck."""
        self.parked.update(dict.fromkeys(wait.blocked, wait))
        stuck = _find_stuck(wait)
        if stuck:
            # Leave before the lock is released. Another thread of the cycle could otherwise find us
            # still entered and be refused too, though our error is about to set it free.
            self.leave(wait)
        return stuck

    @locked
    def leave(self, wait: _Wait) -> None:
        for blocked in wait.blocked:
            self.parked.pop(blocked, None)

    @locked
    def waits(self) -> list[_Wait]:
        return list(copy_of(self.parked).values())


_table = _Table()
if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_table.reset)


def is_bystander(here: ThreadState) -> bool:
    """Tell whether this thread has no task, pool, stream or loop, so that no goal can need it."""
    return here.task is None and not (here.pool_name or here.streams) and current_loop() is None


def park_or_refuse(
    parker: threading.Lock, goal: Goal, here: ThreadState, flag: Flag | None, deadline: Deadline
) -> bool:
    """Do as `park` does, or raise `DeadlockError` if nobody could ever reach `goal`."""
    if is_bystander(here):
        return park(parker, deadline)
    wait = _Wait(parker, goal, flag, {here, current_loop(), running_asyncio_loop()} - {None})

    def enter_and_park() -> bool:
        if stuck := _table.enter(wait):
            raise DeadlockError(_explain(stuck, here))
        return park(parker, deadline)

    return with_cleanup(enter_and_park, partial(_table.leave, wait))


def check_again() -> None:
    """Have each parked thread repeat its check, now that fewer threads can reach its goal."""
    for wait in _table.waits():
        unpark(wait.parker)


def _find_stuck(start: _Wait) -> set[object]:
    """Return the threads and loops that `start` depends on if none can move, else nothing."""
    needed: set[object] = set()
    waits = [start]
    for wait in waits:
        for other in wait.goal.needs():
            if other not in needed:
                if (its_wait := _table.parked.get(other)) is None:
                    return set()
                needed.add(other)
                waits.append(its_wait)
    # This comes last. A worker can finish a task and retire while we search. If we had looked at
    # the goals first, we would have found that one unreached, and then nobody left to reach it.
    if any(wait.goal.reached() or (wait.flag and wait.flag.is_set()) for wait in waits):
        return set()
    return needed


def _explain(stuck: set[object], here: ThreadState) -> str:
    threads = [party for party in stuck if isinstance(party, ThreadState)]
    if len(threads) < len(stuck):
        return (
            "this wait needs an event loop whose own thread is blocked by it. On a loop's "
            "thread, await the call (get(), await_termination(), async with) instead of blocking."
        )
    if len(threads) > 1 and any(thread.streams for thread in threads):
        return (
            "the producer of a stream keeps its worker until the stream is read to the end or "
            "closed, and its reader is waiting for work that needs that worker. Close the stream "
            "first, pass pinned=False to iterate, use another pool, or raise max_workers."
        )
    pools = {thread.pool_name for thread in threads}
    if pools == {None}:
        who = "a task is waiting on itself" if stuck == {here} else "tasks wait on each other"
        return f"{who}, so the wait can never end. Wait from outside the task instead."
    names = " and ".join(sorted(repr(name) for name in pools if name is not None))
    if stuck == {here}:
        return (
            f"a worker of {names} is waiting on itself: on its own task, on its own pool's end, "
            "or on a task that no other worker can run. Wait from outside the pool, submit "
            "inner tasks to another pool, or raise max_workers."
        )
    return (
        f"{len(threads)} threads, with the workers of {names}, are waiting on work that only "
        "they can do, so none can finish. Submit the inner tasks to another pool, or raise "
        "max_workers."
    )
