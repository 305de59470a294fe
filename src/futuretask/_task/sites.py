"""Finds the line that submits a task, for `python -X dev`."""

import asyncio
import inspect
import sys
import traceback

from .._stdlib import running_asyncio_loop

_PLUMBING = ("futuretask", "anyio", "asyncio", "concurrent", "contextlib", "threading", "trio")


def submit_site() -> str:
    """Name the innermost frame of the user's own code, as the end of a sentence."""
    in_coroutine = False
    for frame, line in traceback.walk_stack(sys._getframe()):
        package, code = str(frame.f_globals.get("__name__")).partition(".")[0], frame.f_code
        if code.co_flags & inspect.CO_COROUTINE:
            in_coroutine = True
        elif package == "futuretask":
            in_coroutine = False  # A blocking call drives it.
        elif in_coroutine:
            return _origin_of_loop_task()  # The frames from here on are those that run the loop.
        if package not in _PLUMBING:
            return _phrase(code.co_filename, line, code.co_name)
    return ""


def _origin_of_loop_task() -> str:
    """In `gather(pool.run(fn))`, no frame is the user's. asyncio's debug mode notes the caller."""
    task = running_asyncio_loop() and asyncio.current_task()
    origin = getattr(task and task.get_coro(), "cr_origin", None)
    return _phrase(*origin[0]) if origin else ""


def _phrase(filename: str, line: int, function: str) -> str:
    return f" (submitted at {filename}:{line}, in {function})"
