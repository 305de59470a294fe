"""This library's interface on somebody else's executor."""

import concurrent.futures
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from .._arguments import whole_number
from .._callables import require_sync_callable
from .._errors import RejectedExecutionError
from .._lifecycle.run_state import Task, run_task
from .._service.service import ExecutorService
from .._signals import finish
from .._stdlib import why_broken
from .._task.future_task import FutureTask
from .._task.mirror import StdlibMirror
from .._task.outcome import CANCELLED, outcome_of
from .dask_engine import DaskEngine
from .engines import (
    EngineMirror,
    EngineTracker,
    Future,
    is_dask,
    is_interpreter_pool,
    is_thread_pool,
    send_to_dask,
    sender_for,
)
from .pebble_engine import PebbleEngine, PebblePool, is_pebble

T = TypeVar("T")


class ExecutorAdapter(ExecutorService):
    """Runs tasks on any `concurrent.futures.Executor`, such as a process pool or Dask's.

    The adapter owns `executor`, and shuts it down once it is shut down itself and its tasks have
    stopped. Interrupts and context variables reach a body only on a thread pool. They do not
    cross processes: there, a cancelled call that has started runs to its end.

    It also takes a `pebble.ProcessPool`. There, an interrupt kills the process of that one call,
    while `cancel(False)` and `cancel()` let it finish. A call that is cancelled while it is queued
    never starts.
    """

    _ft_run_state: EngineTracker
    _ft_execute_tracks_tasks = True

    def __init__(self, executor: concurrent.futures.Executor | PebblePool) -> None:
        engine = self.__engine = _engine_for(executor)
        self._ft_on_threads: bool = (
            executor._ft_on_threads
            if isinstance(executor, ExecutorAdapter)
            else is_thread_pool(engine)
        )
        self._ft_run_state = EngineTracker(engine)
        self.__on_dask = isinstance(engine, DaskEngine)
        self.__submit_call = partial(send_to_dask, engine) if self.__on_dask else sender_for(engine)
        #: What a thread of the engine does with a task, if the engine has threads for tasks.
        self.__run_task: Callable[[Task], None] | None = None
        if isinstance(engine, PebbleEngine):
            self.__run_task = engine.run
        elif self._ft_on_threads:
            self.__run_task = run_task

    def execute(self, command: Callable[[], object]) -> None:
        """Have the executor run `command`. For a `FutureTask`, that is the task's call."""
        task = command if isinstance(command, FutureTask) else FutureTask(command)
        send = self.__send_call if self.__run_task is None else self.__send_task
        self._ft_run_state.accept(task, send)

    def __send(self, submit: Callable[[], Future]) -> Future:
        # From Python 3.12, a process pool that breaks calls back under the lock of its submit.
        if (broken := why_broken(self.__engine)) is not None:
            raise broken
        try:
            return submit()
        except (concurrent.futures.BrokenExecutor, RejectedExecutionError):
            raise
        except RuntimeError as error:
            raise RejectedExecutionError(str(error)) from error

    def __send_task(self, task: Task) -> None:
        run_state, run_here = self._ft_run_state, self.__run_task
        assert run_here is not None

        def run() -> None:
            if run_state.take(task):
                run_state.on_engine_thread(partial(run_here, task))

        def ended(future: Future) -> None:
            if run_state.take(task):  # The executor has dropped it without running it.
                error = None if future.cancelled() else future.exception()
                task._ft_settle((CANCELLED, None) if error is None else outcome_of(error))

        future = self.__send(partial(self.__engine.submit, run))
        future.add_done_callback(ended)
        task.add_done_callback(lambda task: task.cancelled() and future.cancel())

    def __send_call(self, task: Task) -> None:
        mirror = EngineMirror(task, self._ft_run_state, value_is_pickled=self.__on_dask)
        future = None
        try:
            if not (self._ft_run_state.take(task) and task._ft_claim(mirror)):
                return
            future = self.__send(partial(self.__submit_call, task._ft_get_call()))
            mirror.follow(future)
        except BaseException as error:
            if future is not None:
                finish(mirror.follow, future)  # A signal handler has cut that short.
            elif isinstance(error, Exception) and not isinstance(error, RuntimeError):
                mirror.end(outcome_of(error))  # Dask pickles the call right here.
                return
            elif task._ft_runner is mirror:
                task._ft_unclaim()
            raise
        future.add_done_callback(self.__spread_breakage)
        if (broken := why_broken(self.__engine)) is not None:
            self.__fail_all(broken)

    def __spread_breakage(self, future: Future) -> None:
        # The pool's own error is passed on, because its __cause__ says what has broken it.
        if why_broken(self.__engine) is not None and not future.cancelled():
            if isinstance(error := future.exception(), concurrent.futures.BrokenExecutor):
                self.__fail_all(error)

    def __fail_all(self, error: BaseException) -> None:
        # A process pool can lose track of its calls if one is submitted while it breaks.
        for task in self._ft_run_state.open_tasks():
            if isinstance(mirror := task._ft_runner, StdlibMirror):
                mirror.end(outcome_of(error))

    def _ft_require_iterable(self, iterable: object) -> None:
        if not self._ft_on_threads:
            raise TypeError(
                "iterate needs threads: a stream's buffer cannot be shared with another process. "
                "Use ThreadPoolExecutor.iterate, and pass its stream to this executor's map."
            )
        super()._ft_require_iterable(iterable)

    def _ft_chunksize(self, fn: Callable[..., Any], chunksize: int) -> int:
        in_process = self._ft_on_threads or is_interpreter_pool(self.__engine)
        size = 1 if in_process else whole_number("chunksize", chunksize, least=1)
        if size > 1:
            require_sync_callable(fn)
        return size


def _engine_for(executor: object) -> concurrent.futures.Executor:
    if is_pebble(executor, "ProcessPool"):
        return PebbleEngine(executor)
    if isinstance(executor, concurrent.futures.Executor):
        return DaskEngine(executor) if is_dask(executor) else executor
    if is_pebble(executor, "ThreadPool"):
        remedy = "For threads, use futuretask.ThreadPoolExecutor, which needs no adapter."
    else:
        remedy = "For Dask, pass client.get_executor()."
    raise TypeError(
        "ExecutorAdapter takes an instance of concurrent.futures.Executor or of "
        f"pebble.ProcessPool, not {executor!r}. {remedy}"
    )
