"""What a pool can tell about its tasks."""

import gc
import operator
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from types import FrameType
from typing import Any, NamedTuple

from .._callables import name_of
from .._log import call_logged
from .._signals import protect
from .._task.core import BARRED
from .._task.future_task import FutureTask
from .._task.outcome import State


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
        site = self.task._get_call().site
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
    running, frames, now = list_running(), _current_frames(), monotonic()
    infos = []
    for task, thread, started_at in sorted(running, key=lambda each: each.started_at):
        fn = task._get_call().fn
        # A thread may run one task inside another, as under `on_full="caller_runs"`.
        is_innermost = getattr(task._runner, "task", None) is task
        stack = _stack_of_body(frames.get(thread.ident or 0), -1 if is_innermost else 0)
        if fn is not None and not task._has_stopped():  # If it has, that is another's stack.
            infos.append(TaskInfo(task, name_of(fn), thread.name, now - started_at, stack))
    frames.clear()  # One of them is this frame.
    return infos


def _current_frames() -> dict[int, FrameType]:
    if sys.version_info >= (3, 12) or not gc.isenabled():
        return sys._current_frames()
    # On Python 3.11, a collection inside that call can deadlock the interpreter. With no bytecode
    # between the steps, no other thread can turn the collector back on.
    steps: list[Callable[[], Any]] = [gc.disable, sys._current_frames, gc.enable]
    return protect(lambda: dict([*map(operator.call, steps)][1]), gc.enable)


def _stack_of_body(top: FrameType | None, which_run: int) -> traceback.StackSummary:
    frames = [] if top is None else list(traceback.walk_stack(top))[::-1]
    ours = [str(frame.f_globals.get("__name__")).startswith("futuretask.") for frame, _ in frames]
    runs = [n for n, (frame, _) in enumerate(frames) if frame.f_code is FutureTask.run.__code__]
    start = runs[which_run] if runs else len(frames)
    while start < len(frames) and ours[start]:
        start += 1
    return traceback.StackSummary.extract(iter(frames[start:]), limit=len(frames))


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
        if (fn := task._get_call().fn) is not None and id(task) not in self._records:
            self._records[id(task)] = _Record(name_of(fn), monotonic())
            task._watch(self._note_stop)
            # By way of a done-callback, so that the task's waiters are woken first.
            task.add_done_callback(self._watch_final)

    def note_start(self, task: FutureTask[Any]) -> None:
        if (record := self._records.get(id(task))) is not None and task._runner is None:
            record.started_at = monotonic()

    def forget(self, task: FutureTask[Any]) -> None:
        """Report nothing of a task that was not accepted after all."""
        self._records.pop(id(task), None)
        task.remove_done_callback(self._watch_final)

    def _note_stop(self, task: FutureTask[Any]) -> None:
        if task._has_stopped() and (record := self._records.get(id(task))) is not None:
            record.stopped_at = monotonic()

    def _watch_final(self, task: FutureTask[Any]) -> None:
        task._watch(self._report)

    def _report(self, task: FutureTask[Any]) -> None:
        if task._has_stopped() and (record := self._records.pop(id(task), None)) is not None:
            end, start = record.stopped_at or monotonic(), record.started_at
            if start is None or task._runner is BARRED:  # A cancel may come after `note_start`.
                start = end
            report = TaskReport(record.name, task.state, start - record.submitted_at, end - start)
            call_logged("on_task_end", self._callback, report)
