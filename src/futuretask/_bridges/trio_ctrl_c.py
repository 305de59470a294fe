"""Lets Ctrl-C stop a call of `run_on_loop` that computes on trio.

The call runs in a system task. There trio holds Ctrl-C back until the task awaits, which it may
never do, and a `KeyboardInterrupt` that leaves the task would crash trio itself.
"""

import inspect
import signal
from collections.abc import Callable
from functools import cache
from sys import modules
from typing import Any

from .._errors import Interrupted
from .._log import is_ctrl_c


async def call_hearing_ctrl_c(fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Await `fn` as an ordinary task would, and pass a Ctrl-C in it on to trio's main task."""
    try:
        return await _unprotected_call()(fn, args, kwargs)
    except BaseException as error:
        handler: Any = signal.getsignal(signal.SIGINT)
        if not (is_ctrl_c(error) and getattr(handler, "__module__", "").startswith("trio.")):
            raise
        handler(signal.SIGINT, None)  # With no frame to raise in, it raises in the main task.
        if isinstance(error, BaseExceptionGroup) and (rest := error.split(KeyboardInterrupt)[1]):
            raise rest from None
        raise Interrupted("the call was ended by Ctrl-C") from None


@cache
def _unprotected_call() -> Any:
    async def call(fn: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        value = fn(*args, **kwargs)
        return await value if inspect.isawaitable(value) else value

    return modules["trio"].lowlevel.disable_ki_protection(call)
