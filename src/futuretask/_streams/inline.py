"""The stream that `DirectExecutor.iterate` returns."""

from collections.abc import (
    Callable,
    Generator,
    Iterable,
)
from contextvars import copy_context
from inspect import GEN_CLOSED, getgeneratorstate
from typing import Any, TypeVar

from .._lifecycle.run_state import RunState
from .._task.context import separate
from .._waiting.threads import ThreadState, this_thread
from .._waiting.timeouts import time_left
from .._waiting.waits import Wait
from .channel import close_if_generator
from .stream import END, NOT_YET, Stream

T = TypeVar("T")


class InlineStream(Stream[T]):
    """Pulls each item on the reader's own thread, and all in one context."""

    _kind = "iterate"
    _is_live = True

    def __init__(self, iterable: Iterable[T], run_state: RunState) -> None:
        self._context = copy_context()
        separate(self._context)
        self._items: Generator[T] = _pull_inline(iterable, run_state)
        #: Has one entry while a thread is inside the generator.
        self._inside: dict[None, ThreadState] = {}
        self._closed = False

    async def _step(self, wait: Wait) -> Any:
        if time_left(wait.deadline) == 0 or wait.has_given_way():
            return NOT_YET  # The next item may take any time.
        item = self._run_alone(next, self._items, END)
        if self._closed:  # Look last: a close on another thread leaves the generator to this one.
            self.close()
            return END
        if item is NOT_YET:
            raise RuntimeError(
                "another thread is reading this stream, and that of a DirectExecutor serves one "
                "at a time. To share a stream, make it with an executor that has threads."
            )
        return item

    def _run_alone(self, fn: Callable[..., Any], *args: Any) -> Any:
        """Call `fn` in the stream's context, or return `NOT_YET` if another thread is in there."""
        here = this_thread()
        if self._inside.setdefault(None, here) is not here:
            return NOT_YET
        try:
            return self._context.run(fn, *args)
        finally:
            self._inside.clear()

    def close(self) -> None:
        self._is_cut_short |= getgeneratorstate(self._items) != GEN_CLOSED
        self._closed = True
        self._run_alone(self._items.close)

    def __del__(self) -> None:
        if self._started:  # Not `close`, which needs globals that are gone late in the exit.
            self._context.run(self._items.close)


def _pull_inline(iterable: Iterable[T], run_state: RunState) -> Generator[T]:
    if run_state.closed:
        raise run_state.refusal()
    iterator = iter(iterable)
    try:
        for item in iterator:  # noqa: UP028  # `yield from` would close files and cursors too.
            yield item
    finally:
        close_if_generator(iterator)
