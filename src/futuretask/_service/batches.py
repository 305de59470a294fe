"""`invoke_all` and `invoke_any`, each written once for both ways of waiting."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from .._errors import CancellationError, ExecutionError, WaitTimeoutError
from .._lifecycle.run_state import RunState, Task, cancel_all
from .._task.completions import Completions
from .._task.future_task import FutureTask
from .._task.outcome import State, describe
from .._waiting.timeouts import time_left
from .._waiting.waits import Wait

T = TypeVar("T")
Start = Callable[[Task], Task]


def _cancel_rest(tasks: list[Task]) -> None:
    # Last first: a worker that an interrupt sets free then finds none of them left to start.
    cancel_all(tasks[::-1], True)


async def invoke_all(
    wait: Wait, tasks: list[FutureTask[T]], start: Start, run_state: RunState
) -> list[FutureTask[T]]:
    async def run_all() -> None:
        for task in tasks:
            if time_left(wait.deadline) == 0:
                return
            if await run_state.submit_in_turn(wait, partial(start, task)) is None:
                return
        for task in tasks:
            if not task.done() and not await wait.until(task._ft_until_final()):
                return

    try:
        await run_all()
    finally:
        _cancel_rest(tasks)
    return tasks


async def invoke_any(
    wait: Wait, tasks: list[FutureTask[T]], start: Start, run_state: RunState
) -> T:
    if not tasks:
        raise ValueError("invoke_any needs at least one callable")
    unsent = deque(tasks)
    completions = Completions[FutureTask[T]]()
    arrival = completions.until_arrival()

    async def find_winner() -> FutureTask[T] | None:
        while unsent or completions.pending:
            if (task := completions.take()) is not None:
                if task.state is State.NORMAL:
                    return task
                continue
            if not unsent:
                in_time = await wait.until(arrival)
            else:
                submit = partial(start, unsent[0])
                for_room = wait.or_until(arrival) if completions.pending else wait
                in_time = await run_state.submit_in_turn(for_room, submit) is not None
                if in_time:
                    completions.add(unsent.popleft())
            if not in_time and not (completions.pending and arrival.reached()):
                raise WaitTimeoutError("no task of invoke_any succeeded within the timeout")
        return None

    try:
        if (winner := await find_winner()) is not None:
            return winner.result()
    finally:
        completions.close()
        _cancel_rest(tasks)
        for task in tasks:
            if (failure := task._ft_failure()) is not None:
                failure.read()
    failures = [_failure_of(task) for task in tasks]
    raise ExecutionError(
        f"none of {len(tasks)} tasks succeeded; the first ended in {describe(failures[0])}"
    ) from BaseExceptionGroup("every task failed", failures)


def _failure_of(task: Task) -> BaseException:
    error = None if task.cancelled() else task.exception()
    return CancellationError("the task was cancelled") if error is None else error
