"""Those whom a task deals with: the executor that holds it, and a runner that is no thread."""

from collections.abc import Iterable
from typing import Any, Protocol

from .._waiting.goals import ANYONE


class Owner(Protocol):
    """The executor's side of a task that has been accepted but not started."""

    def has_queued(self, task: Any) -> bool:
        """Tell whether `task` waits in a queue of ours."""

    def withdraw(self, task: Any) -> object:
        """Free the place of a task that will never start."""

    def starters(self, task: Any) -> Iterable[object]:
        """List the threads or loops that could start `task`."""


class RemoteRunner:
    """Holds the claim on a task whose body runs on a loop, in another process, or by hand."""

    #: Whether the body watches the task's interrupt flag.
    interruptible = False
    #: The loop on which the body's progress depends, if we know of one.
    loop: Any = ANYONE

    def needs(self) -> Iterable[object]:
        """List the threads or loops of which one must move for the body to get on."""
        return (self.loop,)

    def running(self) -> bool:
        """Tell whether the body has started."""
        return True

    def cancel(self) -> bool:
        """Try to cancel the body at its source, and tell whether that worked."""
        return False

    def give_back(self) -> bool:
        """Try to give up the claim, leaving the task `NEW`, and tell whether that worked."""
        return False
