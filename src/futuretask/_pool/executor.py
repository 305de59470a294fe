"""The thread pool, and Java's presets for it."""

import concurrent.futures
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, Literal

from .._arguments import true_or_false
from .._hooks.install import install_hooks
from .._service.service import ExecutorService
from .._signals import protect
from .._stdlib import StdlibAttribute
from .._task.future_task import FutureTask
from .._waiting.timeouts import Timeout
from .diagnostics import PoolStats, TaskInfo, TaskReport, describe_running
from .options import Options
from .pool import BROKEN_MESSAGE, Pool


class ThreadPoolExecutor(ExecutorService, concurrent.futures.ThreadPoolExecutor):
    """Runs tasks in FIFO order on threads that it starts as needed, up to `max_workers`.

    Args:
        max_workers: The most threads at once. By default, CPUs + 4, and at most 32.
        thread_name_prefix: The name of the pool, with which the names of its threads start.
        initializer: Called on each new worker, whose tasks see the context variables that it
            sets. If it raises, the pool is broken: tasks get `BrokenThreadPool`.
        initargs: The arguments of `initializer`.
        min_workers: How many workers never retire. They too start only when needed.
        keep_alive: The idle time after which a worker retires. By default, none does.
        queue_capacity: How many tasks may wait for a worker. By default, any number.
        on_full: What `submit` does beyond that: raise `RejectedExecutionError`, wait, or run the
            task itself. On a loop's thread it always raises.
        daemon: Whether the exit of the interpreter abandons unfinished tasks.
        copy_context: Whether each task runs in a copy of its submitter's context. If not, it runs
            in its worker's own, as in the stdlib.
        worker_lifespan: Makes a context manager, which each worker enters after `initializer`
            and leaves when it ends. Its tasks see the context variables that it sets.
        on_task_end: Called with a `TaskReport` for each accepted task, once it is final and its
            body has stopped or will never start. What it raises is logged.
        interruptible: Whether every body, and the producer of every stream, runs in an
            `interruptible()` block. `initializer`, `worker_lifespan` and callbacks do not.
    """

    _ft_run_state: Pool
    _ft_execute_tracks_tasks = True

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
        on_full: Literal["reject", "block", "caller_runs"] = "reject",
        daemon: bool = False,
        copy_context: bool = True,
        worker_lifespan: Callable[[], AbstractContextManager[object]] | None = None,
        on_task_end: Callable[[TaskReport], object] | None = None,
        interruptible: bool = False,
    ) -> None:
        options = Options(
            max_workers=max_workers,
            thread_name_prefix=thread_name_prefix,
            initializer=initializer,
            initargs=initargs,
            min_workers=min_workers,
            keep_alive=keep_alive,
            queue_capacity=queue_capacity,
            on_full=on_full,
            daemon=daemon,
            worker_lifespan=worker_lifespan,
            on_task_end=on_task_end,
            interruptible=interruptible,
        )
        if options.interruptible:
            install_hooks()  # Now, so that `submit(time.sleep, 1)` is handed the hook.
        self._ft_copies_context = true_or_false("copy_context", copy_context)
        self._max_workers = options.max_workers  # Dask reads this.
        self._ft_run_state = Pool(options)
        # The workers of a pool that was dropped finish its tasks and stop.
        weakref.finalize(self, _close, weakref.ref(self._ft_run_state)).atexit = False

    def execute(self, command: Callable[[], object]) -> None:
        """Run `command` on a worker. A `FutureTask` is run as itself."""
        if isinstance(command, FutureTask):
            self._ft_run_state.admit(command)
            return
        task = FutureTask(command)
        if not self._ft_copies_context:
            task._ft_drop_context()
        self._ft_run_state.admit(task)

    def resize(self, max_workers: int) -> None:
        """Change `max_workers`. Growing starts queued tasks at once; shrinking lets bodies end.

        A size below `min_workers` is a `ValueError`.
        """
        number = self._ft_run_state.options.check_max_workers(max_workers)
        self._max_workers = number
        self._ft_run_state.resize(number)

    def running_tasks(self) -> list[TaskInfo]:
        """Describe the bodies that are running, oldest first, those of cancelled tasks too.

        Any thread may call this, and so may a signal handler.
        """
        return describe_running(self._ft_run_state.running)

    def stats(self) -> PoolStats:
        """Return the pool's counts at this moment."""
        return self._ft_run_state.stats()

    # What monitoring code reads on the stdlib's pool

    _work_queue: Any = StdlibAttribute(lambda self: _QueueSize(self._ft_run_state))
    _threads: Any = StdlibAttribute(lambda self: _threads_of(self._ft_run_state))
    _shutdown: Any = StdlibAttribute(lambda self: self._ft_run_state.closed)
    _broken: Any = StdlibAttribute(
        lambda self: self._ft_run_state.broken_by is not None and BROKEN_MESSAGE
    )
    _thread_name_prefix: Any = StdlibAttribute(lambda self: self._ft_run_state.options.name)


class _QueueSize:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def qsize(self) -> int:
        return len(self._pool.queue.tasks)

    def empty(self) -> bool:
        return not self._pool.queue.tasks


def _threads_of(pool: Pool) -> set[object]:
    if pool.closed:  # The caller is likely to join them, and would miss any that came later.
        protect(pool.start_missing_workers, pool.restore_workers)
    return {thread for thread in pool.threads.members() if thread.is_alive()}


def _close(reference: weakref.ref[Pool]) -> None:
    # The reference is weak because a pool's initializer may lead back to its executor.
    if (pool := reference()) is not None and not pool.closed:
        pool.close()


def new_single_thread_executor() -> ThreadPoolExecutor:
    """Make a pool that runs one task at a time, in order."""
    return ThreadPoolExecutor(1)


def new_fixed_thread_pool(n: int) -> ThreadPoolExecutor:
    """Make a pool of `n` workers with a queue without a limit."""
    return ThreadPoolExecutor(n)


def new_cached_thread_pool() -> ThreadPoolExecutor:
    """Make a pool that starts a worker whenever none is idle, and retires it after a minute."""
    return ThreadPoolExecutor(2**31 - 1, keep_alive=60)
