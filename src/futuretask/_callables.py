"""Refuses callables that would never do their work if a thread called them."""

import inspect
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType

ASYNC_FLAGS = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR


def require_callable(fn: object) -> None:
    """Raise `TypeError` unless `fn` can be called."""
    if not callable(fn):
        raise TypeError(
            f"expected a callable, but this {type(fn).__name__} object is not callable. "
            "Pass the function itself and then its arguments: (fn, 1), not (fn(1))."
            + (" Only a LoopExecutor runs an async def." if inspect.iscoroutine(fn) else "")
        )


def require_sync_callable(fn: object) -> None:
    """Raise `TypeError` unless `fn` can be called and is not an `async def`."""
    require_callable(fn)
    if _is_async(fn):
        raise TypeError(
            f"{fn!r} is an async def, and a thread would never await it. "
            "Submit it to a LoopExecutor, or pass a plain function."
        )


def _is_async(fn: object) -> bool:
    # The common kinds come first, because inspect takes longer than the rest of a submit.
    if type(fn) is FunctionType:
        return bool(fn.__code__.co_flags & ASYNC_FLAGS)
    if type(fn) is BuiltinFunctionType:
        return False
    if type(fn) is MethodType:
        return _is_async(fn.__func__)
    if isinstance(fn, partial):
        return _is_async(fn.func)
    call = type(fn).__call__
    return inspect.iscoroutinefunction(fn) or (type(call) is FunctionType and _is_async(call))
