"""`interruptible`, as a `with` block and as a decorator."""

import inspect
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from functools import partial, wraps
from types import TracebackType
from typing import Any, ParamSpec, TypeVar, overload

from .._callables import async_flags, require_callable, require_sync_callable
from .._waiting.blocks import Block, Cutting, Entries
from .._waiting.flag import Flag
from .._waiting.threads import this_thread
from .._waiting.unblocking import CancellingBy
from .install import install_hooks
from .sites import hooked

P = ParamSpec("P")
T = TypeVar("T")

_NO_FUNCTION: Any = object()


@overload
def interruptible(*, by: Callable[[], object] = ...) -> AbstractContextManager[None]: ...
@overload
def interruptible(fn: Callable[P, T], /) -> Callable[P, T]: ...
def interruptible(
    fn: Callable[..., Any] = _NO_FUNCTION, /, *, by: Callable[[], object] = _NO_FUNCTION
) -> Any:
    """Let an interrupt stop code that knows nothing of this library.

    In `with interruptible():`, an interrupt of the running task makes the standard library's
    blocking calls raise `Interrupted`: sleeps, waits on queues, events and subprocesses, `select`,
    and sockets, which are shut down. The first use patches those calls for good. Outside such a
    block they behave as before, and outside a task the block does nothing.

    `interruptible(fn)`, or `@interruptible`, gives `fn` with each call in such a block. For a
    generator function, each step is.

    `with interruptible(by=callback):` is for a call that blocks in C and has a cancel of its own.
    After an interrupt, a helper thread calls `callback` at growing intervals until the block ends,
    and the block then raises `Interrupted` from the driver's error. No socket is cut in it.
    """
    if fn is _NO_FUNCTION and by is _NO_FUNCTION:
        return _Interruptible(None)
    if fn is _NO_FUNCTION:
        if not callable(by):
            raise TypeError(
                f"by= takes a function, not {by!r}. Pass the driver's cancel without calling it: "
                "by=db.interrupt, not by=db.interrupt()."
            )
        require_sync_callable(by)
        return _Interruptible(by)
    if by is not _NO_FUNCTION:
        raise TypeError(
            "interruptible takes a function or by=, but not both. Write "
            "`with interruptible(by=callback):` around the call, inside any transaction."
        )
    require_callable(fn)
    if async_flags(fn):
        raise TypeError(
            f"{fn!r} is an async def, which its loop can cancel without help. interruptible is "
            "for plain functions, which block."
        )
    install_hooks()
    return wraps(fn, updated=() if isinstance(fn, type) else ("__dict__",))(_wrap(hooked(fn)))


class _Interruptible(AbstractContextManager[None]):
    def __init__(self, by: Callable[[], object] | None) -> None:
        self._new_block = new_block if by is None else partial(CancellingBy, callback=by)
        self._entries = Entries()

    def __enter__(self) -> None:
        self._entries.enter(self._new_block)

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        self._entries.leave(exc_val)

    def __call__(self, *_args: object, **_kwargs: object) -> None:
        raise TypeError(
            "interruptible() makes a `with` block. To decorate a function, write @interruptible "
            "without parentheses."
        )


def new_block(flag: Flag) -> Block:
    """Make an `interruptible` block, which is not open yet."""
    install_hooks()
    return Cutting(flag)


def _wrap(fn: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        with _Interruptible(None):
            return fn(*args, **kwargs)

    def generate(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        return (yield from _Steps(fn(*args, **kwargs)))

    return generate if inspect.isgeneratorfunction(fn) else call


class _Steps(Generator[Any, Any, Any]):
    """Runs each step of a generator in a block, and leaves its consumer outside."""

    def __init__(self, generator: Generator[Any, Any, Any]) -> None:
        self._generator = generator
        #: The generator's own blocks that it is suspended in. Ours has to stand outside them.
        self._left_open: list[Block] = []

    def send(self, value: Any) -> Any:
        return self._step(partial(self._generator.send, value))

    def throw(self, *error: Any) -> Any:
        return self._step(partial(self._generator.throw, error[1] if error[1:] else error[0]))

    def close(self) -> None:
        self._step(self._generator.close)

    def _step(self, step: Callable[[], Any]) -> Any:
        if (task := this_thread().task) is None:
            return step()
        flag = task._ft_get_flag()
        others = [block for block in flag.blocks if block not in self._left_open]
        own = [place for place, block in enumerate(flag.blocks) if block in self._left_open]
        try:
            return new_block(flag).around(step, min(own, default=None))
        finally:
            self._left_open = [block for block in flag.blocks if block not in others]
