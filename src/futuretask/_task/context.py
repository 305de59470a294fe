"""Fits the copy of a submitter's context to the task that runs in it."""

import decimal
from collections.abc import Iterable
from contextvars import Context, ContextVar
from sys import modules
from typing import Any


def _find_decimal_variable() -> ContextVar[Any]:
    probe = Context()
    probe.run(decimal.getcontext)
    return next(iter(probe), ContextVar("decimal is built without one"))


_DECIMAL = _find_decimal_variable()


def separate(context: Context) -> None:
    """Replace what a shallow copy must not share with the submitter."""
    if _DECIMAL in context:  # It is changed in place, by `getcontext().prec = 3`.
        context.run(_DECIMAL.set, context[_DECIMAL].copy())
    # anyio.run leaves a mark that a loop is running. On a worker, that would be a lie.
    mark = getattr(modules.get("sniffio"), "current_async_library_cvar", None)
    if mark is not None and context.get(mark) is not None:
        context.run(mark.set, None)


def add_variables(context: Context, variables: Iterable[tuple[ContextVar[Any], Any]]) -> None:
    """Let a task see the variables that its worker's initializer has set."""
    for variable, value in variables:
        context.run(variable.set, value.copy() if variable is _DECIMAL else value)
