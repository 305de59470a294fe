"""What Ctrl-C does to the default executor of an asyncio loop.

As the loop ends, it only calls `shutdown(wait=True)`, on a thread that it starts for that. The
sign of Ctrl-C is on the loop's own thread: a `KeyboardInterrupt` is leaving the `with` block of
an `asyncio.Runner`, such as the one inside `asyncio.run`.
"""

import asyncio
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress

from .._stdlib import loop_that_ends_its_executor_here
from .._waiting.waits import has_ctrl_c


def call_if_a_loop_ends_on_ctrl_c(stop: Callable[[], None]) -> None:
    """If that is why this thread is shutting an executor down, have the loop call `stop` soon."""
    # The loop has to look for itself. If we read its stack from here, a coroutine could suspend
    # meanwhile, which would hide the frames outside it.
    if (loop := loop_that_ends_its_executor_here()) is not None:
        with suppress(RuntimeError):  # A second Ctrl-C has closed it, and the exit stops the tasks.
            loop.call_soon_threadsafe(_call_on_ctrl_c, stop)


def _call_on_ctrl_c(stop: Callable[[], None]) -> None:
    # `sys.exception()` would not do. A program may catch Ctrl-C and save its work in the `except`
    # block, on this loop or on a new one, and that work must not be cancelled.
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code is asyncio.Runner.__exit__.__code__:
            if has_ctrl_c(frame.f_locals.get("exc_val")):
                stop()
            return
