"""The two executors that have no queue."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from .._signals import off_main_thread
from .._task.future_task import FutureTask
from .iteration import InlineStream
from .run_state import Task, no_thread, run_task
from .service import ExecutorService
from .streams import Stream
from .tracker import Tracker

T = TypeVar("T")


class DirectExecutor(ExecutorService):
    """Runs each task on the thread that submits it, before `submit` returns.

    Use it in tests, in place of a pool. Its `iterate` pulls each item on the reader's thread.
    """

    _run_state: Tracker
    _execute_tracks_tasks = True

    def __init__(self) -> None:
        pass  # Without this, `__new__` would let any arguments pass.

    def execute(self, command: Callable[[], object]) -> None:
        """Run `command` now. A `FutureTask` is run as itself."""
        task = command if isinstance(command, FutureTask) else FutureTask(command)
        self._run_state.accept(task, self._run_here)

    def _run_here(self, task: Task) -> None:
        if self._run_state.take(task):
            run_task(task)

    def _new_stream(self, iterable: Iterable[T], buffersize: int) -> Stream[T]:
        return InlineStream(iterable, self._run_state)


class ThreadPerTaskExecutor(ExecutorService):
    """Starts a new thread for each task."""

    _run_state: Tracker
    _execute_tracks_tasks = True

    def __init__(self) -> None:
        self._run_state = Tracker(at_exit="finish")

    def execute(self, command: Callable[[], object]) -> None:
        """Run `command` on a new thread. A `FutureTask` is run as itself."""
        task = command if isinstance(command, FutureTask) else FutureTask(command)
        self._run_state.accept(task, lambda task: off_main_thread(partial(self._launch, task)))

    def _launch(self, task: Task) -> None:
        try:
            if self._run_state.take(task):
                body = partial(run_task, task)
                self._run_state.start_thread("ThreadPerTaskExecutor", body, daemon=False)
        except (RuntimeError, MemoryError) as cause:
            raise no_thread(cause) from cause
