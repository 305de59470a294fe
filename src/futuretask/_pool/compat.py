"""The thread pool, with the stdlib's behaviour wherever the two differ."""

import concurrent.futures
import math
import queue
import sys
import threading
from collections.abc import Callable, Iterable
from functools import partial
from operator import methodcaller
from types import TracebackType
from typing import Any, ParamSpec, TypeVar

from .._callables import Wrapper, async_flags
from .._lifecycle.run_state import Task
from .._task.future_task import FutureTask
from . import executor
from .stdlib_hooks import WorkerContexts, submit_is_patched, through_patched_submit

P = ParamSpec("P")
T = TypeVar("T")

_STDLIB: Any = concurrent.futures.ThreadPoolExecutor
_OUR_OPTIONS = set(executor.ThreadPoolExecutor.__init__.__kwdefaults__ or ())


class ThreadPoolExecutor(executor.ThreadPoolExecutor):
    """A `futuretask.ThreadPoolExecutor` on which a program for the stdlib's pool works the same.

    Tasks run in their worker's own context: `copy_context` is `False` by default. It takes all
    that the stdlib takes, `with` always finishes the queue, and `map` never interrupts a call.
    Libraries that wrap the stdlib's `submit`, as Sentry does, see each call.

    The other keyword arguments are those of `futuretask.ThreadPoolExecutor`, or go to
    `prepare_context`. That and `BROKEN` work as in the stdlib from Python 3.14.

    On both pools, monitoring code can read `_work_queue.qsize()`, `_threads`, `_shutdown`,
    `_broken` and `_thread_name_prefix`, and a task's `_result` and `_exception`. This one also
    handles the common recipes that change private attributes:

    - Assigning `_max_workers` resizes the pool.
    - Assigning a bounded `queue.Queue` to `_work_queue` makes `submit` block while it is full,
      even on a loop's thread. A `LifoQueue` or a `PriorityQueue` is a `TypeError`, because tasks
      always start in order.
    - Overriding `_adjust_thread_count` is a `TypeError` that names the options to use instead.
    """

    _ft_cancel_rest_of_map = methodcaller("cancel")
    __worker_contexts: WorkerContexts | None = None

    def __init__(
        self,
        max_workers: float | None = None,
        thread_name_prefix: str = "",
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[object] = (),
        *,
        copy_context: bool = False,
        **ctxkwargs: Any,
    ) -> None:
        cls: Any = type(self)
        if cls._adjust_thread_count is not _STDLIB._adjust_thread_count:
            raise TypeError(
                f"{cls.__name__} overrides _adjust_thread_count, which this pool never calls. Use "
                "daemon=True, keep_alive, min_workers, worker_lifespan or resize() in its place, "
                "or keep the stdlib's pool as the base of this class."
            )
        if initializer is not None and not callable(initializer):
            raise TypeError("initializer must be a callable")
        options = {name: ctxkwargs.pop(name) for name in _OUR_OPTIONS & ctxkwargs.keys()}
        initialize = None if initializer is None else lambda: initializer(*initargs)
        if sys.version_info >= (3, 14) and (ctxkwargs or _overrides_prepare_context(cls)):
            contexts = WorkerContexts(*cls.prepare_context(initializer, initargs, **ctxkwargs))
            options["worker_lifespan"] = partial(contexts.lifespan, options.get("worker_lifespan"))
            self.__worker_contexts, initialize, ctxkwargs = contexts, None, {}
        size = None if max_workers is None else _whole(max_workers)
        prefix = str(thread_name_prefix or "")
        super().__init__(
            size, prefix, initialize, copy_context=copy_context, **options, **ctxkwargs
        )
        if max_workers is not None:
            self._max_workers = max_workers  # type: ignore[assignment]
        vars(self).setdefault("_initializer", initializer)
        vars(self).setdefault("_initargs", initargs)
        vars(self).setdefault("_shutdown_lock", threading.Lock())
        self._ft_run_state.stops_on_ctrl_c = False
        self._ft_run_state.broken_error = getattr(cls, "BROKEN", self._ft_run_state.broken_error)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("_max_workers", "_work_queue") and hasattr(self._ft_run_state, "options"):
            if name == "_max_workers":
                self._ft_run_state.resize(
                    self._ft_run_state.options.check_max_workers(_whole(value))
                )
            elif isinstance(value, queue.Queue | queue.SimpleQueue):
                if type(value) is queue.SimpleQueue:
                    return  # That is what the stdlib has, and what we act as.
                self.__adopt_queue(value)
        super().__setattr__(name, value)

    def __adopt_queue(self, work_queue: Any) -> None:
        """Take over the bound of `work_queue`, which stays empty but tells the true size."""
        pool, kind = self._ft_run_state, type(work_queue)
        if any(getattr(kind, n) is not getattr(queue.Queue, n) for n in ("put", "_put", "_get")):
            raise TypeError(
                f"_work_queue cannot be a {kind.__name__}: this pool starts tasks in order, from "
                "a queue of its own. Assign a plain queue.Queue(maxsize), pass queue_capacity and "
                "on_full, or keep the stdlib's pool as the base of this class."
            )
        work_queue._qsize = lambda: len(pool.queue.tasks)
        pool.options.queue_capacity = work_queue.maxsize if work_queue.maxsize > 0 else None
        pool.options.on_full, pool.options.blocks_loops = "block", True
        pool.apply_capacity()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> FutureTask[T]:
        """Have `fn(*args, **kwargs)` run, and return its task."""
        return self._ft_start(self._ft_new_task(fn, args, kwargs))

    def _ft_new_task(self, fn: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Task:
        call = fn
        callbacks: list[Callable[[Any], object]] = []
        if submit_is_patched():
            call, callbacks = through_patched_submit(self, call, args, kwargs)
            args, kwargs = (), {}
        if self.__worker_contexts is not None:
            call, args, kwargs = self.__worker_contexts.bind(call, args, kwargs), (), {}
        if call is not fn or not callable(fn) or async_flags(fn):
            call = Wrapper(fn, call)  # The task does not look inside, so it refuses nothing.
        task = super()._ft_new_task(call, args, kwargs)
        for callback in callbacks:
            task.add_done_callback(callback)
        return task

    def _ft_start(self, task: FutureTask[T]) -> FutureTask[T]:
        # Not through `execute`: the stdlib leaves that name free for a subclass to use.
        self._ft_run_state.admit(task)
        return task

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        """Shut down and wait for every task, however the block has ended."""
        self.shutdown(wait=True)


def _overrides_prepare_context(cls: Any) -> bool:
    return getattr(cls.prepare_context, "__func__", None) is not _STDLIB.prepare_context.__func__


def _whole(max_workers: float) -> int:
    """The stdlib starts a thread while it has fewer than `max_workers`, whatever number that is."""
    if max_workers <= 0:
        raise ValueError("max_workers must be greater than 0")
    return math.ceil(min(max_workers, sys.maxsize))
