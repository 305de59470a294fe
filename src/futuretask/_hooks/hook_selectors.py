"""The `select` method of each selector."""

import selectors
from contextlib import suppress
from functools import partial
from typing import Any

from .reach import cutting_block
from .sites import Function, Site
from .waker import Waker, wait_with_waker

_KINDS = ("Select", "Poll", "Epoll", "Devpoll", "Kqueue", "Default")


def sites() -> list[Site]:
    classes = [getattr(selectors, f"{kind}Selector", None) for kind in _KINDS]
    return [Site(cls, "select", _wrap_select) for cls in classes if isinstance(cls, type)]


def _wrap_select(original: Function) -> Function:
    def select(self: selectors.BaseSelector, timeout: float | None = None) -> Any:
        if (block := cutting_block()) is None:
            return original(self, timeout)
        block.flag.check()
        # Often something is ready, and no waker is needed. This also raises any usual error.
        if (ready := original(self, 0)) or (timeout is not None and timeout <= 0):
            return ready
        plain_wait = partial(original, self, timeout)
        return wait_with_waker(block, partial(_wait_with, self, plain_wait), plain_wait)

    return select


def _wait_with(selector: selectors.BaseSelector, plain_wait: Function, waker: Waker) -> Any:
    with suppress(KeyError):  # It has the number of a file that was closed but not unregistered.
        selector.register(waker, selectors.EVENT_READ)
    try:
        return plain_wait()  # If the waker is among the ready, `Interrupted` is raised instead.
    finally:
        with suppress(KeyError, ValueError, TypeError):  # Another thread may close the selector.
            if selector.get_map()[waker].fileobj is waker:
                selector.unregister(waker)
