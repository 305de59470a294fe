"""Java's three interfaces, as structural types."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any, Protocol, TypeVar, runtime_checkable

T_co = TypeVar("T_co", covariant=True)


@runtime_checkable
class Future(Protocol[T_co]):
    """A result that may not be there yet."""

    def get(self, timeout: float | timedelta | None = None) -> Any:
        """Wait for the value: blocking on a plain thread, as a coroutine on a loop's thread."""

    def cancel(self, may_interrupt_if_running: bool, /) -> bool:
        """Cancel the work unless it is final, and tell whether this call did."""

    def is_done(self) -> bool:
        """Tell whether the work has a value, has failed or was cancelled."""

    def is_cancelled(self) -> bool:
        """Tell whether the work was cancelled."""


@runtime_checkable
class RunnableFuture(Future[T_co], Protocol[T_co]):
    """A `Future` that is completed by running it."""

    def run(self) -> None:
        """Do the work on this thread, unless it was started or cancelled before."""


@runtime_checkable
class Executor(Protocol):
    """Anything that runs commands."""

    def execute(self, command: Callable[[], object], /) -> None:
        """Run `command` at some time, on some thread."""
