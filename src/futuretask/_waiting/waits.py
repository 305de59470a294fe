"""The two ways to wait for a goal, and the means to write an algorithm once for both.

An algorithm is an `async def` that takes a `Wait`. Given `suspend`, it is an ordinary coroutine.
Given `blocking`, it never suspends, and `drive` runs it to its end on the calling thread.
"""

from collections.abc import Coroutine
from typing import Any, TypeVar

from .deadlock import park_or_refuse
from .mailbox import current_mailbox
from .threads import local, new_bell, park, ring
from .timeouts import Deadline, time_left
from .watchers import Goal, forget

T = TypeVar("T")


def block(goal: Goal, deadline: Deadline) -> bool:
    """Park this thread until `goal` is reached, and tell whether that was in time.

    Inside a task, an interrupt ends the wait with `Interrupted`.
    """
    here = local.here
    flag = None if here.task is None else here.task._get_flag()
    tables = goal.tables if flag is None else (*goal.tables, flag.watchers)
    while not goal.reached():
        if flag is not None:
            flag.check()
        if time_left(deadline) == 0:
            return False
        bell = new_bell()
        try:
            for table in tables:
                table[bell] = ring
            # Look again: what happened before we were in the tables rang no bell.
            if goal.reached() or (flag is not None and flag.is_set()):
                continue
            if deadline is None:
                park_or_refuse(bell, goal, here, flag)
            else:
                park(bell, deadline)
        finally:
            for table in tables:
                forget(table, bell)
        if flag is not None:
            flag.check()
    return True


async def suspend(goal: Goal, deadline: Deadline) -> bool:
    """Suspend this coroutine until `goal` is reached, and tell whether that was in time."""
    while not goal.reached():
        seconds = time_left(deadline)
        if seconds == 0:
            return False
        mailbox = current_mailbox()
        waiter = mailbox.new_waiter()
        try:
            for table in goal.tables:
                table[waiter] = mailbox.post
            # Look again: what happened before we were in the tables posted nothing.
            if not goal.reached():
                await mailbox.park(waiter, seconds)
        finally:
            for table in goal.tables:
                forget(table, waiter)
    return True


async def blocking(goal: Goal, deadline: Deadline) -> bool:
    """`block`, in the shape of a `Wait`."""
    return block(goal, deadline)


def drive(algorithm: Coroutine[Any, Any, T]) -> T:
    """Run an algorithm that was given `blocking`."""
    try:
        algorithm.send(None)
    except StopIteration as stop:
        value: T = stop.value
        return value
    raise AssertionError("a blocking algorithm suspended")  # pragma: no cover
