"""Reads the stacks of other threads while they run."""

import faulthandler
import os
import re
import sys
import tempfile
import traceback
from collections.abc import Iterable
from types import FrameType
from typing import IO

from ._stdlib import current_frames

_THREAD = re.compile(r"(?:Current t|T)hread 0x([0-9a-f]+)")
_FRAME = re.compile(r'  File "(.*)", line (\d+|\?\?\?) in (.*)')
_ESCAPE = re.compile(r"\\(?:x[89a-f][0-9a-f]|u[0-9a-f]{4}|U[0-9a-f]{8})")


def stacks_of(threads: Iterable[int]) -> dict[int, list[traceback.FrameSummary]]:
    """Return the frames of the threads that have these identifiers, outermost first."""
    if not _has_gil():
        return _parse(_dump_all_threads())
    frames = current_frames()
    stacks = {thread: _walk(frames[thread]) for thread in threads if thread in frames}
    frames.clear()  # One of them is this frame.
    return stacks


def may_be_cut_off(frames: list[traceback.FrameSummary]) -> bool:
    """Tell whether the outer frames of a stack from `stacks_of` may be missing."""
    # Calls from C count towards the 100 frames of a dump, though they are not shown.
    return not _has_gil() and len(frames) >= 50


def _has_gil() -> bool:
    return bool(getattr(sys, "_is_gil_enabled", lambda: True)())


def _walk(top: FrameType) -> list[traceback.FrameSummary]:
    try:
        frames = list(traceback.walk_stack(top))[::-1]
    except SystemError:  # pragma: no cover
        return []  # On PyPy, a frame of compiled code that has returned meanwhile has no caller.
    return traceback.StackSummary.extract(iter(frames), limit=len(frames))


def _dump_all_threads() -> str:  # pragma: no cover
    """Have `faulthandler` describe the newest 100 threads, by their innermost 100 frames.

    Without the GIL, following `f_back` through the frames of a running thread races with that
    thread, and can crash the interpreter (CPython's gh-118680 and gh-152355). `faulthandler`
    pauses every thread while it reads. It can only write to a file, and a pipe would not do:
    nobody could empty it during the pause. The dump ends early at a thread that is just starting.
    """
    with _scratch_file() as file:
        faulthandler.dump_traceback(file, all_threads=True)
        file.seek(0)
        return file.read().decode("ascii", "replace")


def _scratch_file() -> IO[bytes]:  # pragma: no cover
    if hasattr(os, "memfd_create"):  # This works even where no directory can be written to.
        return open(os.memfd_create("stacks"), "w+b")
    return tempfile.TemporaryFile()


def _parse(dump: str) -> dict[int, list[traceback.FrameSummary]]:  # pragma: no cover
    stacks: dict[int, list[traceback.FrameSummary]] = {}
    stack: list[traceback.FrameSummary] = []
    for line in dump.splitlines():
        if thread := _THREAD.match(line):
            stack = stacks[int(thread[1], 16)] = []
        elif frame := _FRAME.match(line):
            path, number, name = frame.groups()
            # A Windows path such as C:\x86 only looks as if it had an escape.
            path = path if os.path.exists(path) else _unescape(path)
            lineno = int(number) if number.isdigit() else 0
            stack.insert(0, traceback.FrameSummary(path, lineno, _unescape(name)))
    return stacks


def _unescape(text: str) -> str:  # pragma: no cover
    return _ESCAPE.sub(lambda escape: chr(int(escape[0][2:], 16)), text)
