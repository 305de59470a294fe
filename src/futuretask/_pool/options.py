"""Checks the arguments of a thread pool."""

import itertools
import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ContextDecorator
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

from .._arguments import true_or_false, whole_number
from .._callables import async_flags
from .._waiting.timeouts import Timeout, to_seconds

OnFull: TypeAlias = Literal["reject", "block", "caller_runs"]
_ON_FULL = get_args(OnFull)

_pool_numbers = itertools.count()


class Options:
    """The arguments of `ThreadPoolExecutor`, valid one by one and together."""

    #: Whether `on_full="block"` holds on a loop's thread too, as in the stdlib's recipe.
    blocks_loops = False

    def __init__(
        self,
        *,
        max_workers: int | None,
        thread_name_prefix: str,
        initializer: Callable[..., object] | None,
        initargs: Iterable[object],
        min_workers: int,
        keep_alive: Timeout,
        queue_capacity: int | None,
        on_full: OnFull,
        daemon: bool,
        worker_lifespan: Callable[[], AbstractContextManager[object]] | None,
        on_task_end: Callable[[Any], object] | None,
        interruptible: bool,
    ) -> None:
        if max_workers is None:
            max_workers = min(32, (getattr(os, "process_cpu_count", os.cpu_count)() or 1) + 4)
        self.min_workers = whole_number("min_workers", min_workers, least=0)
        self.max_workers = self.check_max_workers(max_workers)

        self.keep_alive = to_seconds(keep_alive, "keep_alive")
        if self.keep_alive is not None and self.keep_alive < 0:
            raise ValueError("keep_alive must not be negative. None keeps idle workers for ever.")

        self.queue_capacity = queue_capacity
        if queue_capacity is not None:
            self.queue_capacity = whole_number("queue_capacity", queue_capacity, least=0)
        if on_full not in _ON_FULL:
            raise ValueError(f"on_full must be one of {_ON_FULL}, not {on_full!r}")
        if on_full != "reject" and queue_capacity is None:
            raise ValueError(f"on_full={on_full!r} needs a queue_capacity: without, none is full")
        self.on_full = on_full

        self.daemon = true_or_false("daemon", daemon)
        self.interruptible = true_or_false("interruptible", interruptible)

        # What a @contextmanager function returns can be called too, but as a decorator.
        is_factory = callable(worker_lifespan) and not isinstance(worker_lifespan, ContextDecorator)
        if not (worker_lifespan is None or is_factory) and hasattr(worker_lifespan, "__exit__"):
            raise TypeError(
                "worker_lifespan must be a function that makes a context manager for each worker. "
                "Pass the function itself: worker_lifespan=connect, not connect()."
            )
        if worker_lifespan is not None and on_full == "caller_runs":
            raise ValueError(
                "worker_lifespan cannot go with on_full='caller_runs': a task that its caller "
                "runs would have no lifespan around it. Use on_full='block' or 'reject'."
            )
        _require_plain_function("worker_lifespan", worker_lifespan)
        _require_plain_function("on_task_end", on_task_end)
        self.worker_lifespan = worker_lifespan
        self.on_task_end = on_task_end

        self.initialize = _bind(initializer, initargs)
        self.name = thread_name_prefix or f"ThreadPoolExecutor-{next(_pool_numbers)}"
        if not isinstance(self.name, str):
            raise TypeError(f"thread_name_prefix must be a string, not {thread_name_prefix!r}")

    def check_max_workers(self, max_workers: int) -> int:
        number = whole_number("max_workers", max_workers, least=1)
        if self.min_workers > number:
            raise ValueError(
                f"min_workers ({self.min_workers}) must not exceed max_workers ({max_workers})"
            )
        return number


def _bind(
    initializer: Callable[..., object] | None, initargs: Iterable[object]
) -> Callable[[], object] | None:
    if initializer is None:
        return None
    _require_plain_function("initializer", initializer)
    if not isinstance(initargs, Iterable):
        raise TypeError(f"initargs must be a tuple of arguments, such as ({initargs!r},)")
    return partial(initializer, *initargs)


def _require_plain_function(name: str, fn: object) -> None:
    if fn is not None and not callable(fn):
        raise TypeError(f"{name} must be a callable")
    if fn is not None and async_flags(fn):
        raise TypeError(f"{name} must be a plain function: no worker would await it")
