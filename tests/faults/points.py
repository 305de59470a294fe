"""Cuts into a call at each of its points in turn, as a signal handler or a finalizer can."""

import itertools
import os
import sys

import futuretask

SOURCE = os.path.dirname(futuretask.__file__)


class Point:
    """Calls `action` at the `number`th event in the files under `source`, on this thread."""

    def __init__(self, source, kind, number):
        self._source, self._kind, self._left = source, kind, number
        self.reached = False

    def cut(self, call, action):
        def on_event(frame, event, arg):
            if not frame.f_code.co_filename.startswith(self._source):
                return None
            if event in self._kind and not self.reached:
                self._left -= 1
                if self._left < 0:
                    self.reached = True
                    action()
            return on_event

        get, put = (sys.getprofile, sys.setprofile)
        if "line" in self._kind:
            get, put = sys.gettrace, sys.settrace
        before = get()
        put(on_event)
        try:
            return call()
        finally:
            put(before)


def every_point(source=SOURCE):
    """Yield each line, then each place where Python checks for signals, until none is left."""
    signal_checks = ["call", "c_return"]
    for kind in (["line"], signal_checks) if source == SOURCE else (signal_checks,):
        for number in itertools.count():
            point = Point(source, kind, number)
            yield point
            if not point.reached:
                assert number > 5
                break
