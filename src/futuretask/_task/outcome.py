"""The states of a task, and what it holds once it is final."""

import atexit
import gc
import logging
import sys
from enum import IntEnum
from typing import Any, TypeAlias

from .._errors import Interrupted
from .._log import logger


class State(IntEnum):
    """Where a task stands. A running task is still `NEW`.

    The transitions are Java's:

        NEW -> COMPLETING -> NORMAL          the body returned a value
        NEW -> COMPLETING -> EXCEPTIONAL     the body raised an exception
        NEW -> CANCELLED                     cancel() or cancel(False)
        NEW -> INTERRUPTING -> INTERRUPTED   cancel(True), or the body let `Interrupted` out

    An outcome is stored in one step here, so `COMPLETING` is over before anyone can see it.
    """

    NEW = 0
    COMPLETING = 1
    NORMAL = 2
    EXCEPTIONAL = 3
    CANCELLED = 4
    INTERRUPTING = 5
    INTERRUPTED = 6


# Module globals are read several times faster than members of an enum.
NORMAL = State.NORMAL
EXCEPTIONAL = State.EXCEPTIONAL
CANCELLED = State.CANCELLED
INTERRUPTED = State.INTERRUPTED

Outcome: TypeAlias = tuple[State, Any]
"""A final state with the value, the `Failure` or `None`. Each rival brings a tuple of its own."""


class Failure:
    """An exception that is logged when collected, unless somebody has read it."""

    unread = False
    #: Whether stopping the body has caused it. Then it is logged at DEBUG only.
    expected = False
    #: Where the task was submitted, as the end of a sentence. Empty without `-X dev`.
    site = ""
    #: The generator that called the body, if it has to stay suspended while this lives.
    caller: object = None

    def __init__(self, error: BaseException) -> None:
        self.error = error
        self._traceback = error.__traceback__
        self.unread = True

    def read(self) -> BaseException:
        """Return the exception as the body left it, without the frames of earlier readers."""
        self.unread = False
        return BaseException.with_traceback(self.error, self._traceback)

    def log(self, message: str) -> None:
        """Log the exception, unless it has been read or logged."""
        if self.unread:
            error = self.read()
            level = logging.DEBUG if self.expected else logging.ERROR
            details = type(error), error, self._traceback
            logger.log(level, "%s%s", message, self.site, exc_info=details)

    def __del__(self) -> None:
        self.log("a task failed, and its result was never read")


def _log_unread_failures() -> None:  # pragma: no cover
    gc.collect()
    for each in gc.get_objects():
        if type(each) is Failure:
            each.__del__()


if sys.implementation.name == "pypy":  # pragma: no cover
    atexit.register(_log_unread_failures)  # PyPy calls no finalizers as it exits.


def outcome_of(error: BaseException) -> Outcome:
    """Return the outcome of a body that raised `error`."""
    if isinstance(error, Interrupted):
        return INTERRUPTED, None
    return EXCEPTIONAL, Failure(error)


def mark_read(outcome: Outcome | None) -> None:
    """Keep the failure in `outcome`, if there is one, out of the log."""
    if outcome is not None and outcome[0] is EXCEPTIONAL:
        outcome[1].unread = False


def describe(error: BaseException) -> str:
    """Name an exception in one line, even if its `__str__` is broken."""
    try:
        text = str(error)
    except Exception:
        text = ""
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
