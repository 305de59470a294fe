"""Closes the nurseries that a body has left open on trio.

A body can do that by calling `__aenter__` by hand, or by dropping an async generator that has one
open. trio does not survive either: it may wake a task that has ended, or wait for ever.
"""

import sys
import weakref
from contextlib import suppress
from sys import modules
from typing import Any

from .._log import logger

#: For each trio task that runs a body, the generators that it has dropped with a nursery open.
_dropped: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


class _Finalizer:
    """Stands before trio's finalizer of async generators, which closes them in another task."""

    def __init__(self, trios_own: Any) -> None:
        self._trios_own = trios_own

    def __call__(self, generator: Any) -> None:
        with suppress(RuntimeError):  # No trio task is running.
            task = modules["trio"].lowlevel.current_task()
            if task.child_nurseries and task in _dropped:
                _dropped[task].append(generator)
                return
        self._trios_own(generator)


def watch() -> None:
    """Have the generators that this task drops left for `close`. trio undoes it as the run ends."""
    finalizer = sys.get_asyncgen_hooks().finalizer
    if type(finalizer) is not _Finalizer:
        sys.set_asyncgen_hooks(finalizer=_Finalizer(finalizer))
    _dropped[modules["trio"].lowlevel.current_task()] = []


async def close() -> None:
    """Cancel the children of this task's open nurseries, and wait for them."""
    try:
        task = modules["trio"].lowlevel.current_task()
    except RuntimeError:
        return  # The coroutine is being collected.
    generators = _dropped.get(task, [])
    while generators:
        try:
            await generators.pop(0).aclose()
        except BaseException as error:
            _log(error)
    _dropped.pop(task, None)
    for nursery in reversed(task.child_nurseries):
        nursery.cancel_scope.cancel()
        # trio has no public way to wait for the children of a nursery that is not being left.
        _log(await nursery._nested_child_finished(None))


def _log(error: BaseException | None) -> None:
    expected = GeneratorExit, modules["trio"].Cancelled
    if isinstance(error, BaseExceptionGroup):
        error = error.split(expected)[1]
    if error is not None and not isinstance(error, expected):
        logger.error("closing what a coroutine had left open failed", exc_info=error)
