"""Cuts into a call at each of its points in turn, as a signal handler or a finalizer can."""

import itertools
import os
import sys
from functools import partial

import futuretask

SOURCE = os.path.dirname(futuretask.__file__)
HOOKS = os.path.join(SOURCE, "_hooks", "hook_")


def is_shielded(frame, event, arg):
    """Tell whether this is the return from a `with` statement's `__enter__`, where no handler runs.

    The profiler reports that return from Python 3.14 on, but only 3.14 handles signals there
    (CPython issue 148874).
    """
    return (
        sys.version_info >= (3, 15)
        and event == "c_return"
        and arg.__name__ == "__enter__"
        and "__enter__" not in frame.f_code.co_names  # A call by name is an ordinary call.
    )


def is_in_a_hook(frame):
    """Tell whether this is inside the standard library, by way of an earlier test's hooks."""
    while frame is not None and frame.f_code is not _call_with.__code__:
        if frame.f_code.co_filename.startswith(HOOKS):
            return True
        frame = frame.f_back
    return False


class Point:
    """Calls `action` at the `number`th event in the library's source, on this thread."""

    def __init__(self, kind, number, source):
        self._kind, self._left, self._source = kind, number, source
        self.reached = False
        #: Where it has cut in. On a path whose length varies, two numbers can give one place.
        self.place = None

    def cut(self, call, action):
        def on_event(frame, event, arg):
            if self.reached or not frame.f_code.co_filename.startswith(self._source):
                return None
            if self._source == SOURCE and is_in_a_hook(frame):
                return None
            if event in self._kind and not is_shielded(frame, event, arg):
                self._left -= 1
                if self._left < 0:
                    self.reached = True
                    self.place = event, frame.f_code.co_qualname, frame.f_lineno
                    action()
            return on_event

        get, put = (sys.getprofile, sys.setprofile)
        if "line" in self._kind:
            get, put = sys.gettrace, sys.settrace
        before = get()
        # Raising at the last line of an `except` block leaves its exception current for good, and
        # later tests would see it. A generator has a current exception of its own.
        return next(_call_with(call, partial(put, on_event), partial(put, before)))


def _call_with(call, start, stop):
    start()
    try:
        value = call()
    finally:
        stop()
    yield value


def every_point(source=SOURCE):
    """Yield each line, then each place where Python checks for signals, until none is left."""
    for kind in (["line"], ["call", "c_return"]):
        for number in itertools.count():
            point = Point(kind, number, source)
            yield point
            if not point.reached:
                assert number > 5
                break
