"""Reports errors that have no caller to be raised to."""

import logging
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from ._errors import Interrupted, RejectedExecutionError, WaitTimeoutError
from ._signals import on_main_thread
from ._waiting.blocks import uncut


class _Logger(logging.LoggerAdapter[logging.Logger]):
    """A handler may write to a socket or wait for a queue, and no interrupt is to cut that."""

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        uncut(partial(self.logger.log, level, msg, *args, stacklevel=3, **kwargs))


logger = _Logger(logging.getLogger("futuretask"))


def is_ctrl_c(error: BaseException) -> bool:
    """Tell whether `error` may come from the keyboard, which only the main thread hears."""
    if isinstance(error, BaseExceptionGroup):
        return any(map(is_ctrl_c, error.exceptions))
    return isinstance(error, KeyboardInterrupt) and on_main_thread()


def call_logged(role: str, callback: Callable[..., object], *args: object) -> None:
    """Call a user's callback and log whatever it raises. Only Ctrl-C goes on to the caller."""
    try:
        uncut(callback, *args)
    except BaseException as error:
        logger.exception("%s %r raised", role, callback)
        if is_ctrl_c(error):
            raise


def log_unread(message: str, error: BaseException | None) -> None:
    """Log an exception that no caller will get, unless it only tells that work has been stopped."""
    stops = CancelledError, Interrupted, RejectedExecutionError, WaitTimeoutError
    if error is not None and not isinstance(error, stops):
        logger.error(message, exc_info=error)
