"""Lets a body on a thread call back into the loop from which it was submitted."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, ParamSpec, TypeVar, overload

from .._lifecycle.process import exiting
from .._lifecycle.run_state import Task
from .._signals import finish
from .._task.future_task import FutureTask
from .._waiting.goals import Goal
from .._waiting.interrupts import check_interrupted
from .._waiting.loops import CloseWatch, call_soon_on_trio
from .._waiting.threads import this_thread
from .._waiting.waits import BLOCKING, block, drive, wait_even_if_cancelled
from .loop_calls import LoopCall, LoopRunner
from .trio_ctrl_c import call_hearing_ctrl_c

P = ParamSpec("P")
T = TypeVar("T")

_ENDED = "the loop from which this task was submitted has ended, or is not running"
_REMEDY = "Keep the loop running until the task is done: await it, or use run_and_join."


@overload
def run_on_loop(fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs) -> T: ...
@overload
def run_on_loop(fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T: ...
def run_on_loop(fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """From a task's body, call `fn` on the loop that submitted the task, and block for its value.

    The value is awaited if it can be, and a failure is raised as itself. An interrupt cancels the
    coroutine in the loop's own way, waits for its clean-up, and raises `Interrupted`. Raises
    `RuntimeError` if the task did not come from a loop's thread, or if that loop has ended.
    """
    call = LoopCall(fn)
    task = FutureTask(call, *args, **kwargs)
    runner = LoopRunner(_origin_loop(), native=True, take=lambda task: task._ft_runner is None)
    if runner.is_trio:
        call.call = partial(call_hearing_ctrl_c, fn)
    check_interrupted()
    over = _until_over(task, runner)
    watch = None if runner.is_trio else CloseWatch(runner.loop, partial(runner.abandon, task))
    try:
        _send(runner, task)
        block(over, None)
    except BaseException as error:
        finish(task.cancel, True)
        _wait_for_clean_up(over, error)
        raise
    finally:
        if watch is not None:
            runner.mailbox.post(watch.stop)
    if task.cancelled() or not task.done():
        raise RuntimeError(f"the call was cancelled on its loop; perhaps {_ENDED}. {_REMEDY}")
    try:
        return task.result()
    finally:
        del task, over, watch  # A failure's traceback keeps this frame.


def _wait_for_clean_up(over: Goal, leaving: BaseException) -> None:
    drive(wait_even_if_cancelled, BLOCKING, lambda: BLOCKING.until(over), leaving)


def _origin_loop() -> Any:
    task = this_thread().task
    if task is None:
        raise RuntimeError(
            "run_on_loop was called outside a task, so there is no loop to go back to. Call it "
            "from a function that a coroutine has submitted, or use a LoopExecutor."
        )
    if task._ft_origin_loop is None:
        raise RuntimeError(
            "this task was not submitted from a loop's thread, so there is no loop to go back to. "
            "Submit it from a coroutine, or use a LoopExecutor."
        )
    if (loop := task._ft_origin_loop()) is None:
        raise RuntimeError(f"{_ENDED}. {_REMEDY}")
    return loop


def _until_over(task: Task, runner: LoopRunner) -> Goal:
    def is_over() -> bool:
        # A loop that has only stopped may be run again, but not once the interpreter exits.
        is_lost = exiting.is_set() and not runner.is_trio and not runner.loop.is_running()
        return task._ft_has_stopped() or is_lost

    wait_lists = (*task._ft_until_stopped().wait_lists, exiting.wait_list)
    return Goal(wait_lists, is_over, lambda: (runner.loop,))


def _send(runner: LoopRunner, task: Task) -> None:
    loop = runner.loop
    try:
        if runner.is_trio:
            call_soon_on_trio(loop, partial(runner.spawn, task))
            return
        if loop.is_running():
            loop.call_soon_threadsafe(_spawn_on_asyncio, runner, task)
            return
    except RuntimeError:
        pass  # It has closed.
    raise RuntimeError(f"{_ENDED}. {_REMEDY}")


def _spawn_on_asyncio(runner: LoopRunner, task: Task) -> None:
    def add_bystander() -> None:
        if not task._ft_has_stopped():  # A call that ends in its first step needs none.
            bystander = runner.loop.create_task(task.join_async(), name="run_on_loop")
            bystander._log_destroy_pending = False  # The call may stop the loop as its last act.
            runner.bystander = bystander

    runner.spawn(task)
    runner.loop.call_soon(add_bystander)
