"""The two executors that have no queue."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from .._lifecycle.run_state import Task, no_thread, run_task
from .._lifecycle.tracker import Tracker
from .._streams.inline import InlineStream
from .._streams.stream import Stream
from .._task.future_task import FutureTask
from .service import ExecutorService

T = TypeVar("T")


class DirectExecutor(ExecutorService):
    """Runs each task on the thread that submits it, before `submit` returns.

    Use it in tests, in place of a pool. Its `iterate` pulls each item on the reader's thread.
    """

    _ft_run_state: Tracker
    _ft_execute_tracks_tasks = True

    def __init__(self) -> None:
        pass  # Without this, `__new__` would let any arguments pass.

    def execute(self, command: Callable[[], object]) -> None:
        """Run `command` now. A `FutureTask` is run as itself."""
        task = command if isinstance(command, FutureTask) else FutureTask(command)
        self._ft_run_state.accept(task, self.__run_here)

    def __run_here(self, task: Task) -> None:
        if self._ft_run_state.take(task):
            run_task(task)

    def _ft_new_stream(self, iterable: Iterable[T], buffersize: int, pinned: bool) -> Stream[T]:
        return InlineStream(iterable, self._ft_run_state)


class ThreadPerTaskExecutor(ExecutorService):
    """Starts a new thread for each task."""

    _ft_run_state: Tracker
    _ft_execute_tracks_tasks = True

    def __init__(self) -> None:
        self._ft_run_state = Tracker(at_exit="finish")

    def execute(self, command: Callable[[], object]) -> None:
        """Run `command` on a new thread. A `FutureTask` is run as itself."""
        task = command if isinstance(command, FutureTask) else FutureTask(command)
        self._ft_run_state.accept(task, self.__launch)

    def __launch(self, task: Task) -> None:
        try:
            if self._ft_run_state.take(task):
                body = partial(run_task, task)
                self._ft_run_state.start_thread("ThreadPerTaskExecutor", body, daemon=False)
        except (RuntimeError, MemoryError) as cause:
            raise no_thread(cause) from cause
