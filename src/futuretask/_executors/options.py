"""Checks the arguments of a thread pool."""

import itertools
import operator
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

from .._callables import require_sync_callable
from .._waiting.timeouts import Timeout, to_seconds

OnFull: TypeAlias = Literal["reject", "block", "caller_runs"]

_pool_numbers = itertools.count()


class Options:
    """The arguments of `ThreadPoolExecutor`, valid one by one and together."""

    def __init__(
        self,
        max_workers: int | None,
        thread_name_prefix: str,
        initializer: Callable[..., object] | None,
        initargs: Iterable[object],
        min_workers: int,
        keep_alive: Timeout,
        queue_capacity: int | None,
        on_full: OnFull,
        daemon: bool,
    ) -> None:
        if max_workers is None:
            max_workers = min(32, (getattr(os, "process_cpu_count", os.cpu_count)() or 1) + 4)
        self.max_workers = whole_number("max_workers", max_workers, least=1)
        self.min_workers = whole_number("min_workers", min_workers, least=0)
        if self.min_workers > self.max_workers:
            raise ValueError(
                f"min_workers ({min_workers}) must not exceed max_workers ({max_workers})"
            )

        self.keep_alive = to_seconds(keep_alive, "keep_alive")
        if self.keep_alive is not None and self.keep_alive < 0:
            raise ValueError("keep_alive must not be negative. None keeps idle workers for ever.")

        self.queue_capacity = queue_capacity
        if queue_capacity is not None:
            self.queue_capacity = whole_number("queue_capacity", queue_capacity, least=0)
        if on_full not in get_args(OnFull):
            raise ValueError(f"on_full must be one of {get_args(OnFull)}, not {on_full!r}")
        if on_full != "reject" and queue_capacity is None:
            raise ValueError(f"on_full={on_full!r} needs a queue_capacity: without, none is full")
        self.on_full = on_full

        if daemon not in (True, False):
            raise TypeError(f"daemon must be True or False, not {daemon!r}")
        self.daemon = bool(daemon)

        self.initialize = _bind(initializer, initargs)
        self.name = thread_name_prefix or f"ThreadPoolExecutor-{next(_pool_numbers)}"
        if not isinstance(self.name, str):
            raise TypeError(f"thread_name_prefix must be a string, not {thread_name_prefix!r}")


def whole_number(name: str, value: Any, *, least: Literal[0, 1]) -> int:
    """Check a count. A float such as `os.cpu_count() / 2` passes if whole, as in the stdlib."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must {'be greater than 0' if least else 'not be negative'}")
    return number


def _bind(
    initializer: Callable[..., object] | None, initargs: Iterable[object]
) -> Callable[[], object] | None:
    if initializer is None:
        return None
    if not callable(initializer):
        raise TypeError("initializer must be a callable")
    try:
        require_sync_callable(initializer)
    except TypeError:
        raise TypeError("initializer must be a plain function: no worker would await it") from None
    if not isinstance(initargs, Iterable):
        raise TypeError(f"initargs must be a tuple of arguments, such as ({initargs!r},)")
    return partial(initializer, *initargs)
