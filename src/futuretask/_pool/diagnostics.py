"""What a pool can tell about its tasks."""

import os
import threading
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple

from .._callables import name_of
from .._log import call_logged, logger
from .._stacks import may_be_cut_off, stacks_of
from .._task.future_task import FutureTask
from .._task.outcome import State
from .._task.races import BARRED

_PACKAGE = os.path.dirname(stacks_of.__code__.co_filename) + os.sep


@dataclass(frozen=True, slots=True)
class PoolStats:
    """One moment in the life of a `ThreadPoolExecutor`."""

    workers: int
    """Threads that are starting, idle or busy."""
    active: int
    """Bodies that workers are running, those of cancelled tasks too."""
    queued: int
    """Tasks that must wait for a worker."""
    completed: int
    """Bodies that have run on a worker and stopped, in whatever way."""
    rejected: int
    """Submits that raised `RejectedExecutionError`."""


@dataclass(frozen=True)
class TaskInfo:
    """A running task, as `running_tasks` saw it. `str(info)` is fit for a log."""

    task: FutureTask[Any]
    """The task itself, which you can cancel."""
    name: str
    """The qualified name of its function."""
    thread: str
    """The name of the thread that runs it."""
    seconds: float
    """How long it has been running."""
    stack: traceback.StackSummary
    """The frames of its body, outermost first. They hold no variables."""

    def __str__(self) -> str:
        cancelled = ", cancelled" if self.task.cancelled() else ""
        site = self.task._ft_get_call().site
        title = f"{self.name} on {self.thread}, running for {self.seconds:.1f} s{cancelled}{site}"
        return "\n".join([title, "".join(self.stack.format())]).rstrip()


@dataclass(frozen=True, slots=True)
class TaskReport:
    """What `on_task_end` is told about a task that has ended."""

    name: str
    """The qualified name of its function."""
    state: State
    """How it ended."""
    queued_seconds: float
    """The time from its submit until it started, or until it ended without starting."""
    run_seconds: float
    """The time for which its body ran, or 0.0 if it never started."""


class Running(NamedTuple):
    task: FutureTask[Any]
    thread: threading.Thread
    started_at: float


def describe_running(list_running: Callable[[], list[Running]]) -> list[TaskInfo]:
    """Add a name and a stack to each running task. This takes no lock."""
    if not (running := list_running()):
        return []  # Without the GIL, reading the stacks would pause every thread.
    stacks, now = stacks_of(each.thread.ident or 0 for each in running), monotonic()
    infos = []
    for task, thread, started_at in sorted(running, key=lambda each: each.started_at):
        fn = task._ft_get_call().fn
        # A thread may run one task inside another, as under `on_full="caller_runs"`.
        is_innermost = getattr(task._ft_runner, "task", None) is task
        stack = _stack_of_body(stacks.get(thread.ident or 0, []), -1 if is_innermost else 0)
        if fn is not None and not task._ft_has_stopped():  # If it has, that is another's stack.
            infos.append(TaskInfo(task, name_of(fn), thread.name, now - started_at, stack))
    return infos


def _stack_of_body(frames: list[traceback.FrameSummary], which_run: int) -> traceback.StackSummary:
    """Drop the frames that lead to the body, up to one of the calls of `FutureTask.run`."""
    run = FutureTask.run.__code__.co_filename, "run"
    runs = [n for n, frame in enumerate(frames) if (frame.filename, frame.name) == run]
    # With no such call, the body has not begun, or is so deep that its outer frames are missing.
    start = runs[which_run] if runs else 0 if may_be_cut_off(frames) else len(frames)
    while start < len(frames) and frames[start].filename.startswith(_PACKAGE):
        start += 1
    return traceback.StackSummary(frames[start:])


def warn_of_starvation(pool: str, streams: list[str]) -> None:
    logger.warning(
        "tasks are waiting for a worker of %r, but every one has been held for seconds by a stream "
        "that waits for its reader: %s. If those readers wait for this pool, it is stuck for good. "
        "Pass pinned=False to iterate, or give the streams a pool of their own.",
        pool,
        ", ".join(f"{name} ({count})" for name, count in Counter(streams).items()),
    )


@dataclass(slots=True)
class _Record:
    name: str
    submitted_at: float
    started_at: float | None = None
    stopped_at: float | None = None


class Reporter:
    """Calls `on_task_end` once for each task, on the thread that ends it."""

    def __init__(self, callback: Callable[[TaskReport], object]) -> None:
        self._callback = callback
        #: Whoever pops the record of a task reports it.
        self._records: dict[int, _Record] = {}

    def watch(self, task: FutureTask[Any]) -> None:
        """Report `task` when it stops, unless it has stopped already or is being watched."""
        if (fn := task._ft_get_call().fn) is not None and id(task) not in self._records:
            self._records[id(task)] = _Record(name_of(fn), monotonic())
            task._ft_watch(self._note_stop)
            # By way of a done-callback, so that the task's waiters are woken first.
            task.add_done_callback(self._watch_final)

    def note_start(self, task: FutureTask[Any]) -> None:
        if (record := self._records.get(id(task))) is not None and task._ft_runner is None:
            record.started_at = monotonic()

    def forget(self, task: FutureTask[Any]) -> None:
        """Report nothing of a task that was not accepted after all."""
        self._records.pop(id(task), None)
        task.remove_done_callback(self._watch_final)

    def _note_stop(self, task: FutureTask[Any]) -> None:
        if task._ft_has_stopped() and (record := self._records.get(id(task))) is not None:
            record.stopped_at = monotonic()

    def _watch_final(self, task: FutureTask[Any]) -> None:
        task._ft_watch(self._report)

    def _report(self, task: FutureTask[Any]) -> None:
        # A cancel and the end of the body can both call this. Only one of them can pop the record.
        if task._ft_has_stopped() and (record := self._records.pop(id(task), None)) is not None:
            end, start = record.stopped_at or monotonic(), record.started_at
            if start is None or task._ft_runner is BARRED:  # A cancel may come after `note_start`.
                start = end
            report = TaskReport(record.name, task.state, start - record.submitted_at, end - start)
            call_logged("on_task_end", self._callback, report)
