"""What all streams share. A subclass writes `_step` and `close`."""

from types import TracebackType
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from .._errors import CancellationError, WaitTimeoutError
from .._signals import finish
from .._waiting.loops import checkpoint
from .._waiting.threads import ThreadState, this_thread
from .._waiting.timeouts import Deadline
from .._waiting.waits import BLOCKING, SUSPENDING, Wait, asks_to_stop, drive

T = TypeVar("T")

END: Any = object()
NOT_YET: Any = object()


class Stream(Generic[T]):
    """The iterator that `iterate`, `map` and `as_completed` return.

    It blocks under `for` and suspends under `async for`. Like a generator, it ends on an error.
    A read that is cancelled closes it too, and later reads then raise `CancellationError`.
    Use it in `with` or `async with` to have it closed however the block ends. Only the stream of
    `as_completed` has a length.
    """

    _kind = "nothing"
    _started = False
    _deadline: Deadline = None
    #: Whether a producer makes the items as they are read, so that `map` must not wait for all.
    _is_live = False
    #: Whether it was closed before its last item had been read.
    _is_cut_short = False
    #: Whether a read has found the end, or an error, which ends a stream as it does a generator.
    _has_ended = False
    #: Whether it was closed because a read was cancelled. No later read may take that for the end.
    _read_was_cancelled = False

    async def _step(self, wait: Wait) -> T:
        """Return the next item or `END`; or `NOT_YET` if `wait` ends first."""
        raise NotImplementedError

    def _timeout_message(self) -> str:
        raise NotImplementedError

    def _set_reader(self, thread: ThreadState | None) -> None:
        """Tell the producers behind this stream which thread reads it, for the deadlock check."""

    def close(self) -> None:
        """End the stream early and stop the work behind it, without waiting for that."""
        raise NotImplementedError

    async def _close_and_wait(self, wait: Wait, leaving: BaseException | None) -> None:
        self.close()

    async def aclose(self) -> None:
        """Do as `close` does, and wait for the producer of `iterate`, even if cancelled."""
        await self._close_and_wait(SUSPENDING, None)

    async def _next(self, wait: Wait) -> T:
        """Do as `_step` does, within the stream's own timeout, and close it on an error."""
        self._started = True
        ours = self._deadline
        ours_first = ours is not None and (wait.deadline is None or ours <= wait.deadline)
        was_cut_short = self._is_cut_short
        try:
            item = await self._step(wait.by(ours) if ours_first else wait)
            if item is END:
                self._check_end(was_cut_short)
            elif item is NOT_YET and ours_first and not wait.has_given_way():
                raise WaitTimeoutError(self._timeout_message())
            return item
        except BaseException as error:
            finish(self._close_after, error)
            if isinstance(error, StopAsyncIteration):  # It would pass for the end of the items.
                raise RuntimeError("a task raised StopAsyncIteration") from error
            raise

    def _check_end(self, was_cut_short: bool) -> None:
        if self._read_was_cancelled:
            raise CancellationError(
                "the stream was closed when a read of it was cancelled, as by a timeout. To go on "
                "reading after a timeout, wait for the read without cancelling it."
            )
        if self._is_cut_short and not was_cut_short:
            raise CancellationError("the stream was closed while this read was waiting")
        self._has_ended = True

    def _close_after(self, error: BaseException) -> None:
        # The mark comes first, so that a reader whom the close wakes finds it.
        if not (asks_to_stop(error) or isinstance(error, GeneratorExit)):
            self._has_ended = True
        elif not self._has_ended:
            self._read_was_cancelled = True
        self.close()

    async def _checkpoint(self) -> None:
        """Give the loop a turn, so that items that are always ready do not starve it."""
        was_cut_short = self._is_cut_short
        try:
            await checkpoint()
        except BaseException as error:
            finish(self._close_after, error)
            raise
        if self._is_cut_short and not was_cut_short:  # To the reader, this was a wait like any.
            self._check_end(was_cut_short)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        if self._is_live:
            self._set_reader(this_thread())
        item = drive(self._next, BLOCKING)
        if item is END:
            raise StopIteration
        return item

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        self._set_reader(None)
        await self._checkpoint()
        item = await self._next(SUSPENDING)
        if item is END:
            raise StopAsyncIteration
        return item

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        try:
            drive(self._close_and_wait, BLOCKING, exc_val)
        except BaseException:
            finish(self.close)  # A signal handler may have raised on the way there.
            raise

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        await self._close_and_wait(SUSPENDING, exc_val)

    def __repr__(self) -> str:
        return f"<Stream at {id(self):#x} of {self._kind}>"

    if TYPE_CHECKING:

        def __len__(self) -> int: ...
