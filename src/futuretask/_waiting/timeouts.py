"""Turns timeouts into deadlines on the monotonic clock."""

import math
import threading
from datetime import timedelta
from time import monotonic
from typing import TypeAlias

Timeout: TypeAlias = float | timedelta | None
"""How long to wait: seconds, a `timedelta`, or `None` for no limit.

Infinity is no limit either, zero or less only checks, and NaN is a `ValueError`.
"""

Deadline: TypeAlias = float | None

ALREADY: float = -math.inf
"""The deadline of a wait that only polls."""


def to_seconds(timeout: Timeout, name: str = "timeout") -> float | None:
    """Check `timeout`, and return its seconds, or `None` for a wait without end."""
    if timeout is None:
        return None
    if isinstance(timeout, timedelta):
        timeout = timeout.total_seconds()
    if not hasattr(timeout, "__float__"):
        raise TypeError(f"{name} must be seconds, a timedelta or None, not {timeout!r}")
    if timeout != timeout:
        raise ValueError(f"{name} is NaN. Pass seconds, a timedelta, or None for no limit.")
    # No lock takes a timeout above TIMEOUT_MAX.
    return None if timeout >= threading.TIMEOUT_MAX else float(max(timeout, -1))


def deadline_after(timeout: Timeout) -> Deadline:
    """Check `timeout`, and return the moment at which it runs out."""
    if (type(timeout) is int or type(timeout) is float) and 0 <= timeout < threading.TIMEOUT_MAX:
        return monotonic() + timeout
    seconds = to_seconds(timeout)
    return None if seconds is None else monotonic() + seconds


def time_left(deadline: Deadline) -> float | None:
    """Return the seconds until `deadline`: zero once it has passed, `None` if there is none."""
    return None if deadline is None else max(0.0, deadline - monotonic())
