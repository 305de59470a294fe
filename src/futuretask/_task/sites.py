"""Finds the line that submits a task, for `python -X dev`."""

import sys
import traceback

_PLUMBING = ("futuretask", "asyncio", "concurrent")


def submit_site() -> str:
    """Name the innermost frame of the user's own code, as the end of a sentence."""
    for frame, line in traceback.walk_stack(sys._getframe()):
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _PLUMBING:
            return f" (submitted at {frame.f_code.co_filename}:{line}, in {frame.f_code.co_name})"
    return ""
