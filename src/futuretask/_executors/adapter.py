"""This library's interface on somebody else's executor."""

import concurrent.futures
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from .._callables import require_sync_callable
from .._errors import RejectedExecutionError
from .._stdlib import why_broken
from .._task.future_task import FutureTask
from .._task.mirror import StdlibMirror
from .._task.outcome import CANCELLED, outcome_of
from .._task.streams import Stream
from .._waiting.timeouts import Timeout
from .chunks import Flattened, call_each, in_chunks
from .engines import EngineMirror, EngineTracker, is_dask, is_thread_pool, pickling_its_value
from .options import whole_number
from .roster import Task, run_task
from .service import ExecutorService

T = TypeVar("T")


class ExecutorAdapter(ExecutorService):
    """Runs tasks on any `concurrent.futures.Executor`, such as a process pool or Dask's.

    The adapter owns `executor`, and shuts it down once it is shut down itself and its tasks have
    stopped. Interrupts and context variables reach a body only on a thread pool. They do not
    cross processes: there, a cancelled call that has started runs to its end.
    """

    _roster: EngineTracker
    _execute_keeps_roster = True

    def __init__(self, executor: concurrent.futures.Executor) -> None:
        if not isinstance(executor, concurrent.futures.Executor):
            raise TypeError(
                f"ExecutorAdapter takes a concurrent.futures.Executor instance, not {executor!r}. "
                "For Dask, pass client.get_executor()."
            )
        self._engine = executor
        self._on_threads: bool = (
            executor._on_threads
            if isinstance(executor, ExecutorAdapter)
            else is_thread_pool(executor)
        )
        self._roster = EngineTracker(executor, on_threads=self._on_threads)
        self._on_dask = is_dask(executor)

    def execute(self, command: Callable[[], object]) -> None:
        """Have the executor run `command`. For a `FutureTask`, that is the task's call."""
        task = command if isinstance(command, FutureTask) else FutureTask(command)
        send = self._send_task if self._on_threads else self._send_call
        self._roster.accept(task, send, queued=True)

    def _send(self, call: Callable[[], object]) -> concurrent.futures.Future[Any]:
        # From Python 3.12, a process pool that breaks calls back under the lock of its submit.
        if (broken := why_broken(self._engine)) is not None:
            raise broken
        try:
            if self._on_dask:  # As a pure call, it would be merged with any equal one.
                return self._engine.submit(pickling_its_value(call), pure=False)  # type: ignore[call-arg]
            return self._engine.submit(call)
        except (concurrent.futures.BrokenExecutor, RejectedExecutionError):
            raise
        except RuntimeError as error:
            raise RejectedExecutionError(str(error)) from error

    def _send_task(self, task: Task) -> None:
        roster = self._roster

        def run() -> None:
            if roster.take(task):
                with roster.on_engine_thread():
                    run_task(task)

        def ended(future: concurrent.futures.Future[Any]) -> None:
            if roster.take(task):  # The executor has dropped it without running it.
                error = None if future.cancelled() else future.exception()
                task._settle((CANCELLED, None) if error is None else outcome_of(error))

        future = self._send(run)
        future.add_done_callback(ended)
        task.add_done_callback(lambda task: task.cancelled() and future.cancel())

    def _send_call(self, task: Task) -> None:
        mirror = EngineMirror(task, self._roster, value_is_pickled=self._on_dask)
        future = None
        try:
            if not task._claim(mirror):
                return
            # A partial, because Dask would take some keyword arguments for its own.
            future = self._send(partial(task._fn, *task._args, **(task._kwargs or {})))
            mirror.follow(future)
        except BaseException as error:
            if future is not None:
                mirror.follow(future)  # Ctrl-C has cut that short.
            elif isinstance(error, Exception) and not isinstance(error, RuntimeError):
                mirror.end(outcome_of(error))  # Dask pickles the call right here.
                return
            elif task._runner is mirror:
                task._unclaim()
            raise
        future.add_done_callback(self._fail_all_if_broken)
        self._fail_all_if_broken()

    def _fail_all_if_broken(self, _future: object = None) -> None:
        # A process pool can lose track of its calls if one is submitted while it breaks.
        error = why_broken(self._engine)
        if error is not None:
            for task in self._roster.open_tasks():
                if isinstance(mirror := task._runner, StdlibMirror):
                    mirror.end(outcome_of(error))

    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]:
        """Do as `ExecutorService.map` does, with `chunksize` calls in each task.

        `buffersize` then counts chunks, and a failure takes the place of its whole chunk.
        """
        map_ = partial(super().map, timeout=timeout, buffersize=buffersize, ordered=ordered)
        size = 1 if self._on_threads else whole_number("chunksize", chunksize, least=1)
        if size == 1:
            return map_(fn, *iterables)
        require_sync_callable(fn)
        return Flattened(map_(partial(call_each, fn), in_chunks(iterables, size)))
