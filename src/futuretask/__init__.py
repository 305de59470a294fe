"""Java's FutureTask and ExecutorService, with a `get()` that can be awaited or blocked on."""

from ._errors import (
    CancellationError,
    DeadlockError,
    ExecutionError,
    Interrupted,
    RejectedExecutionError,
    WaitTimeoutError,
)
from ._executors.adapter import ExecutorAdapter
from ._executors.crew import PoolStats
from ._executors.loop import LoopExecutor
from ._executors.pool import (
    ThreadPoolExecutor,
    new_cached_thread_pool,
    new_fixed_thread_pool,
    new_single_thread_executor,
)
from ._executors.service import ExecutorService
from ._executors.simple import DirectExecutor, ThreadPerTaskExecutor
from ._protocols import Executor, Future, RunnableFuture
from ._task.future_task import FutureTask
from ._task.outcome import State
from ._task.streams import as_completed
from ._waiting.interrupts import check_interrupted, is_interrupted, on_interrupt, sleep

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
    "ThreadPerTaskExecutor",
    "ThreadPoolExecutor",
    "WaitTimeoutError",
    "as_completed",
    "check_interrupted",
    "is_interrupted",
    "new_cached_thread_pool",
    "new_fixed_thread_pool",
    "new_single_thread_executor",
    "on_interrupt",
    "sleep",
]
