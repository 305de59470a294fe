"""Everything that leans on private parts of the standard library."""

from __future__ import annotations

import asyncio
import concurrent.futures
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

running_asyncio_loop: Callable[[], asyncio.AbstractEventLoop | None] = asyncio._get_running_loop


def before_threads_are_joined(hook: Callable[[], None]) -> None:
    """Call `hook` at exit. `atexit` is too late: idle workers would already be waited for."""
    threading._register_atexit(hook)  # type: ignore[attr-defined]


def is_held_here(lock: threading.RLock) -> bool:
    """Tell whether this thread holds `lock`."""
    return bool(lock._is_owned())  # type: ignore[attr-defined]


def start_thread(thread: threading.Thread) -> None:
    """Do as `thread.start()` does, but survive Ctrl-C in its wait for the new thread.

    There it can leave a lock held, on which that thread and then the exit would hang, or be
    replaced by a `RuntimeError` that looks like a failure to start.
    """
    lock, handling = threading.RLock(), sys.exception()
    started = getattr(thread, "_started", None)
    if hasattr(started, "_cond"):  # pragma: no branch
        started._cond = threading.Condition(lock)  # type: ignore[union-attr]
    try:
        thread.start()
    except BaseException as error:
        if is_held_here(lock):
            lock.release()
        if isinstance(error.__context__, KeyboardInterrupt) and error.__context__ is not handling:
            raise error.__context__ from None
        raise


def is_from_asyncio_wait(callback: object) -> bool:
    """Recognise the callback of `asyncio.wait`, which is only safe on its own loop."""
    return getattr(callback, "__module__", None) == "asyncio.tasks"


def is_from_wrap_future(callback: object) -> bool:
    """Recognise the callback of `asyncio.wrap_future`, and so of `run_in_executor`."""
    return getattr(callback, "__module__", None) == "asyncio.futures"


def tolerate_late_failure(future: concurrent.futures.Future[Any]) -> None:
    """Let a process pool fail `future` after we have cancelled it.

    When a worker process dies, Python 3.11 fails every pending future. A cancelled one raises
    there, which kills the pool's manager thread and strands the others.
    """
    reference = weakref.ref(future)

    def set_exception(exception: BaseException | None) -> None:
        target = reference()
        assert target is not None  # The caller reached this function through it.
        with suppress(concurrent.futures.InvalidStateError):
            type(target).set_exception(target, exception)

    future.set_exception = set_exception  # type: ignore[method-assign]


def why_broken(executor: concurrent.futures.Executor) -> BaseException | None:
    """Return the error of a process pool that has lost a worker."""
    process = sys.modules.get("concurrent.futures.process")
    if process is None or not isinstance(executor, process.ProcessPoolExecutor):
        return None
    reason = executor._broken
    return process.BrokenProcessPool(reason) if reason else None


class Shadow:
    """A task's state as `concurrent.futures.wait` and `as_completed` need to see it.

    They read the state twice and then add a waiter, all under `_condition`, so the state must
    stand still while that is held. The task itself takes no lock. This copy catches up with it
    whenever the lock is first taken or last released, and when the task ends.
    """

    def __init__(self, task: StdlibFuture[Any]) -> None:
        self._task = weakref.ref(task)
        self._lock = threading.RLock()
        self._depth = 0
        self.final_state: str | None = None
        self.waiters: list[Any] = []

    def acquire(self) -> None:
        self._lock.acquire()
        self._depth += 1
        if self._depth == 1:
            self._catch_up()

    def release(self, *_exc_info: object) -> None:
        self._depth -= 1
        self._lock.release()
        self.publish()

    __enter__ = acquire
    __exit__ = release

    def publish(self) -> None:
        """Pass on the task's end without blocking. A holder of the lock does so on release."""
        task = self._task()
        if task is not None and task.done() and self._lock.acquire(blocking=False):
            try:
                if self._depth == 0:
                    self._catch_up()
            finally:
                self._lock.release()

    def _catch_up(self) -> None:
        task = self._task()
        if self.final_state is not None or task is None or not task.done():
            return
        # Plain "CANCELLED" does not count as done there, and would hang wait().
        self.final_state = "CANCELLED_AND_NOTIFIED" if task.cancelled() else "FINISHED"
        for waiter in self.waiters:
            if task.cancelled():
                waiter.add_cancelled(task)
            elif task._has_failed():
                waiter.add_exception(task)
            else:
                waiter.add_result(task)


class StdlibFuture(concurrent.futures.Future[T]):
    """Answers for the private attributes that the stdlib reads on a future, at first use."""

    __slots__ = ()
    _shadow: Shadow | None = None

    def _has_failed(self) -> bool:
        raise NotImplementedError

    @property
    def _condition(self) -> Shadow:  # type: ignore[override]
        shadow: Shadow = self._shadow or self.__dict__.setdefault("_shadow", Shadow(self))
        return shadow

    @property
    def _state(self) -> str:  # type: ignore[override]
        with self._condition:
            return self._condition.final_state or ("RUNNING" if self.running() else "PENDING")

    @property
    def _waiters(self) -> list[Any]:  # type: ignore[override]
        return self._condition.waiters

    def _get_snapshot(self) -> tuple[bool, bool, T | None, BaseException | None]:
        """Give asyncio 3.15 its (done, cancelled, result, exception)."""
        if not self.done():
            return False, False, None, None
        if self.cancelled():
            return True, True, None, None
        error = self.exception()
        return True, False, self.result() if error is None else None, error
