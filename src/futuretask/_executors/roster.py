"""The record that an executor keeps of its work, and what exit and fork do with it.

A roster is apart from its executor so that threads can hold the one without keeping the other
alive.
"""

from __future__ import annotations

import os
import sys
import threading
import weakref
from collections.abc import Callable, Generator, Iterable
from contextvars import Context
from typing import Any, Generic, TypeAlias, TypeVar

from .._errors import DeadlockError, RejectedExecutionError
from .._log import is_ctrl_c, logger
from .._stdlib import before_threads_are_joined, is_held_here, start_thread
from .._task.future_task import FutureTask
from .._task.outcome import outcome_of
from .._waiting.threads import ThreadState, local
from .._waiting.waits import block
from .._waiting.watchers import Goal, Watchers, wake_all
from .room import Room

T = TypeVar("T")
Task: TypeAlias = FutureTask[Any]


class _WeakBag(Generic[T]):
    """Like a `WeakSet`, but safe to list while other threads add to it."""

    def __init__(self) -> None:
        self._references: dict[weakref.ref[T], None] = {}

    def add(self, item: T) -> None:
        self._references[weakref.ref(item, self._references.pop)] = None

    def members(self) -> list[T]:
        return [item for ref in self._references.copy() if (item := ref()) is not None]


class Roster:
    """Knows which accepted tasks have not stopped, and whether more may come."""

    #: The line for a bounded queue.
    room: Room | None = None

    def __init__(self, *, closes_at_exit: bool = False, delays_exit: bool = False) -> None:
        # Reentrant, since a signal handler or finalizer may shut down, cancel or submit between
        # any two steps of a section. Each section is written to survive that.
        self.lock = threading.RLock()
        self.closed = False
        self.closes_at_exit = closes_at_exit
        self.delays_exit = delays_exit
        self._watchers: Watchers = {}
        #: Threads that are in the middle of a step that termination needs.
        self._busy_threads: dict[object, ThreadState] = {}
        self._threads = _WeakBag[threading.Thread]()
        _rosters.add(self)
        if closes_at_exit and _exiting:  # After the line above, or the exit could miss us.
            self.closed = True

    def close(self) -> None:
        """Accept no more tasks. Never blocks."""
        with self.lock:
            self.closed = True
        wake_all(self._watchers)

    def stop(self, *, cancel: bool, interrupt: bool) -> list[Task]:
        """Take back the unstarted tasks of a closed roster, and perhaps interrupt the others."""
        raise NotImplementedError

    def is_terminated(self) -> bool:
        raise NotImplementedError

    def until_terminated(self) -> Goal:
        raise NotImplementedError

    def reset_in_child(self) -> None:
        """After a fork, cancel all that was unfinished, and forget the parent's threads."""
        raise NotImplementedError

    def prepare_to_block(self) -> None:
        """Make sure that this thread is not in the way of the end that it will wait for."""
        if is_held_here(self.lock) or local.here in self._busy_threads.copy().values():
            raise DeadlockError(
                "the executor cannot end until this thread goes on, so a task, callback, signal "
                "handler or finalizer cannot wait for that here. Call shutdown(wait=False) or "
                "shutdown_now() instead."
            )

    def refusal(self) -> RuntimeError:
        """Make the error for a submit that comes after `close`."""
        after = "interpreter shutdown" if self.closes_at_exit and _exiting else "shutdown"
        return RejectedExecutionError(f"cannot schedule new futures after {after}")

    def start_thread(self, name: str, target: Callable[[], object]) -> None:
        """Start a thread in an empty context. Raises what `Thread.start` does."""
        daemon = not self.delays_exit and self.closes_at_exit
        thread = threading.Thread(target=Context().run, args=(target,), name=name, daemon=daemon)
        self._threads.add(thread)
        start_thread(thread)

    def join_threads(self) -> None:
        """Wait for the last few steps of the threads of a terminated roster."""
        for thread in self._threads.members():
            if thread.is_alive() and thread is not threading.current_thread():
                thread.join()


def run_task(task: Task) -> None:
    """Call `task.run()` for an executor. Only Ctrl-C gets out."""
    detached = _run_detached(task)
    next(detached)
    if task._outcome is not None and task._has_failed():
        task._outcome[1].caller = detached
    else:
        detached.close()  # Left to its finalizer, it could swallow Ctrl-C.


def _run_detached(task: Task) -> Generator[None]:
    # A failure's traceback leads to every frame that called the body, and those hold the task.
    # A generator's frame has no caller for as long as it is suspended, which cuts that cycle.
    try:
        task.run()
    except BaseException as error:
        report_broken_run(task, error)
    finally:
        del task
    yield


def report_broken_run(task: Task, error: BaseException) -> None:
    """Deal with an error that came out of `run()`, which a subclass may have overridden."""
    if is_ctrl_c(error):
        raise error
    if not task._settle(outcome_of(error)):
        logger.error("the run() of %r raised", task, exc_info=error)


def cancel_all(tasks: Iterable[Task], interrupt: bool) -> None:
    """Cancel every task, also if Ctrl-C comes midway."""
    try:
        for task in tasks:
            task.cancel(interrupt)
    except BaseException:
        for task in tasks:
            task.cancel(interrupt)
        raise


_rosters = _WeakBag[Roster]()
_exiting: list[bool] = []
_held_for_fork = threading.local()


def _finish_at_exit() -> None:
    """Reject new tasks and finish the accepted ones, unless the user has pressed Ctrl-C."""
    _exiting.append(True)
    rosters = [roster for roster in _rosters.members() if roster.closes_at_exit]
    # At a prompt, last_value may be left from long ago.
    hurry = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    hurry = hurry and not hasattr(sys, "ps1")
    awaited = [roster for roster in rosters if roster.delays_exit and not hurry]
    try:
        for roster in rosters:
            roster.close()
        for roster in awaited:
            block(roster.until_terminated(), None)
    except KeyboardInterrupt:
        hurry = True  # Raising would skip the stdlib's exit hooks.
    if hurry:
        for roster in rosters:
            roster.close()
            roster.stop(cancel=True, interrupt=True)


def _before_fork() -> None:
    """Take every roster's lock, so that the child finds no task between two places."""
    locks = [roster.lock for roster in _rosters.members()]
    held = _held_for_fork.locks = []
    # Wait for one only while holding none: a finalizer under one lock may want another.
    while len(held) < len(locks):
        if locks[len(held)].acquire(blocking=not held):
            held.append(locks[len(held)])
        else:
            locks.insert(0, locks.pop(len(held)))
            while held:
                held.pop().release()


def _after_fork_in_parent() -> None:
    for lock in vars(_held_for_fork).pop("locks", ()):
        lock.release()


def _after_fork_in_child() -> None:
    vars(_held_for_fork).clear()
    _exiting.clear()
    for roster in _rosters.members():
        roster.lock = threading.RLock()
        roster._busy_threads.clear()
        roster.reset_in_child()


before_threads_are_joined(_finish_at_exit)
if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
