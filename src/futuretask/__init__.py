"""Java's FutureTask and ExecutorService, with a `get()` that can be awaited or blocked on."""

from ._bridges.adapter import ExecutorAdapter
from ._bridges.loop_executor import LoopExecutor
from ._bridges.run_on_loop import run_on_loop
from ._errors import (
    CancellationError,
    DeadlockError,
    ExecutionError,
    Interrupted,
    RejectedExecutionError,
    WaitTimeoutError,
)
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
from ._service.streams import Stream, as_completed
from ._service.task_group import TaskGroup
from ._task.future_task import FutureTask
from ._task.outcome import State
from ._waiting.interrupts import check_interrupted, is_interrupted, on_interrupt, sleep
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
    "is_interrupted",
    "new_cached_thread_pool",
    "new_fixed_thread_pool",
    "new_single_thread_executor",
    "on_interrupt",
    "run_on_loop",
    "sleep",
    "to_thread",
]


def _use_public_module() -> None:
    """Have reprs, tracebacks, pickles and help() name this module, and not a private one."""
    for thing in [*map(globals().get, __all__), LoopExecutor.Entered]:
        for each in getattr(thing, "__mro__", [thing]):
            if each.__module__.startswith("futuretask."):
                each.__module__ = __name__


_use_public_module()
