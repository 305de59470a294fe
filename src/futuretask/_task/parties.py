"""Those whom a task deals with: the queue that holds it, and whoever runs it from afar."""

from collections.abc import Iterable
from typing import Any, Protocol

from .._waiting.watchers import ANYONE


class Home(Protocol):
    """The executor's side of a task that has been accepted but not started."""

    def withdraw(self, task: Any) -> object:
        """Free the place of a task that will never start."""

    def starters(self) -> Iterable[object]:
        """List the threads or loops that could start it."""


class Remote:
    """Holds the claim on a task whose body does not run through `run()`."""

    #: Whether the body watches the task's interrupt flag.
    interruptible = False
    #: The thread or loop on which the body's progress depends.
    party: object = ANYONE

    def running(self) -> bool:
        """Tell whether the body has started."""
        return True

    def recall(self) -> bool:
        """Try to cancel the body at its source, and tell whether that worked."""
        return False

    def let_go(self) -> bool:
        """Try to give the claim back, leaving the task `NEW`, and tell whether that worked."""
        return False
