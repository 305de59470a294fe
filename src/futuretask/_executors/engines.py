"""What `ExecutorAdapter` has to know about the executors under it, here called engines."""

import concurrent.futures
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from .._log import logger
from .._task.future_task import FutureTask
from .._task.mirror import StdlibMirror
from .._task.outcome import NORMAL, Outcome, describe, outcome_of
from .._waiting.threads import local
from .._waiting.waits import block
from .roster import Task
from .tracker import Tracker


def is_thread_pool(engine: concurrent.futures.Executor) -> bool:
    # Python 3.14's pool of interpreters is a subclass of its thread pool, but pickles.
    pickles = any(cls.__name__ == "InterpreterPoolExecutor" for cls in type(engine).__mro__)
    return isinstance(engine, concurrent.futures.ThreadPoolExecutor) and not pickles


def is_dask(engine: concurrent.futures.Executor) -> bool:
    return any(cls.__module__.startswith("distributed.") for cls in type(engine).__mro__)


def pickling_its_value(call: Callable[[], object]) -> Callable[[], bytes]:
    """Wrap a call for Dask, whose future never ends if the value cannot make the way back."""

    # This is sent by value, so that the workers need not have this library.
    def futuretask_call() -> bytes:
        import importlib

        dumps = importlib.import_module("distributed.protocol.pickle").dumps
        return bytes(dumps(call()))

    return futuretask_call


class EngineTracker(Tracker):
    """Shuts the engine down after the last task, on a thread that may block for it.

    Its `shutdown(wait=False)` would not do: Dask's cancels all that is still running.
    """

    def __init__(self, engine: concurrent.futures.Executor, *, on_threads: bool) -> None:
        super().__init__()
        self._engine = engine
        self._on_threads = on_threads
        self.epilogue = FutureTask(self._wind_up)
        self._unstarted = {"epilogue": self.epilogue}

    @contextmanager
    def on_engine_thread(self) -> Iterator[None]:
        """Mark this thread as one that the engine's shutdown will wait for."""
        token = object()
        try:
            self._busy_threads[token] = local.here
            yield
        finally:
            self._busy_threads.pop(token, None)

    def _hand_back(self, task: Task) -> bool:
        # A call that has no mirror yet is about to be sent, and only a mirror can recall it.
        return (self._on_threads or task._runner is not None) and super()._hand_back(task)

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


class EngineMirror(StdlibMirror):
    """Follows the engine's future for one call."""

    def __init__(self, task: Task, roster: EngineTracker, *, value_is_pickled: bool) -> None:
        super().__init__(task)
        self._roster = roster
        self._value_is_pickled = value_is_pickled

    def _copy(self, future: concurrent.futures.Future[Any]) -> None:
        # A cancel comes on the canceller's own thread.
        with nullcontext() if future.cancelled() else self._roster.on_engine_thread():
            super()._copy(future)

    def end(self, outcome: Outcome) -> None:
        if self._value_is_pickled and outcome[0] is NORMAL:
            try:
                outcome = NORMAL, pickle.loads(outcome[1])
            except Exception as error:
                outcome = outcome_of(error)
        super().end(outcome)
