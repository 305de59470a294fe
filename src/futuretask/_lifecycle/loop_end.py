"""What Ctrl-C does to the default executor of an asyncio loop.

As the loop ends, it only calls `shutdown(wait=True)`, on a thread that it starts for that. The
sign of Ctrl-C is on the loop's own thread: it is closing an `asyncio.Runner`, with the
`KeyboardInterrupt` still passing through.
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
    # The loop has to look for itself. From here, we might find it handling some other error. Or a
    # coroutine might suspend while we read its stack, which would hide the frames outside it.
    if (loop := loop_that_ends_its_executor_here()) is not None:
        with suppress(RuntimeError):  # A second Ctrl-C has closed it, and the exit stops the tasks.
            loop.call_soon_threadsafe(_call_on_ctrl_c, stop)


def _call_on_ctrl_c(stop: Callable[[], None]) -> None:
    # A program that has caught it, and shuts the executor down itself, is draining it on purpose.
    callers = [frame.f_code for frame, _ in traceback.walk_stack(sys._getframe())]
    if has_ctrl_c(sys.exception()) and asyncio.Runner.close.__code__ in callers:
        stop()
