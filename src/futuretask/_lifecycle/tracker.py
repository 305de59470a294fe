"""The run state of any executor without a queue of its own: it watches each task until it stops."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Literal

from .._errors import RejectedExecutionError
from .._signals import finish, protect
from .._stdlib import copy_of
from .._task.runners import RemoteRunner
from .._waiting.goals import ANYONE, Goal, wake_all
from .._waiting.threads import this_thread
from .run_state import RunState, Task


class Tracker(RunState):
    """Takes no lock. Whoever pops a task from `_unstarted` decides what becomes of it."""

    #: The loop that must run for a task to start, if there is one.
    loop: object = ANYONE
    #: The executor's own clean-up, which termination waits for too.
    clean_up: Task | None = None

    def __init__(self, at_exit: Literal["ignore", "close", "finish"] = "ignore") -> None:
        self._open: dict[int, Task] = {}
        self._unstarted: dict[int, Task] = {}
        self._newest = 0
        self._drained = self._forked = False
        super().__init__(at_exit)

    def accept(self, task: Task, hand_over: Callable[[Task], object]) -> None:
        """Record `task` and call `hand_over` with it, or raise and keep no record."""
        if self.closed:
            raise self.refusal()
        key = id(task)
        is_new = key not in self._open
        try:
            self.busy_threads[key] = this_thread()
            self._open[key] = task
            self._unstarted[key] = task
            self._newest = key
            # Look again. A `close` since our first look may have found no open task, and declared
            # the executor terminated. One that comes after this look will find the task.
            if self.closed and self.take(task):
                raise self.refusal()
            task._ft_assign(self)
            task._ft_watch(self._discard_if_stopped)
            if key in self._unstarted:  # If not, `stop` has taken it back.
                self._hand_over(task, hand_over)
            self.busy_threads.pop(key, None)
        except BaseException as error:
            finish(self._undo_accept, task, is_new, error)
            raise

    def _hand_over(self, task: Task, hand_over: Callable[[Task], object]) -> None:
        try:
            hand_over(task)
        except Exception:
            # If `stop` has taken it back meanwhile, its caller counts the task as accepted.
            if not self.closed or id(task) in self._open:
                raise

    def _undo_accept(self, task: Task, is_new: bool, error: BaseException) -> None:
        self.busy_threads.pop(id(task), None)
        if not isinstance(error, Exception):
            task.cancel()  # After Ctrl-C, a thread may or may not be on its way to run it.
        if is_new and task._ft_runner is None:
            self._discard(task)
        else:
            task._ft_watch(self._discard_if_stopped)

    def take(self, task: Task) -> bool:
        """Tell whether `task` is still ours to start. From now on, `stop` only interrupts it."""
        # One pop, and no check before it. If `accept` and `stop` could both find the task here, it
        # would be refused to its submitter and also handed back by `shutdown_now`.
        return self._unstarted.pop(id(task), None) is not None

    def open_tasks(self) -> list[Task]:
        return list(copy_of(self._open).values())

    def _discard_if_stopped(self, task: Task) -> None:
        if task._ft_has_stopped():
            self._discard(task)

    def _discard(self, task: Task) -> None:
        key = id(task)
        self._unstarted.pop(key, None)
        self._open.pop(key, None)
        self.busy_threads.pop(key, None)
        if self.closed and self.is_drained():
            wake_all(self.wait_list)

    def has_queued_work(self) -> bool:
        # We cannot see the executor's queue, but if anything is in there, the newest task is.
        newest = self._unstarted.get(self._newest)
        return newest is not None and newest._ft_can_start() and not self.closed

    def has_queued(self, task: Task) -> bool:
        return False

    def withdraw(self, task: Task) -> None:
        """Do nothing: there is no place to free, and the watcher sees the task end."""

    def starters(self, task: Task) -> Iterable[object]:
        return (self.loop if id(task) in self._open else ANYONE,)

    def stop(self, *, cancel: bool, interrupt: bool) -> list[Task]:
        tasks = self.without_legs(self.open_tasks())

        def take_back() -> list[Task]:
            return [task for task in tasks if not task.done() and self._take_back(task, cancel)]

        # If that is cut short, the caller will never get the list.
        unstarted = protect(take_back, lambda: [task.cancel() for task in tasks])
        if interrupt:
            # The queued legs of streams first. A worker that an interrupt has set free could
            # otherwise start one before its own interrupt, and pull one more item.
            for task in sorted(self.open_tasks(), key=lambda task: not task._ft_can_start()):
                task._ft_get_flag().send()
        return unstarted

    def _take_back(self, task: Task, cancel: bool) -> bool:
        runner = task._ft_runner
        remote = runner if isinstance(runner, RemoteRunner) else None
        if remote is None and not (runner is None and self.take(task)):
            return False
        if cancel:
            return task.cancel()
        if remote is not None and not remote.give_back():
            return False
        self._discard(task)
        return True

    def is_drained(self) -> bool:
        """Tell whether the executor is closed and every task has stopped."""
        # In this order: a producer is entered in `producers` while its first task is still open.
        if self.closed and not self._open and not self.producers:
            self._drained = True  # For good: a task that shows up now is about to be refused.
        return self._drained

    def until_drained(self) -> Goal:
        return Goal((self.wait_list,), self.is_drained)

    def is_terminated(self) -> bool:
        return self.is_drained() and (self.clean_up is None or self.clean_up.done())

    def until_terminated(self) -> Goal:
        others = () if self.clean_up is None else self.clean_up._ft_until_final().wait_lists
        needs = partial(self._needs, this_thread())
        return Goal((self.wait_list, *others), self.is_terminated, needs)

    def _needs(self, waiter: object) -> Iterable[object]:
        # The end needs every task, so any one that is stuck proves the wait hopeless.
        tasks = self.open_tasks() + ([] if self.clean_up is None else [self.clean_up])
        if any(task._ft_runner is waiter for task in tasks):
            return (waiter,)
        return tasks[0]._ft_until_stopped().needs() if tasks else (ANYONE,)

    def describe(self) -> str:
        return f"unfinished={len(self._open)}"

    def refusal(self) -> RuntimeError:
        if self._forked:
            return RejectedExecutionError(
                "this LoopExecutor was made before a fork, and its loop runs only in the parent "
                "process. Make a new one in the child."
            )
        return super().refusal()

    def reset_in_child(self) -> None:
        self.busy_threads.clear()
        self.abandon_producers()
        if self.clean_up is not None and (self.closed or self.loop is not ANYONE):
            self.clean_up._ft_abandon_after_fork()
        if self.loop is not ANYONE and not self.closed:  # That loop does not run here.
            self.closed = self._forked = True
        for task in self.open_tasks():
            self._discard(task)
            if task._ft_runner is not this_thread():  # That body made the fork, and goes on.
                task._ft_abandon_after_fork()
