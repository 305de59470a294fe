"""An executor's run state: whether it takes tasks, and which of them have not stopped.

It is apart from its executor so that threads can hold the one without keeping the other alive.
"""

import threading
from collections.abc import Callable, Generator, Iterable
from typing import Any, Literal, Protocol, TypeAlias

from .._errors import DeadlockError, RejectedExecutionError
from .._hooks.interruptible import new_block
from .._log import is_ctrl_c, logger
from .._signals import must_finish
from .._stdlib import copy_of
from .._task.future_task import FutureTask
from .._task.outcome import CANCELLED, describe, outcome_of
from .._waiting.goals import Goal, WaitList, wake_all
from .._waiting.starting import new_thread, start_thread, wait_until_running
from .._waiting.threads import ThreadState, this_thread
from .._waiting.waits import Wait
from . import process

Task: TypeAlias = FutureTask[Any]


class Producer(Protocol):
    """The producer of an unpinned stream, which runs as a series of tasks."""

    #: Stands for all of it.
    task: Task
    #: The latest of the series.
    leg: Task

    def abandon_after_fork(self) -> None:
        """End in the child, without running the clean-up, which is the parent's to do."""


class RunState:
    """The part that the thread pool and the tracker of all other executors have in common."""

    #: Whether a submit may have to wait for a place in the queue.
    bounded = False
    #: Whether a Ctrl-C that has ended the main thread makes the exit stop the tasks.
    stops_on_ctrl_c = True

    def __init__(self, at_exit: Literal["ignore", "close", "finish"] = "ignore") -> None:
        self.closed = False
        self.at_exit = at_exit
        #: Woken by `close`, and whenever termination may have come.
        self.wait_list: WaitList = {}
        #: Woken by `close` alone. If paused producers were in the list above, each one that a
        #: shutdown wakes would wake all the others again.
        self.close_list: WaitList = {}
        #: Threads that are in the middle of something that termination needs.
        self.busy_threads: dict[object, ThreadState] = {}
        #: Those that have begun and not ended. Termination waits for them, also between tasks.
        self.producers: dict[Producer, None] = {}
        self.threads: process.WeakBag[threading.Thread] = process.WeakBag()
        process.register(self)

    @must_finish
    def close(self) -> None:
        """Accept no more tasks. Never blocks."""
        self.closed = True
        wake_all(self.close_list)
        wake_all(self.wait_list)

    def stop(self, *, cancel: bool, interrupt: bool) -> list[Task]:
        """After `close`, take back the unstarted tasks, and perhaps interrupt the others."""
        raise NotImplementedError

    def stop_on_the_way_out(self) -> None:
        """Stop the tasks because Ctrl-C or a cancellation is passing through."""
        self.stop(cancel=True, interrupt=True)

    def is_terminated(self) -> bool:
        raise NotImplementedError

    def until_terminated(self) -> Goal:
        raise NotImplementedError

    def describe(self) -> str:
        """Give the counts for a repr."""
        raise NotImplementedError

    def reset_in_child(self) -> None:
        """After a fork, cancel all that was unfinished, and forget the parent's threads."""
        raise NotImplementedError

    async def submit_in_turn(self, wait: Wait, submit: Callable[[], Task]) -> Task | None:
        """Call `submit` once the queue has a place. Give `None` if `wait` ends before that."""
        return submit()

    # For the producers of streams

    def has_queued_work(self) -> bool:
        """Tell whether an unpinned producer should give its worker to another task."""
        raise NotImplementedError

    def continue_producer(self, leg: Task, start: Callable[[Task], Task]) -> None:
        """Have the next task of an unpinned producer run. `start` is the usual way to submit."""
        start(leg)

    def hurry(self, leg: Task) -> None:
        """Move a closed stream's task to the front. Others may need what its generator holds."""

    def forget_producer(self, producer: Producer) -> None:
        self.producers.pop(producer, None)
        if self.closed:
            wake_all(self.wait_list)

    def without_legs(self, tasks: list[Task]) -> list[Task]:
        """Leave out what `stop` must not take back: each has a generator to close, if no more."""
        legs = {id(producer.leg) for producer in copy_of(self.producers)}
        return [task for task in tasks if id(task) not in legs]

    def abandon_producers(self) -> None:
        """Call this in the child of a fork, before their tasks are abandoned."""
        while self.producers:
            self.producers.popitem()[0].abandon_after_fork()

    def note_stall(self) -> None:
        """Hear that a pinned producer has held this thread for long, waiting for its reader."""

    def end_stall(self) -> None:
        """Hear that the producer on this thread waits no more."""

    # For the end

    def prepare_to_block(self) -> None:
        """Make sure that this thread is not in the way of the end that it will wait for."""
        if this_thread() in copy_of(self.busy_threads).values():
            raise cannot_end_here()

    def refusal(self) -> RuntimeError:
        """Make the error for a submit that comes after `close`."""
        at_exit = self.at_exit != "ignore" and process.exiting.is_set()
        after = "interpreter shutdown" if at_exit else "shutdown"
        return RejectedExecutionError(f"cannot schedule new futures after {after}")

    def start_thread(self, name: str, target: Callable[[], object], *, daemon: bool) -> None:
        """Start a thread that `join_threads` waits for. Raises what `Thread.start` does."""
        thread = new_thread(name, target, daemon=daemon)
        self.threads.add(thread)
        start_thread(thread)
        wait_until_running(thread)

    def join_threads(self) -> None:
        """Wait for the last few steps of the threads, after termination."""
        for thread in self.threads.members():
            if thread.is_alive() and thread is not threading.current_thread():
                thread.join()


def cannot_end_here() -> DeadlockError:
    """Make the error for a thread that waits for an end of which it is in the way."""
    return DeadlockError(
        "the executor cannot end until this thread goes on, so a task, callback, signal handler, "
        "finalizer or `with enter(...)` block cannot wait for that here. Call "
        "shutdown(wait=False) or shutdown_now() instead."
    )


def no_thread(cause: BaseException) -> RejectedExecutionError:
    """Make the error for a task that no thread could be started for."""
    error = RejectedExecutionError(
        f"cannot start a thread for the task ({describe(cause)}). Try again later, or use "
        "fewer threads."
    )
    error.__cause__ = cause
    return error


def run_task(task: Task, *, interruptible: bool = False) -> None:
    """Call `task.run()` for an executor. Only Ctrl-C gets out."""
    detached = _run_detached(task, interruptible)
    next(detached)
    if (failure := task._ft_failure()) is not None:
        failure.caller = detached
    else:
        detached.close()  # Left to its finalizer, it could swallow Ctrl-C.


def _run_detached(task: Task, interruptible: bool) -> Generator[None]:
    # A failure's traceback leads to every frame that called the body, and those hold the task.
    # A generator's frame has no caller for as long as it is suspended, which cuts that cycle.
    try:
        new_block(task._ft_get_flag()).around(task.run) if interruptible else task.run()
    except BaseException as error:
        report_broken_run(task, error)
    finally:
        del task
    yield


def report_broken_run(task: Task, error: BaseException) -> None:
    """Deal with an error that came out of `run()`, which a subclass may have overridden."""
    if is_ctrl_c(error) or type(task).run is FutureTask.run:  # Our own lets only signals out.
        raise error
    if not task._ft_settle(outcome_of(error)):
        logger.error("the run() of %r raised", task, exc_info=error)


def cancel_and_interrupt(task: Task) -> None:
    """Do as `cancel(True)` does, also to a body that someone's `cancel(False)` has left running."""
    if not task.cancel(True) and task.state is CANCELLED and not task._ft_get_flag().sent:
        task.interrupt()


@must_finish
def cancel_all(tasks: Iterable[Task], interrupt: bool) -> None:
    """Cancel every task."""
    for task in tasks:
        task.cancel(interrupt)
