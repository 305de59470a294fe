"""`invoke_all` and `invoke_any`, each written once for both ways of waiting."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from .._errors import CancellationError, ExecutionError, WaitTimeoutError
from .._task.completions import Completions
from .._task.future_task import FutureTask
from .._task.outcome import State, describe, overlook
from .._waiting.timeouts import Deadline, Timeout, deadline_after, time_left
from .._waiting.watchers import Wait
from .roster import Task, cancel_all

if TYPE_CHECKING:
    from .service import ExecutorService

T = TypeVar("T")


def _tasks_for(service: ExecutorService, fns: Iterable[Callable[[], T]]) -> list[FutureTask[T]]:
    """Make every task before any starts, so that one bad entry costs no work."""
    if not isinstance(fns, Iterable):
        raise TypeError(f"expected an iterable of callables, such as [f, g], not {fns!r}")
    return [service.new_task_for(fn) for fn in fns]


def _cancel_rest(tasks: list[Task]) -> None:
    # Last first: a worker that an interrupt sets free then finds none of them left to start.
    cancel_all(tasks[::-1], True)


async def invoke_all(
    service: ExecutorService, wait: Wait, fns: Iterable[Callable[[], T]], timeout: Timeout
) -> list[FutureTask[T]]:
    deadline = deadline_after(timeout)
    tasks = _tasks_for(service, fns)
    try:
        await _run_all(service, wait, tasks, deadline)
    finally:
        _cancel_rest(tasks)
    return tasks


async def _run_all(
    service: ExecutorService, wait: Wait, tasks: list[Task], deadline: Deadline
) -> None:
    for task in tasks:
        start = partial(service._start, task)
        if time_left(deadline) == 0 or await service._when_room(wait, start, deadline) is None:
            return
    for task in tasks:
        if not task.done() and not await wait(task._until_final(), deadline):
            return


async def invoke_any(
    service: ExecutorService, wait: Wait, fns: Iterable[Callable[[], T]], timeout: Timeout
) -> T:
    deadline = deadline_after(timeout)
    tasks = _tasks_for(service, fns)
    if not tasks:
        raise ValueError("invoke_any needs at least one callable")
    unsent = deque(tasks)
    completions = Completions[FutureTask[T]]()
    arrival = completions.until_arrival()
    try:
        while unsent or completions.pending:
            if (task := completions.take()) is not None:
                if task.state is State.NORMAL:
                    return task.result()
                continue
            if not unsent:
                in_time = await wait(arrival, deadline)
            else:
                start = partial(service._start, unsent[0])
                unless = arrival if completions.pending else None
                in_time = await service._when_room(wait, start, deadline, unless) is not None
                if in_time:
                    completions.add(unsent.popleft())
            if not in_time and not (completions.pending and arrival.reached()):
                raise WaitTimeoutError(f"no task succeeded within the timeout of {timeout}")
    finally:
        completions.close()
        _cancel_rest(tasks)
        for task in tasks:
            overlook(task._outcome)
    failures = [_failure_of(task) for task in tasks]
    raise ExecutionError(
        f"none of {len(tasks)} tasks succeeded; the first ended in {describe(failures[0])}"
    ) from BaseExceptionGroup("every task failed", failures)


def _failure_of(task: Task) -> BaseException:
    error = None if task.cancelled() else task.exception()
    return CancellationError("the task was cancelled") if error is None else error
