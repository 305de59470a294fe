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


class _Body:
    """The async generators of one trio task that runs a body."""

    def __init__(self) -> None:
        #: For each, by its id, the nurseries that were open when it started, and so are not its.
        self.outer_nurseries: dict[int, list[Any]] = {}
        #: Those that were dropped with a nursery open.
        self.dropped: list[Any] = []


_bodies: weakref.WeakKeyDictionary[Any, _Body] = weakref.WeakKeyDictionary()


def _current_task() -> Any:
    with suppress(RuntimeError):
        return modules["trio"].lowlevel.current_task()


class _Hooks:
    """Stands before trio's hooks for async generators, which close them in another task."""

    def __init__(self) -> None:
        self._trios_own: Any = sys.get_asyncgen_hooks()

    def note_start(self, generator: Any) -> None:
        if (task := _current_task()) in _bodies:
            _bodies[task].outer_nurseries[id(generator)] = task.child_nurseries
        self._trios_own.firstiter(generator)

    def __call__(self, generator: Any) -> None:
        if (task := _current_task()) in _bodies:
            outer = _bodies[task].outer_nurseries.pop(id(generator), [])
            if any(nursery not in outer for nursery in task.child_nurseries):
                _bodies[task].dropped.append(generator)
                return
        self._trios_own.finalizer(generator)


def watch() -> None:
    """Have the generators that this task drops left for `close`. trio undoes it as the run ends."""
    if type(sys.get_asyncgen_hooks().finalizer) is not _Hooks:
        hooks = _Hooks()
        sys.set_asyncgen_hooks(hooks.note_start, hooks)
    _bodies[_current_task()] = _Body()


async def close() -> None:
    """Cancel the children of this task's open nurseries, and wait for them."""
    if (task := _current_task()) not in _bodies:
        return  # The coroutine is being collected.
    generators = _bodies[task].dropped
    while generators:
        try:
            await generators.pop(0).aclose()
        except BaseException as error:
            _log(error)
    del _bodies[task]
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
