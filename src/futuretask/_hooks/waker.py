"""A descriptor that turns readable on an interrupt, for the waits that watch descriptors."""

import os
import selectors
import socket
import sys
from collections.abc import Callable
from typing import TypeVar

from .._waiting.blocks import Cutting
from .._waiting.timeouts import Deadline, time_left

T = TypeVar("T")

_A_DAY = 24 * 3600  # `poll` takes no more than 24 days.

#: Those that are open. They are made for one wait, so an idle task holds no descriptor.
_wakers: dict["Waker", None] = {}


class Waker:
    if sys.platform == "win32":  # pragma: no cover
        # `select` takes only sockets there. One that sends datagrams to itself is much cheaper
        # than `socketpair`, which makes a TCP connection.

        def __init__(self) -> None:
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            self._socket.setblocking(False)
            self._socket.bind(("127.0.0.1", 0))
            self._socket.connect(self._socket.getsockname())

        def fileno(self) -> int:
            return self._socket.fileno()

        def _signal(self) -> None:
            self._socket.send(b"!")

        def close(self) -> None:
            self._socket.close()

    else:

        def __init__(self) -> None:
            self._reader, self._writer = os.pipe()

        def fileno(self) -> int:
            return self._reader

        def _signal(self) -> None:
            os.write(self._writer, b"!")

        def close(self) -> None:
            os.close(self._reader)
            os.close(self._writer)

    _is_awake = False

    def wake(self) -> None:
        if not self._is_awake:
            self._signal()
            self._is_awake = True


def wait_with_waker(block: Cutting, wait: Callable[[Waker], T], plain_wait: Callable[[], T]) -> T:
    """Return `wait(waker)`, or raise `Interrupted`. Without a free descriptor, use `plain_wait`."""
    try:
        waker = Waker()
    except OSError:
        waker = None
    if waker is None:
        return plain_wait()
    try:
        _wakers[waker] = None
        block.watched[waker] = Waker.wake
        block.flag.check()  # After the line above: an earlier interrupt did not find the waker.
        result = wait(waker)
    finally:
        block.unwatch(waker)
        if _wakers.pop(waker, True) is None:
            waker.close()
    block.flag.check()
    return result


def wait_until_ready(descriptor: int, events: int, deadline: Deadline) -> bool:
    """Tell whether `descriptor` got ready in time. The hook on selectors makes it interruptible."""
    # Neither of these needs a descriptor of its own. `poll` also takes numbers above 1023.
    with getattr(selectors, "PollSelector", selectors.SelectSelector)() as selector:
        selector.register(descriptor, events)
        return _select_until(selector, deadline)


def _select_until(selector: selectors.BaseSelector, deadline: Deadline) -> bool:
    while (seconds := time_left(deadline)) is not None and seconds > _A_DAY:
        if selector.select(_A_DAY):
            return True
    return bool(selector.select(seconds))


def _close_in_child() -> None:
    while _wakers:  # The threads that were waiting on them are gone.
        _wakers.popitem()[0].close()


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_close_in_child)
