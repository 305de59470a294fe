"""Widely used libraries that an `Interrupted` from a hook would leave in a bad state.

They do not expect a blocking call to raise anything but an `Exception`. Ctrl-C harms them in the
same way, but it also ends the program, and an interrupt does not. Each is known by the module and
the name of a function on the stack. If that is renamed, it is treated like any other code.
"""

import sys
from types import FrameType

from .._errors import Interrupted

_CLEAN_UP_AFTER_EXCEPTIONS_ONLY = {
    # It would stay in the pool's line, and be handed a connection that nobody gives back.
    ("psycopg_pool.pool", "wait"),
    # boto3's `download_file` would give half a file its final name, and return normally.
    ("s3transfer.tasks", "__call__"),
}
# With `pool_block=True`, it gives back a slot that it never got, whatever the exception is.
# Another request then fails with `FullPoolError`.
_MUST_NOT_BE_CUT = ("urllib3.connectionpool", "_get_conn")


class InterruptedAsException(Interrupted, Exception):
    """An `Interrupted` that `except Exception` catches. So the flag is left set with it."""


def caller_needs_an_exception() -> bool:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if _place_of(frame) in _CLEAN_UP_AFTER_EXCEPTIONS_ONLY:
            return True
        frame = frame.f_back
    return False


def must_not_be_cut(caller_of_wait: FrameType) -> bool:
    """Tell whether a call of `Condition.wait` is a `Queue.get` that has to run to its end."""
    frame = caller_of_wait.f_back
    return frame is not None and _place_of(frame) == _MUST_NOT_BE_CUT


def _place_of(frame: FrameType) -> tuple[object, str]:
    return frame.f_globals.get("__name__"), frame.f_code.co_name
