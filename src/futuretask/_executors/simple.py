"""The two executors that have no queue."""

from collections.abc import Callable
from functools import partial

from .._task.future_task import FutureTask
from .crew import no_thread
from .roster import Task, run_task
from .service import ExecutorService
from .tracker import Tracker


class DirectExecutor(ExecutorService):
    """Runs each task on the thread that submits it, before `submit` returns."""

    _roster: Tracker
    _execute_keeps_roster = True

    def __init__(self) -> None:
        """Take no arguments."""

    def execute(self, command: Callable[[], object]) -> None:
        """Run `command` now. A `FutureTask` is run as itself."""
        task = command if isinstance(command, FutureTask) else FutureTask(command)
        self._roster.accept(task, run_task, queued=False)


class ThreadPerTaskExecutor(ExecutorService):
    """Starts a new thread for each task."""

    _roster: Tracker
    _execute_keeps_roster = True

    def __init__(self) -> None:
        self._roster = Tracker(closes_at_exit=True, delays_exit=True)

    def execute(self, command: Callable[[], object]) -> None:
        """Run `command` on a new thread. A `FutureTask` is run as itself."""
        task = command if isinstance(command, FutureTask) else FutureTask(command)
        self._roster.accept(task, self._launch, queued=False)

    def _launch(self, task: Task) -> None:
        try:
            self._roster.start_thread("ThreadPerTaskExecutor", partial(run_task, task))
        except (RuntimeError, MemoryError) as cause:
            raise no_thread(cause) from cause
