"""What `ExecutorAdapter` has to know about the executors under it, here called engines."""

import concurrent.futures
import inspect
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

from .._lifecycle.run_state import Task
from .._lifecycle.tracker import Tracker
from .._log import logger
from .._signals import must_finish, with_cleanup
from .._task.core import Call
from .._task.future_task import FutureTask
from .._task.mirror import StdlibMirror
from .._task.outcome import NORMAL, Outcome, describe, outcome_of
from .._waiting.threads import this_thread
from .._waiting.waits import block

Future = concurrent.futures.Future[Any]


def is_interpreter_pool(engine: concurrent.futures.Executor) -> bool:
    return any(cls.__name__ == "InterpreterPoolExecutor" for cls in type(engine).__mro__)


def is_thread_pool(engine: concurrent.futures.Executor) -> bool:
    # Python 3.14's pool of interpreters is a subclass of its thread pool, but pickles.
    is_subclass = isinstance(engine, concurrent.futures.ThreadPoolExecutor)
    return is_subclass and not is_interpreter_pool(engine)


def is_dask(engine: concurrent.futures.Executor) -> bool:
    return any(cls.__module__.startswith("distributed.") for cls in type(engine).__mro__)


def sender_for(engine: concurrent.futures.Executor) -> Callable[[Call], Future]:
    """Return how to submit a call, with its arguments in the open for the engine to convert."""
    parameters = inspect.signature(engine.submit).parameters.values()
    is_open = {p.VAR_POSITIONAL for p in parameters} <= {p.kind for p in parameters}
    takes_keywords = any(p.kind is p.VAR_KEYWORD for p in parameters)
    its_own = {p.name for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)}

    def send(call: Call) -> Future:
        if not is_open:
            return engine.submit(partial(call.fn, *call.args, **call.kwargs))
        if call.kwargs and not (takes_keywords and its_own.isdisjoint(call.kwargs)):
            return engine.submit(partial(call.fn, **call.kwargs), *call.args)
        return engine.submit(call.fn, *call.args, **call.kwargs)

    return send


def send_to_dask(engine: Any, call: Call) -> Future:
    fn, count, names = call.fn, len(call.args), tuple(call.kwargs)

    # This is sent by value, so that the workers need not have this library.
    def futuretask_call(*values: Any) -> bytes:
        import importlib

        # Dask's future never ends if the value cannot make the way back, so pickle it here.
        dumps = importlib.import_module("distributed.protocol.pickle").dumps
        return bytes(dumps(fn(*values[:count], **dict(zip(names, values[count:], strict=True)))))

    # Dask would take some keywords for its own, and merge a pure call with any equal one.
    future: Future = engine.submit(futuretask_call, *call.args, *call.kwargs.values(), pure=False)
    return future


class EngineTracker(Tracker):
    """Shuts the engine down after the last task, on a thread that may block for it.

    Its `shutdown(wait=False)` would not do: Dask's cancels all that is still running.
    """

    def __init__(self, engine: concurrent.futures.Executor) -> None:
        super().__init__()
        self._engine = engine
        self.clean_up = FutureTask(self._shut_engine_down)
        self._has_clean_up_thread = False

    def on_engine_thread(self, call: Callable[[], object]) -> None:
        """Make a call on a thread that the engine's shutdown will wait for."""
        key = object()

        def marked() -> None:
            self.busy_threads[key] = this_thread()
            call()

        with_cleanup(marked, partial(self.busy_threads.pop, key, None))

    @must_finish
    def close(self) -> None:
        super().close()
        if not self._has_clean_up_thread:  # Two threads would do no harm: a task runs once.
            self._start_clean_up()
            self._has_clean_up_thread = True

    def _start_clean_up(self) -> None:
        clean_up = self.clean_up
        assert clean_up is not None
        try:
            self.start_thread("ExecutorAdapter", clean_up.run, daemon=False)
        except (RuntimeError, MemoryError) as error:
            clean_up.cancel()
            logger.warning("%r was left running: %s", self._engine, describe(error))

    def _shut_engine_down(self) -> None:
        block(self.until_drained(), None)
        try:
            self._engine.shutdown(wait=True)
        except Exception:
            logger.exception("the shutdown of %r failed", self._engine)


class EngineMirror(StdlibMirror):
    """Follows the engine's future for one call."""

    def __init__(self, task: Task, run_state: EngineTracker, *, value_is_pickled: bool) -> None:
        super().__init__(task)
        self._run_state = run_state
        self._value_is_pickled = value_is_pickled

    def _copy(self, future: concurrent.futures.Future[Any]) -> None:
        if future.cancelled():  # That comes on the canceller's own thread.
            super()._copy(future)
        else:
            self._run_state.on_engine_thread(partial(super()._copy, future))

    def end(self, outcome: Outcome) -> None:
        if self._value_is_pickled and outcome[0] is NORMAL:
            try:
                outcome = NORMAL, pickle.loads(outcome[1])
            except Exception as error:
                outcome = outcome_of(error)
        super().end(outcome)
