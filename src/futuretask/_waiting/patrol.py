"""Makes up for finalizers that come late or never, on PyPy and on free-threaded CPython.

PyPy frees an object only in a collection. Free-threaded CPython leaves it to the thread that made
it, which may be asleep. In a program that is waiting for a finalizer, neither need ever happen.
So on those two, one thread looks at such waits now and then, for as long as there are any.
"""

import _thread
import gc
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from .._log import call_logged
from .._stdlib import copy_of, forget_this_thread

FREES_AT_ONCE = sys.implementation.name == "cpython" and "free-threading" not in sys.version

_INTERVAL = 0.1
_PATIENCE = 1.0


class _Patrol:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._looks: dict[object, Callable[[], object]] = {}
        self._on_duty = threading.Lock()
        self._next_collection = 0.0

    def add(self, key: object, look: Callable[[], object]) -> None:  # pragma: no cover
        """Call `look` at intervals until `remove(key)`."""
        self._looks[key] = look
        if not self._on_duty.locked():
            # Unlike `Thread.start`, this is one step, which Ctrl-C cannot cut in two.
            with suppress(RuntimeError):  # There is no thread to be had. The next `add` tries anew.
                _thread.start_new_thread(self._run, ())

    def remove(self, key: object) -> None:
        self._looks.pop(key, None)

    def collect_until_removed(self, key: object) -> None:  # pragma: no cover
        """Run the collector after a second, and then ever more rarely, until `remove(key)`."""
        since = time.monotonic()
        due = since + _PATIENCE

        def look() -> None:
            nonlocal due
            now = time.monotonic()
            if now >= max(due, self._next_collection) and gc.isenabled():
                gc.collect()
                due = now + (now - since)
                # A collection pauses every thread, so ours get a hundredth of the time at most.
                self._next_collection = now + 100 * (time.monotonic() - now)

        self.add(key, look)

    def _run(self) -> None:  # pragma: no cover
        # `add` stores a look and then tests the lock. This releases the lock and then tests for
        # looks, so one of the two sees the other. A spare thread ends at once.
        while self._looks and self._on_duty.acquire(blocking=False):
            time.sleep(_INTERVAL)
            self._on_duty.release()  # A look may block, and must not keep a relief from starting.
            self._make_round()
        forget_this_thread()

    def _make_round(self) -> None:  # pragma: no cover
        for look in copy_of(self._looks).values():
            call_logged("the periodic check", look)


patrol = _Patrol()
if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=patrol.reset)
