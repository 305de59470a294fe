"""The interrupt flag of one task."""

from .._errors import Interrupted
from .watchers import Watchers


class Flag:
    """Counts the interrupts sent to a task, and how many its body has taken.

    Any thread may send, which is an append. Only the body takes. Two counts, unlike one boolean,
    let `on_interrupt` tell that an interrupt came even after the body has cleared it.
    """

    __slots__ = ("_sent", "taken", "watchers")

    def __init__(self) -> None:
        self._sent: list[None] = []
        self.taken = 0
        self.watchers: Watchers = {}

    def send(self) -> None:
        self._sent.append(None)
        # Watchers stay in the table: one that came after this interrupt must hear the next.
        for token, wake in self.watchers.copy().items():
            wake(token)

    def sent_since(self, taken: int) -> bool:
        return len(self._sent) > taken

    def is_set(self) -> bool:
        return len(self._sent) > self.taken

    def check(self) -> None:
        """If the flag is set, clear it and raise `Interrupted`."""
        sent = len(self._sent)
        if sent > self.taken:
            self.taken = sent
            raise Interrupted("the task was interrupted")


class Interruptible:
    """Has a flag, which is made at first use."""

    __slots__ = ()
    _flag: Flag | None = None

    def _get_flag(self) -> Flag:
        flag: Flag = self._flag or self.__dict__.setdefault("_flag", Flag())
        return flag
