"""`time.sleep`."""

import threading
import time
from typing import Any

from .._waiting import interrupts
from .reach import cutting_block
from .sites import Function, Site


def sites() -> list[Site]:
    return [Site(time, "sleep", _wrap_sleep)]


def _wrap_sleep(original: Function) -> Function:
    def sleep(*args: Any, **kwargs: Any) -> Any:
        if (block := cutting_block()) is None:
            return original(*args, **kwargs)
        block.flag.check()
        if len(args) == 1 and not kwargs and is_a_real_wait(args[0]):
            return interrupts.sleep(float(args[0]))
        return original(*args, **kwargs)  # It only yields, or raises its own error.

    return sleep


def is_a_real_wait(seconds: Any) -> bool:
    """Tell whether `seconds` is a number that the standard library takes, and more than none."""
    is_number = isinstance(seconds, float) or hasattr(type(seconds), "__index__")
    return is_number and bool(0 < seconds < threading.TIMEOUT_MAX)
