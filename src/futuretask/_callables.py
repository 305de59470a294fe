"""Checks and names the callables that users submit."""

import inspect
from collections.abc import Callable
from contextlib import AsyncContextDecorator
from contextvars import Context
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any

ASYNC_FLAGS = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR


class Wrapper:
    """Calls `call` in place of the user's `fn`, after which the task is still named."""

    def __init__(self, fn: object, call: Callable[..., Any]) -> None:
        self.fn = fn
        self.call = call

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.call(*args, **kwargs)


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
    if issubclass(type(fn), Wrapper):
        return  # Whoever has wrapped it has checked it.
    require_callable(fn)
    if async_flags(fn):
        raise TypeError(
            f"{fn!r} is an async def, and a thread would never await it. "
            "Submit it to a LoopExecutor, or pass a plain function."
        )


def async_flags(fn: Any) -> int:
    """Return `CO_COROUTINE` or `CO_ASYNC_GENERATOR` if a call of `fn` makes one, or else 0."""
    # Mocks and proxies lie to isinstance, and so to inspect. They cannot lie to type().
    kind = type(fn)
    if kind is FunctionType:
        return int(fn.__code__.co_flags & ASYNC_FLAGS)
    if kind is BuiltinFunctionType:
        return 0
    if kind is MethodType:
        return async_flags(fn.__func__)
    if issubclass(kind, partial):
        return async_flags(fn.func)
    if type(kind.__call__) is FunctionType and (flags := async_flags(kind.__call__)):
        return flags
    try:
        if (code := getattr(fn, "__code__", None)) is None:
            return inspect.CO_COROUTINE if inspect.iscoroutinefunction(fn) else 0
        return code.co_flags & ASYNC_FLAGS if type(code.co_flags) is int else 0
    except Exception:
        return 0  # Its __getattr__ fails in a way of its own.


def name_of(fn: Any) -> str:
    """Return the qualified name of the function that a call of `fn` comes down to."""
    while issubclass(type(fn), Wrapper):
        fn = fn.fn
    if type(fn) is FunctionType:
        return fn.__qualname__
    if issubclass(type(fn), partial):
        # asyncio.to_thread submits partial(context.run, fn).
        in_context = type(fn.func) is BuiltinFunctionType and type(fn.func.__self__) is Context
        return name_of(fn.args[0] if in_context and fn.args else fn.func)
    try:
        # What an @asynccontextmanager function returns is known by its generator.
        name = (fn.gen if issubclass(type(fn), AsyncContextDecorator) else fn).__qualname__
    except Exception:
        name = None
    return name if type(name) is str else type(fn).__qualname__
