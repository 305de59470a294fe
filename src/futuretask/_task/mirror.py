"""Makes a task follow somebody else's future."""

import asyncio
import concurrent.futures
import threading
from typing import Any

from .._signals import finish
from .._stdlib import tolerate_late_failure
from .._waiting.loops import CloseWatch
from .core import TaskCore
from .outcome import CANCELLED, NORMAL, Outcome, mark_read, outcome_of
from .runners import RemoteRunner


def _outcome_in(future: concurrent.futures.Future[Any] | asyncio.Future[Any]) -> Outcome:
    if future.cancelled():
        return CANCELLED, None
    error = future.exception()
    return (NORMAL, future.result()) if error is None else outcome_of(error)


class StdlibMirror(RemoteRunner):
    """Follows a `concurrent.futures.Future`, which may be named after the claim is made."""

    def __init__(self, task: TaskCore[Any]) -> None:
        self._task = task
        self._future: concurrent.futures.Future[Any] | None = None
        # The claim ends in one way only: "left" with an outcome, or "given back".
        self._claim_ending: dict[str, str] = {}

    def follow(self, future: concurrent.futures.Future[Any]) -> None:
        """Name the future. Safe to repeat."""
        self._future = future
        future.add_done_callback(self._copy)
        if self._task.done():  # It may have been cancelled while there was no future.
            self.cancel()

    def _copy(self, future: concurrent.futures.Future[Any]) -> None:
        self.end(_outcome_in(future))

    def end(self, outcome: Outcome) -> None:
        """Give the task its outcome, unless the claim was given back."""
        if (
            self._claim_ending.setdefault("claim", "left") == "left"
            and self._task._ft_runner is self
        ):
            finish(self._task._ft_leave, outcome)
        else:
            mark_read(outcome)

    def give_back(self) -> bool:
        future = self._future
        if future is None or self._claim_ending.setdefault("claim", "given back") == "left":
            return False
        if self.cancel():
            self._task._ft_unclaim()
            return True
        del self._claim_ending["claim"]
        if future.done():  # Its callback may have been turned away meanwhile.
            self._copy(future)
        return False

    def running(self) -> bool:
        return self._future is not None and self._future.running()

    def cancel(self) -> bool:
        if self._future is None:
            return False
        if not self._future.done():
            tolerate_late_failure(self._future)
        return self._future.cancel()


class AsyncioMirror(RemoteRunner):
    """Follows an asyncio future or task, and touches it only on its own loop."""

    def __init__(self, task: TaskCore[Any], future: asyncio.Future[Any]) -> None:
        self._task = task
        self._future = future
        self.loop = future.get_loop()
        self._once = threading.Lock()

    def follow(self) -> None:
        if self._future.done():
            self._end()
            return
        self._watch = CloseWatch(self.loop, self._end)
        self._on_loop(self._future.add_done_callback, self._copy)

    def _copy(self, _future: object) -> None:
        self._watch.stop()
        self._end()

    def _end(self) -> None:
        done = self._future.done()  # If not, its loop has closed.
        self._task._ft_leave(_outcome_in(self._future) if done else (CANCELLED, None))

    def _on_loop(self, *call: Any) -> None:
        try:
            self.loop.call_soon_threadsafe(*call)
        except RuntimeError:
            pass  # The loop has closed, and the watch ends the task.

    def running(self) -> bool:
        return False  # asyncio cancels at any time, so the stdlib's cancel() always may.

    def cancel(self) -> bool:
        if self._once.acquire(blocking=False):  # A second cancel could abort its clean-up.
            self._on_loop(self._future.cancel)
        return True
