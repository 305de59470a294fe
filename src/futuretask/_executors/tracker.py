"""The roster of any executor without a queue of its own: it watches each task until it stops."""

import operator
from collections.abc import Callable, Iterable
from functools import partial

from .._task.parties import Remote
from .._waiting.threads import local, release_after_ctrl_c
from .._waiting.watchers import ANYONE, Goal, forget, wake_all
from .roster import Roster, Task


class Tracker(Roster):
    """The lock orders `accept` against `close`. Tasks leave by thread-safe pops."""

    #: The loop that must run for a task to start, if there is one.
    party: object = ANYONE
    #: The executor's own winding-up, which termination waits for too.
    epilogue: Task | None = None

    def __init__(self, *, closes_at_exit: bool = False, delays_exit: bool = False) -> None:
        self._open: dict[int, Task] = {}
        #: Those of the open tasks that `stop` may try to take back.
        self._queued: dict[int, Task] = {}
        super().__init__(closes_at_exit=closes_at_exit, delays_exit=delays_exit)

    def accept(self, task: Task, hand_over: Callable[[Task], object], *, queued: bool) -> None:
        """Record `task` and call `hand_over` with it, or raise and keep no record."""
        is_new, recorded = id(task) not in self._open, False
        try:
            with self.lock:
                if self.closed:
                    raise self.refusal()
                task._home = self
                self._busy_threads[id(task)] = local.here
                if queued:
                    self._queued[id(task)] = task
                self._open[id(task)] = task
                if self.closed and not task.done():  # A signal handler has closed it just now.
                    raise self.refusal()
            self._watch(task)
            recorded = True
            hand_over(task)
            self._busy_threads.pop(id(task), None)
        except BaseException as error:
            self._busy_threads.pop(id(task), None)
            release_after_ctrl_c(self.lock, error)
            if not isinstance(error, Exception):
                task.cancel()  # After Ctrl-C, a thread may or may not be on its way to run it.
            elif recorded and self.closed and id(task) not in self._open:
                return  # It was accepted, and `stop` has taken it back since.
            if is_new and task._runner is None:
                self._discard(task)
            elif id(task) in self._open:
                self._watch(task)
            raise

    def take(self, task: Task) -> bool:
        """Tell whether `task` is still ours to start. From now on, `stop` only interrupts it."""
        return self._queued.pop(id(task), None) is not None

    def open_tasks(self) -> list[Task]:
        return list(self._open.copy().values())

    def _watch(self, task: Task) -> None:
        # A task that is cancelled while it runs wakes its watchers before it has stopped.
        if not task._has_stopped():
            again = partial(self._watch, task)
            task._get_watchers()[again] = operator.call
            if not task._has_stopped():
                return
            forget(task._get_watchers(), again)
        self._discard(task)

    def _discard(self, task: Task) -> None:
        if task._home is self:
            task._home = None
        self._queued.pop(id(task), None)
        self._open.pop(id(task), None)
        self._busy_threads.pop(id(task), None)
        if self.is_idle():
            wake_all(self._watchers)

    def withdraw(self, task: Task) -> None:
        """Do nothing: there is no place to free, and the watcher sees the task end."""

    def starters(self) -> Iterable[object]:
        return (self.party,)

    def stop(self, *, cancel: bool, interrupt: bool) -> list[Task]:
        take_back = operator.methodcaller("cancel") if cancel else self._hand_back
        unstarted = [t for t in self._queued.copy().values() if not t.done() and take_back(t)]
        if interrupt:
            for task in self.open_tasks():
                task._get_flag().send()
        return unstarted

    def _hand_back(self, task: Task) -> bool:
        runner = task._runner
        if runner is not None and not isinstance(runner, Remote):
            return False
        if not self.take(task) or (runner is not None and not runner.let_go()):
            return False
        self._discard(task)
        return True

    def is_idle(self) -> bool:
        """Tell whether the roster is closed and every task has stopped."""
        return self.closed and not self._open

    def until_idle(self) -> Goal:
        return Goal((self._watchers,), self.is_idle, lambda: (ANYONE,))

    def is_terminated(self) -> bool:
        return self.is_idle() and (self.epilogue is None or self.epilogue.done())

    def until_terminated(self) -> Goal:
        tables = () if self.epilogue is None else (self.epilogue._get_watchers(),)
        return Goal((self._watchers, *tables), self.is_terminated, partial(self._needs, local.here))

    def _needs(self, waiter: object) -> Iterable[object]:
        # The end needs every task, so any one that is stuck proves the wait hopeless.
        tasks = self.open_tasks() + ([] if self.epilogue is None else [self.epilogue])
        if any(task._runner is waiter for task in tasks):
            return (waiter,)
        return tasks[0]._needs() if tasks else (ANYONE,)

    def reset_in_child(self) -> None:
        if self.epilogue is not None and (self.closed or self.party is not ANYONE):
            self.epilogue._abandon_after_fork()
        if self.party is not ANYONE:  # That loop does not run here.
            self.closed = True
        for task in self.open_tasks():
            self._discard(task)
            if task._runner is not local.here:  # That body made the fork, and goes on.
                task._abandon_after_fork()
