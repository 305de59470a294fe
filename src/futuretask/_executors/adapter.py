"""This library's interface on somebody else's executor."""

import concurrent.futures
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

from .._callables import require_sync_callable
from .._errors import RejectedExecutionError
from .._log import logger
from .._stdlib import why_broken
from .._task.future_task import FutureTask
from .._task.mirror import StdlibMirror
from .._task.outcome import CANCELLED, describe, outcome_of
from .._task.streams import END, Stream
from .._waiting.threads import local
from .._waiting.timeouts import Timeout
from .._waiting.waits import block
from .._waiting.watchers import Wait
from .options import whole_number
from .roster import Task, run_task
from .service import ExecutorService
from .tracker import Tracker

T = TypeVar("T")


class ExecutorAdapter(ExecutorService):
    """Runs tasks on any `concurrent.futures.Executor`, such as a process pool or Dask's.

    The adapter owns `executor`, and shuts it down once it is shut down itself and its tasks have
    stopped. Interrupts and context variables reach a body only on a thread pool. They do not
    cross processes: there, a cancelled call that has started runs to its end.
    """

    _roster: "_EngineTracker"
    _execute_keeps_roster = True

    def __init__(self, executor: concurrent.futures.Executor) -> None:
        if not isinstance(executor, concurrent.futures.Executor):
            raise TypeError(
                f"ExecutorAdapter takes a concurrent.futures.Executor instance, not {executor!r}. "
                "For Dask, pass client.get_executor()."
            )
        self._engine = executor
        self._roster = _EngineTracker(executor)
        self._on_threads = _runs_on_threads(executor)
        # Dask would take equal calls for one, and run them once.
        is_dask = any(cls.__module__.startswith("distributed.") for cls in type(executor).__mro__)
        self._submit_options = {"pure": False} if is_dask else {}

    def execute(self, command: Callable[[], object]) -> None:
        """Have the executor run `command`. For a `FutureTask`, that is the task's call."""
        task = command if isinstance(command, FutureTask) else FutureTask(command)
        send = self._send_task if self._on_threads else self._send_call
        self._roster.accept(task, send, queued=True)

    def _send(self, call: Callable[[], object]) -> concurrent.futures.Future[Any]:
        try:
            return self._engine.submit(call, **self._submit_options)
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
        mirror, future = _EngineMirror(task, self._roster), None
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
        if self._on_threads or whole_number("chunksize", chunksize, least=1) == 1:
            return map_(fn, *iterables)
        require_sync_callable(fn)
        calls = zip(*iterables, strict=False)
        chunks = iter(lambda: list(itertools.islice(calls, int(chunksize))), [])
        return _Flattened(map_(partial(_call_each, fn), chunks))


def _runs_on_threads(executor: concurrent.futures.Executor) -> bool:
    if isinstance(executor, ExecutorAdapter):
        return executor._on_threads
    # Python 3.14's pool of interpreters is a subclass of its thread pool, but pickles.
    if any(cls.__name__ == "InterpreterPoolExecutor" for cls in type(executor).__mro__):
        return False
    return isinstance(executor, concurrent.futures.ThreadPoolExecutor)


def _call_each(fn: Callable[..., T], chunk: list[tuple[Any, ...]]) -> list[T]:
    return [fn(*args) for args in chunk]


class _Flattened(Stream[T]):
    def __init__(self, chunks: Stream[list[T]]) -> None:
        self._chunks = chunks
        self._items: Iterator[T] = iter(())

    async def _step(self, wait: Wait) -> T:
        while (item := next(self._items, END)) is END:
            if (chunk := await self._chunks._next(wait)) is END:
                break
            self._items = iter(chunk)
        return item

    def close(self) -> None:
        self._items = iter(())
        self._chunks.close()


class _EngineTracker(Tracker):
    """Shuts the executor down after the last task, on a thread that may block for it.

    Its `shutdown(wait=False)` would not do: Dask's cancels all that is still running.
    """

    def __init__(self, engine: concurrent.futures.Executor) -> None:
        super().__init__()
        self._engine = engine
        self.epilogue = FutureTask(self._wind_up)
        self._unstarted = {"epilogue": self.epilogue}

    @contextmanager
    def on_engine_thread(self) -> Iterator[None]:
        """Mark this thread as one that the executor's shutdown will wait for."""
        token = object()
        try:
            self._busy_threads[token] = local.here
            yield
        finally:
            self._busy_threads.pop(token, None)

    def close(self) -> None:
        super().close()
        epilogue = self._unstarted.pop("epilogue", None)
        if epilogue is not None:
            try:
                self.start_thread("ExecutorAdapter", epilogue.run)
            except BaseException as error:
                epilogue.cancel()
                if not isinstance(error, Exception):
                    raise
                logger.warning("%r was left running: %s", self._engine, describe(error))

    def _wind_up(self) -> None:
        block(self.until_idle(), None)
        try:
            self._engine.shutdown(wait=True)
        except Exception:
            logger.exception("the shutdown of %r failed", self._engine)


class _EngineMirror(StdlibMirror):
    def __init__(self, task: Task, roster: _EngineTracker) -> None:
        super().__init__(task)
        self._roster = roster

    def _copy(self, future: concurrent.futures.Future[Any]) -> None:
        # A cancel comes on the canceller's own thread.
        with nullcontext() if future.cancelled() else self._roster.on_engine_thread():
            super()._copy(future)
