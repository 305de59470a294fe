"""The interrupt flag of one task."""

from .._errors import Interrupted
from .._signals import protect
from .goals import WaitList, wake_all


class Flag:
    """Counts the interrupts sent to a task, and how many its body has taken.

    Any thread may send, which is an append. Only the body takes. Two counts, unlike one boolean,
    let `on_interrupt` tell that an interrupt came even after the body has cleared it.
    """

    __slots__ = ("provoked", "sent", "taken", "wait_list")

    def __init__(self) -> None:
        self.sent: list[None] = []
        self.taken = 0
        self.wait_list: WaitList = {}
        #: The exception that an `on_interrupt` callback has caused in the body.
        self.provoked: BaseException | None = None

    def send(self) -> None:
        protect(self._send, wake_all, self.wait_list)

    def _send(self, wait_list: WaitList) -> None:
        self.sent.append(None)
        wake_all(wait_list)

    def is_set(self) -> bool:
        return len(self.sent) > self.taken

    def check(self) -> None:
        """If the flag is set, clear it and raise `Interrupted`."""
        sent = len(self.sent)
        if sent > self.taken:
            self.taken = sent
            raise Interrupted("the task was interrupted")
