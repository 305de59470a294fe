"""`select.select`."""

import select
from functools import partial
from typing import Any

from .._waiting.blocks import Cutting
from . import cutting
from .hook_time import is_a_real_wait
from .reach import cutting_block
from .sites import Function, Site
from .waker import Waker, wait_with_waker


def sites() -> list[Site]:
    return [Site(select, "select", _wrap_select)]


def _wrap_select(original: Function) -> Function:
    def select(*args: Any, **kwargs: Any) -> Any:
        if cutting.cut_sockets and not cutting.SHUTDOWN_WAKES and len(args) in (3, 4):
            if cut := _cut_among(args[0]):
                readable, *others = original(*args[:3], 0)
                return [*readable, *(each for each in cut if each not in readable)], *others
        if (block := cutting_block()) is None or kwargs or len(args) not in (3, 4):
            return original(*args, **kwargs)
        block.flag.check()
        timeout = args[3] if args[3:] else None
        if timeout is not None and not is_a_real_wait(timeout):
            return original(*args)
        lists = [each if isinstance(each, list) else list(each) for each in args[:3]]
        return _select(block, original, lists, timeout)

    return select


def _cut_among(readers: object) -> list[Any]:
    """List the sockets that have been cut, which Windows does not count as readable.

    A connection pool drops an idle connection only if it is readable. A read does fail at once.
    """
    if not isinstance(readers, list | tuple | set):
        return []  # An iterator would be used up.
    sockets = [reference() for reference in cutting.cut_sockets.copy().values()]
    numbers = {sock.fileno() for sock in sockets if sock is not None} - {-1}
    return [
        each for each in readers if (each.fileno() if hasattr(each, "fileno") else each) in numbers
    ]


def _select(block: Cutting, original: Function, lists: list[Any], timeout: float | None) -> Any:
    # Look before the waker is made. It could take the number of a descriptor that the caller has
    # closed, and so hide that error.
    if any(ready := original(*lists, 0)):
        return ready
    readers, writers, others = lists
    plain_wait = partial(original, *lists, timeout)

    def wait(waker: Waker) -> Any:
        try:
            return original([*readers, waker], writers, others, timeout)
        except ValueError:  # The number of the waker is above what `select` takes.
            pass
        return plain_wait()

    return wait_with_waker(block, wait, plain_wait)
