"""Java's FutureTask and ExecutorService, with a `get()` that can be awaited or blocked on."""

import sys as _sys

from . import compat
from ._bridges.adapter import ExecutorAdapter
from ._bridges.loop_executor import LoopExecutor
from ._bridges.run_on_loop import run_on_loop
from ._errors import (
    CancellationError,
    DeadlockError,
    ExecutionError,
    Interrupted,
    QueueFullError,
    RejectedExecutionError,
    WaitTimeoutError,
)
from ._hooks.interruptible import interruptible
from ._pool.default import default_executor, to_thread
from ._pool.diagnostics import PoolStats, TaskInfo, TaskReport
from ._pool.executor import (
    ThreadPoolExecutor,
    new_cached_thread_pool,
    new_fixed_thread_pool,
    new_single_thread_executor,
)
from ._protocols import Executor, Future, RunnableFuture
from ._service.service import ExecutorService
from ._service.simple import DirectExecutor, ThreadPerTaskExecutor
from ._service.task_group import TaskGroup
from ._streams.as_completed import as_completed
from ._streams.stream import Stream
from ._task.future_task import FutureTask
from ._task.outcome import State
from ._waiting.interrupts import (
    check_interrupted,
    is_interrupted,
    on_interrupt,
    sleep,
    uninterruptible,
)
from ._waiting.timeouts import Timeout

__version__ = "0.2.0"

__all__ = [
    "CancellationError",
    "DeadlockError",
    "DirectExecutor",
    "ExecutionError",
    "Executor",
    "ExecutorAdapter",
    "ExecutorService",
    "Future",
    "FutureTask",
    "Interrupted",
    "LoopExecutor",
    "PoolStats",
    "QueueFullError",
    "RejectedExecutionError",
    "RunnableFuture",
    "State",
    "Stream",
    "TaskGroup",
    "TaskInfo",
    "TaskReport",
    "ThreadPerTaskExecutor",
    "ThreadPoolExecutor",
    "Timeout",
    "WaitTimeoutError",
    "as_completed",
    "check_interrupted",
    "default_executor",
    "interruptible",
    "is_interrupted",
    "new_cached_thread_pool",
    "new_fixed_thread_pool",
    "new_single_thread_executor",
    "on_interrupt",
    "run_on_loop",
    "sleep",
    "to_thread",
    "uninterruptible",
]


def _use_public_names() -> None:
    """Have reprs, tracebacks, pickles and help() name this module, and not a private one."""
    # Not `globals()`, which holds only placeholders where imports are lazy.
    things = [getattr(_sys.modules[__name__], name) for name in __all__]
    for thing in [*things, LoopExecutor.Entered, compat.ThreadPoolExecutor]:
        for each in getattr(thing, "__mro__", [thing]):
            _rename(each, __name__)
            if isinstance(each, type) and each.__module__.startswith("futuretask"):
                _tidy_class(each)


def _rename(thing: object, module: str) -> None:
    if callable(thing) and str(getattr(thing, "__module__", None)).startswith("futuretask._"):
        thing.__module__ = module


def _tidy_class(cls: type) -> None:
    for member in vars(cls).values():
        _rename(getattr(member, "__func__", member), cls.__module__)
    annotations = vars(cls).get("__annotations__", {})
    for name in [name for name in annotations if name.startswith("_")]:
        del annotations[name]  # Before Python 3.13, help() lists them with their private types.
    if "__firstlineno__" in vars(cls):
        delattr(cls, "__firstlineno__")  # inspect.getsource would show that line of this file.


_use_public_names()
