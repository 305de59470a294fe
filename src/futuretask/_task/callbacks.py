"""Fits asyncio's own done-callbacks to a task that ends on another thread."""

import concurrent.futures
from collections.abc import Callable
from typing import Any

from .._waiting.mailbox import current_mailbox

Callback = Callable[[Any], object]


def make_safe(callback: Callback, task: object) -> Callback:
    """Return what to call in place of `callback` when `task` ends. Mostly that is itself."""
    module = getattr(callback, "__module__", None)
    if module == "asyncio.tasks":  # That of asyncio.wait, which is only safe on its own loop.
        mailbox = current_mailbox()
        relay = mailbox.new_waiter()
        relay.add_done_callback(lambda _: callback(task))
        return lambda _: mailbox.post(relay)
    if module == "asyncio.futures":  # That of wrap_future, and so of run_in_executor.
        return lambda ended: callback(_without_stop_iteration(ended))
    return callback


def _without_stop_iteration(task: Any) -> Any:
    # Older asyncio futures refuse a StopIteration, and their waiter hangs.
    if (failure := task._ft_failure()) is None or not isinstance(failure.error, StopIteration):
        return task
    error = RuntimeError("the task raised StopIteration")
    error.__cause__ = task.exception()
    stand_in: concurrent.futures.Future[Any] = concurrent.futures.Future()
    stand_in.set_exception(error)
    return stand_in
