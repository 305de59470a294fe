"""Refuses a blocking wait that could never end.

A thread that parks without a timeout is entered in a table, with its goal, and so is the loop
that it runs. A goal names the parties that could reach it. The wait is hopeless if every party
that can be reached by following those names is in the table. A party that is busy, idle, in a
timed wait or unknown is not in it, so the check errs only towards waiting.
"""

from __future__ import annotations

import os
import threading

from .._errors import DeadlockError
from .._stdlib import running_asyncio_loop
from .flag import Flag
from .loops import current_loop
from .threads import ThreadState, park, release_after_ctrl_c
from .watchers import Goal


class _Table:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        # While the lock is held no entered thread can get past its wait, so a search sees one
        # moment. It is reentrant because a finalizer or signal handler may wait too.
        self.lock = threading.RLock()
        self.parked: dict[object, tuple[Goal, Flag | None]] = {}


_table = _Table()
if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_table.reset)


def is_bystander(here: ThreadState) -> bool:
    """Tell whether this thread is in no task, pool or loop, so that no goal can need it."""
    return here.task is None and here.pool_name is None and current_loop() is None


def park_or_refuse(bell: threading.Lock, goal: Goal, here: ThreadState, flag: Flag | None) -> None:
    """Park on `bell` without a timeout, or raise `DeadlockError` if nobody could ring it."""
    if is_bystander(here):
        park(bell)
        return
    parties = {here, current_loop(), running_asyncio_loop()} - {None}
    try:
        with _table.lock:
            _table.parked.update(dict.fromkeys(parties, (goal, flag)))
            stuck = _find_stuck(here)
            if stuck:
                _leave(parties)  # At once, so that this deadlock is reported to one thread only.
        if not stuck:
            park(bell)
            _leave(parties)
    except BaseException as error:
        release_after_ctrl_c(_table.lock, error)
        _leave(parties)
        raise
    if stuck:
        raise DeadlockError(_explain(stuck, here))


def _leave(parties: set[object]) -> None:
    with _table.lock:
        for party in parties:
            _table.parked.pop(party, None)


def _find_stuck(start: ThreadState) -> set[object]:
    """Return all the parties that `start` depends on if none of them can move, else nothing."""
    needed: set[object] = set()
    waits = [_table.parked[start]]
    for goal, _ in waits:
        for party in goal.needs():
            if party not in needed:
                if (wait := _table.parked.get(party)) is None:
                    return set()
                needed.add(party)
                waits.append(wait)
    # This comes last: a party that left the picture during the search did its work first.
    if any(goal.reached() or (flag is not None and flag.is_set()) for goal, flag in waits):
        return set()
    return needed


def _explain(stuck: set[object], here: ThreadState) -> str:
    threads = [party for party in stuck if isinstance(party, ThreadState)]
    if len(threads) < len(stuck):
        return (
            "this wait needs an event loop whose own thread is blocked by it. On a loop's "
            "thread, await the call (get(), await_termination(), async with) instead of blocking."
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
