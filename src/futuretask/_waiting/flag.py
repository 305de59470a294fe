"""The interrupt flag of one task."""

from typing import Any

from .._errors import Interrupted
from .._signals import protect
from .careless import InterruptedAsException, caller_needs_an_exception
from .goals import WaitList, wake_all


class Flag:
    """Counts the interrupts sent to a task, and how many its body has taken.

    Any thread may send, which is an append. Only the body takes. Two counts, unlike one boolean,
    let `on_interrupt` tell that an interrupt came even after the body has cleared it.
    """

    __slots__ = (
        "_requests",
        "blocks",
        "cutting",
        "is_deferred",
        "provoked",
        "sent",
        "taken",
        "wait_list",
    )

    def __init__(self) -> None:
        self.sent: list[None] = []
        self.taken = 0
        self._requests: dict[object, object] = {}
        self.wait_list: WaitList = {}
        #: The exception that an `on_interrupt` callback has caused in the body.
        self.provoked: BaseException | None = None
        #: The open blocks of the body, outermost first. `blocks.py` derives the next two from them.
        self.blocks: list[Any] = []
        #: The innermost block, if that is one in which the standard library's calls are cut.
        self.cutting: Any = None
        #: Whether the innermost block is `uninterruptible`.
        self.is_deferred = False

    def send(self) -> None:
        protect(self._send, wake_all, self.wait_list)

    def _send(self, wait_list: WaitList) -> None:
        # Count it and then wake. In the other order, a body could wake, find no interrupt and park
        # again, with no second wake-up to come.
        self.sent.append(None)
        wake_all(wait_list)

    def send_once(self, request: object) -> None:
        """Send an interrupt, unless one has been sent for this `request`."""
        # `shutdown_now` and the worker that is just taking the task may both send for one request.
        # The body could take the first interrupt, and have its clean-up cut by the second.
        mine = object()
        if self._requests.setdefault(request, mine) is mine:
            self.send()

    def is_set(self) -> bool:
        return len(self.sent) > self.taken

    def check(self) -> None:
        """If the flag is set, and not deferred, clear it and raise `Interrupted`."""
        if len(self.sent) > self.taken and not self.is_deferred:
            raise self.take()

    def take(self) -> Interrupted:
        """Clear the flag, and make the exception that the body is to raise for it."""
        error: Interrupted
        if self.cutting is not None and caller_needs_an_exception():
            error = InterruptedAsException("the task was interrupted")
        else:
            self.taken = len(self.sent)
            error = Interrupted("the task was interrupted")
        if self.cutting is not None:
            error._kills_children = True
        return error
