"""The two ways to wait for a goal, and the means to write an algorithm once for both.

An algorithm is an `async def` that takes a `Wait`. Given `suspend`, it is an ordinary coroutine.
Given `blocking`, it never suspends, and `drive` runs it to its end on the calling thread.
"""

import inspect
import sys
import traceback
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import nullcontext
from itertools import starmap
from operator import methodcaller
from typing import Any, TypeAlias, TypeVar, TypeVarTuple

from .._errors import Interrupted
from .._log import log_unread
from .deadlock import park_or_refuse
from .goals import Goal
from .loops import cancellation_errors, shield
from .mailbox import current_mailbox
from .threads import new_parker, park, this_thread, unpark
from .timeouts import Deadline, time_left

T = TypeVar("T")
Args = TypeVarTuple("Args")

Wait: TypeAlias = Callable[[Goal, Deadline], Awaitable[bool]]
"""Waits for a goal and tells whether it was reached in time: `blocking` or `suspend`."""

_start = methodcaller("send", None)


def block(goal: Goal, deadline: Deadline) -> bool:
    """Park this thread until `goal` is reached, and tell whether that was in time.

    Inside a task, an interrupt ends the wait with `Interrupted`.
    """
    here = this_thread()
    flag = None if here.task is None else here.task._ft_get_flag()
    if flag is not None and flag.is_deferred:
        flag = None
    wait_lists = goal.wait_lists if flag is None else (*goal.wait_lists, flag.wait_list)
    # A lock wait that runs out ends the wait whatever the clock says, which a test may freeze.
    in_time = True
    while not goal.reached():
        if flag is not None:
            flag.check()
        if not in_time or time_left(deadline) == 0:
            return False
        parker = new_parker()
        try:
            for wait_list in wait_lists:
                wait_list[parker] = unpark
            # Look again: what happened before we joined the lists did not unpark us.
            if goal.reached() or (flag is not None and flag.is_set()):
                continue
            if deadline is None:
                park_or_refuse(parker, goal, here, flag)
            else:
                in_time = park(parker, deadline)
        finally:
            for wait_list in wait_lists:
                wait_list.pop(parker, None)
        if flag is not None:
            flag.check()
    return True


async def suspend(goal: Goal, deadline: Deadline) -> bool:
    """Suspend this coroutine until `goal` is reached, and tell whether that was in time."""
    in_time = True  # As in `block`: the loop's clock may not be ours.
    while not goal.reached():
        seconds = time_left(deadline)
        if not in_time or seconds == 0:
            return False
        mailbox = current_mailbox()
        waiter = mailbox.new_waiter()
        try:
            for wait_list in goal.wait_lists:
                mailbox.add(wait_list, waiter)
            # Look again: what happened before we joined the lists posted nothing.
            if not goal.reached():
                in_time = await mailbox.park(waiter, seconds)
        finally:
            for wait_list in goal.wait_lists:
                mailbox.remove(wait_list, waiter)
    return True


async def blocking(goal: Goal, deadline: Deadline) -> bool:
    """`block`, in the shape of a `Wait`."""
    return block(goal, deadline)


def drive(algorithm: Callable[[Wait, *Args], Coroutine[Any, Any, T]], *args: *Args) -> T:
    """Run `algorithm(blocking, *args)` to its end, and return its value."""
    try:
        # No bytecode runs between the making of the coroutine and its start. If a signal handler
        # raised there, Python would warn the user of a coroutine that was never awaited.
        next(map(_start, starmap(algorithm, [(blocking, *args)])))
    except StopIteration as stop:
        value: T = stop.value
        return value
    raise AssertionError("a blocking algorithm suspended")  # pragma: no cover


def wait_unless(wait: Wait, goal: Goal, deadline: Deadline, unless: Goal | None) -> Awaitable[bool]:
    """Wait for `goal`. Give `False` if `deadline` or `unless` comes first."""
    return wait(goal, deadline) if unless is None else _wait_unless(wait, goal, deadline, unless)


async def _wait_unless(wait: Wait, goal: Goal, deadline: Deadline, unless: Goal) -> bool:
    return await wait(goal | unless, deadline) and bool(goal.reached() or not unless.reached())


def asks_to_stop(error: BaseException | None) -> bool:
    """Tell whether `error` is Ctrl-C, an interrupt or a loop's cancellation."""
    return _contains(error, (KeyboardInterrupt, Interrupted, *cancellation_errors()))


def _contains(error: BaseException | None, kinds: tuple[type[BaseException], ...]) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return any(_contains(inner, kinds) for inner in error.exceptions)
    return isinstance(error, kinds)


async def wait_even_if_cancelled(
    wait: Wait, finish: Callable[[], Awaitable[object]], leaving: BaseException | None
) -> None:
    """Await `finish()` until it returns, and then raise what has tried to end it early.

    `leaving` is the exception that is on its way out already. Cancellations and interrupts are
    outlasted however often they come. Anything else, such as Ctrl-C, ends the wait the second
    time, so that a body that never stops cannot hold its caller for good.

    `finish` should not be a `partial`: a signal handler can run as one returns, before the await.
    """
    outlasted: tuple[type[BaseException], ...] = (Interrupted, *cancellation_errors())
    held: BaseException | None = None
    warned = _contains(leaving, (KeyboardInterrupt,))
    if not _can_wait(wait, leaving):
        return
    try:
        while True:
            # A cancelled scope would cancel each further await, and so make this loop spin.
            shielded = wait is suspend and (held is not None or asks_to_stop(leaving))
            try:
                with shield() if shielded else nullcontext():
                    await finish()
                break
            except outlasted as error:
                held = held if warned else error
            except BaseException as error:
                if warned or isinstance(error, GeneratorExit):
                    raise
                held, warned = error, True
        if held is not None:
            if not warned and isinstance(leaving, Exception):  # Whoever cancelled will drop both.
                log_unread("a block failed, and was cancelled while it was being left", leaving)
            raise held
    finally:
        del held, leaving  # Their tracebacks keep this frame.


def _can_wait(wait: Wait, leaving: BaseException | None) -> bool:
    if sys.is_finalizing():
        return False  # No other thread will run again.
    if wait is blocking or not isinstance(leaving, GeneratorExit):
        return True
    # A coroutine that is being closed may not await again. An async generator may.
    thrown_in = [frame for frame, _ in traceback.walk_tb(leaving.__traceback__)][-1:]
    return any(frame.f_code.co_flags & inspect.CO_ASYNC_GENERATOR for frame in thrown_in)


def with_remedy(coroutine: Coroutine[Any, Any, T], name: str) -> Coroutine[Any, Any, T]:
    """Name a coroutine so that Python's "never awaited" warning says what to write instead."""
    coroutine.__qualname__ = remedy_for(name)  # type: ignore[attr-defined]
    return coroutine


def remedy_for(name: str) -> str:
    return f"{name}() [on an event loop, write `await {name}()`, or `{name}_sync()` to block]"
