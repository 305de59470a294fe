"""The two ways to wait for a goal, and the means to write an algorithm once for both.

An algorithm is an `async def` that takes a `Wait`. Given `SUSPENDING`, it is an ordinary
coroutine. Given `BLOCKING`, it never suspends, and `drive` runs it to its end on the spot.
"""

import inspect
import sys
import traceback
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import nullcontext
from itertools import starmap
from operator import methodcaller
from typing import Any, TypeVar, TypeVarTuple

from .._errors import Interrupted
from .._log import log_unread
from .deadlock import park_or_refuse
from .goals import Goal
from .loops import cancellation_errors, shield
from .mailbox import current_mailbox
from .threads import new_parker, park, this_thread, unpark
from .timeouts import ALREADY, Deadline, time_left

T = TypeVar("T")
Args = TypeVarTuple("Args")

_start = methodcaller("send", None)


def block(goal: Goal, deadline: Deadline, *, will_wait_on: bool = False) -> bool:
    """Park this thread until `goal` is reached, and tell whether that was in time.

    Inside a task, an interrupt ends the wait with `Interrupted`. A wait without a deadline is
    checked for a deadlock, and so is one whose caller says that it `will_wait_on` afterwards.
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
            # Look again. If the goal was reached between our last look and our joining, its waker
            # found no parker in the list, and we would park for ever. From now on, it finds ours.
            if goal.reached() or (flag is not None and flag.is_set()):
                continue
            if deadline is None or will_wait_on:
                in_time = park_or_refuse(parker, goal, here, flag, deadline)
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
            # Look again, as `block` does, and for the same reason.
            if not goal.reached():
                in_time = await mailbox.park(waiter, seconds)
        finally:
            for wait_list in goal.wait_lists:
                mailbox.remove(wait_list, waiter)
    return True


class Wait:
    """How to wait, for how long, and what else ends the wait. It never changes once made."""

    __slots__ = ("blocks", "deadline", "unless")

    def __init__(self, blocks: bool, deadline: Deadline = None, unless: Goal | None = None) -> None:
        #: Whether to park the thread. If not, the coroutine is suspended.
        self.blocks = blocks
        self.deadline = deadline
        #: What makes the wait pointless, such as a result that could be yielded instead.
        self.unless = unless

    async def until(self, goal: Goal) -> bool:
        """Wait for `goal`. Give `False` if the deadline or `unless` comes first."""
        unless, deadline = self.unless, self.deadline
        either = goal if unless is None else goal | unless
        in_time = block(either, deadline) if self.blocks else await suspend(either, deadline)
        return in_time and bool(unless is None or goal.reached() or not unless.reached())

    def by(self, deadline: Deadline) -> "Wait":
        """Return this wait with another deadline."""
        return Wait(self.blocks, deadline, self.unless)

    def or_until(self, goal: Goal) -> "Wait":
        """Return this wait with one more reason to end."""
        return Wait(self.blocks, self.deadline, goal | self.unless)

    def not_at_all(self) -> "Wait":
        """Return a wait of this kind that only looks."""
        return _ONLY_LOOKING[self.blocks]

    def has_given_way(self) -> bool:
        """Tell whether `unless` has come."""
        return self.unless is not None and bool(self.unless.reached())


BLOCKING, SUSPENDING = Wait(blocks=True), Wait(blocks=False)
_ONLY_LOOKING = {blocks: Wait(blocks, ALREADY) for blocks in (True, False)}


def drive(algorithm: Callable[[*Args], Coroutine[Any, Any, T]], *args: *Args) -> T:
    """Return the value of `algorithm(*args)`, which must have been given a wait that blocks."""
    try:
        # No bytecode runs between the making of the coroutine and its start. If a signal handler
        # raised there, Python would warn the user of a coroutine that was never awaited.
        next(map(_start, starmap(algorithm, [args])))
    except StopIteration as stop:
        value: T = stop.value
        return value
    raise AssertionError("a blocking algorithm suspended")  # pragma: no cover


def asks_to_stop(error: BaseException | None) -> bool:
    """Tell whether `error` is Ctrl-C, an interrupt or a loop's cancellation."""
    return _contains(error, (KeyboardInterrupt, Interrupted, *cancellation_errors()))


def has_ctrl_c(error: BaseException | None) -> bool:
    """Tell whether `error` is Ctrl-C, or a group with Ctrl-C in it, as a trio nursery raises."""
    return _contains(error, (KeyboardInterrupt,))


def _contains(error: BaseException | None, kinds: tuple[type[BaseException], ...]) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return any(_contains(inner, kinds) for inner in error.exceptions)
    return isinstance(error, kinds)


async def wait_even_if_cancelled(
    wait: Wait, end: Callable[[], Awaitable[object]], leaving: BaseException | None
) -> None:
    """Await `end()` until it returns, and then raise what has tried to end it early.

    `leaving` is the exception that is on its way out already. Cancellations and interrupts are
    outlasted however often they come. Anything else, such as Ctrl-C, ends the wait the second
    time, so that a body that never stops cannot hold its caller for good.

    `end` should not be a `partial`: a signal handler can run as one returns, before the await.
    """
    outlasted: tuple[type[BaseException], ...] = (Interrupted, *cancellation_errors())
    held: BaseException | None = None
    warned = has_ctrl_c(leaving)
    if not _can_wait(wait, leaving):
        return
    try:
        while True:
            # A cancelled scope would cancel each further await, and so make this loop spin.
            shielded = not wait.blocks and (held is not None or asks_to_stop(leaving))
            try:
                with shield() if shielded else nullcontext():
                    await end()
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
    if wait.blocks or not isinstance(leaving, GeneratorExit):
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
