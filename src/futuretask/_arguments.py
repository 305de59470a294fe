"""Checks the plain arguments that several executors take."""

import operator
from typing import Any, Literal


def true_or_false(name: str, value: object) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def whole_number(name: str, value: Any, *, least: Literal[0, 1]) -> int:
    """Check a count. A float such as `os.cpu_count() / 2` passes if whole, as in the stdlib."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must {'be greater than 0' if least else 'not be negative'}")
    return number
