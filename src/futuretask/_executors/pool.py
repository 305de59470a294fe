"""The thread pool, and Java's presets for it."""

import concurrent.futures
import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from .._errors import RejectedExecutionError
from .._stdlib import is_held_here
from .._task.future_task import FutureTask
from .._waiting.loops import current_loop
from .._waiting.threads import release_after_ctrl_c
from .._waiting.timeouts import Timeout
from .._waiting.waits import blocking, drive
from .crew import Crew, PoolStats
from .options import OnFull, Options
from .service import ExecutorService


class ThreadPoolExecutor(ExecutorService, concurrent.futures.ThreadPoolExecutor):
    """Runs tasks in FIFO order on threads that it starts as needed, up to `max_workers`.

    The first four arguments are the stdlib's. Context variables that `initializer` sets are seen
    by that worker's tasks.

    Workers above `min_workers` retire after `keep_alive` idle seconds; by default none does.
    At most `queue_capacity` tasks wait for a worker. Beyond that, `on_full` has `submit` raise
    (`"reject"`), wait (`"block"`) or run the task itself (`"caller_runs"`); on a loop's thread it
    always raises. A `daemon` pool does not hold up the exit of the interpreter.
    """

    _roster: Crew
    _execute_keeps_roster = True

    def __init__(
        self,
        max_workers: int | None = None,
        thread_name_prefix: str = "",
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[object] = (),
        *,
        min_workers: int = 0,
        keep_alive: Timeout = None,
        queue_capacity: int | None = None,
        on_full: OnFull = "reject",
        daemon: bool = False,
    ) -> None:
        options = Options(
            max_workers,
            thread_name_prefix,
            initializer,
            initargs,
            min_workers,
            keep_alive,
            queue_capacity,
            on_full,
            daemon,
        )
        self._max_workers = options.max_workers  # Dask reads this.
        self._roster = Crew(options)
        # The workers of a pool that was dropped finish its tasks and stop.
        weakref.finalize(self, _close, weakref.ref(self._roster)).atexit = False

    def execute(self, command: Callable[[], object]) -> None:
        """Run `command` on a worker. A `FutureTask` is run as itself."""
        task = command if isinstance(command, FutureTask) else FutureTask(command)
        if not self._roster.admit(task):
            try:
                self._overflow(task)
            except BaseException as error:
                release_after_ctrl_c(self._roster.lock, error)
                raise

    def _overflow(self, task: FutureTask[Any]) -> None:
        crew = self._roster
        options = crew.options
        if current_loop() is not None:
            remedy = "A loop's thread must not block or run it: use `await submit_async(...)`."
        elif options.on_full == "reject" or is_held_here(crew.lock):
            remedy = "Try again later, raise queue_capacity, or set on_full='block'."
        elif options.on_full == "caller_runs":
            crew.run_as_guest(task)
            return
        else:
            assert crew.room is not None
            while not drive(crew.room.enter(blocking, partial(crew.admit, task), None)):
                pass  # A submit from a signal handler has used up the reserved place.
            return
        crew.count_rejection()
        raise RejectedExecutionError(
            f"the queue of {options.name!r} is full (max_workers={options.max_workers}, "
            f"queue_capacity={options.queue_capacity}). {remedy}"
        )

    def stats(self) -> PoolStats:
        """Return the pool's counts at this moment."""
        return self._roster.stats()


def _close(reference: weakref.ref[Crew]) -> None:
    # The reference is weak because a crew's initializer may lead back to its pool.
    if (crew := reference()) is not None:
        crew.close()


def new_single_thread_executor() -> ThreadPoolExecutor:
    """Make a pool that runs one task at a time, in order."""
    return ThreadPoolExecutor(1)


def new_fixed_thread_pool(n: int) -> ThreadPoolExecutor:
    """Make a pool of `n` workers with a queue without a limit."""
    return ThreadPoolExecutor(n)


def new_cached_thread_pool() -> ThreadPoolExecutor:
    """Make a pool that starts a worker whenever none is idle, and retires it after a minute."""
    return ThreadPoolExecutor(2**31 - 1, keep_alive=60)
