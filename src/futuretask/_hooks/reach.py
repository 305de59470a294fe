"""The question that every hook asks first."""

from .._waiting.blocks import Cutting
from .._waiting.loops import current_loop
from .._waiting.threads import this_thread


def cutting_block() -> Cutting | None:
    """Return the block that is to cut a blocking call made here and now, if there is one."""
    task = this_thread().task
    if task is None or (flag := task._ft_flag) is None or flag.cutting is None:
        return None
    # An event loop that runs inside the block has its own way to stop, and is left alone.
    return flag.cutting if current_loop() is None else None
