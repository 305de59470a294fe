"""The `with` blocks by which a body says what an interrupt is to do.

Open blocks form a stack on the task's flag, and the innermost decides. Only the body changes the
stack. An interrupter never reads it: a block that has to act joins the flag's wait list.
"""

import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

from .._signals import protect, with_cleanup, with_lock
from .._stdlib import copy_of
from .flag import Flag
from .goals import WaitList
from .threads import this_thread

T = TypeVar("T")
Args = TypeVarTuple("Args")

_FORGOTTEN: Any = None


class Block:
    """An open block. In one of this plain kind, only the library's own waits hear an interrupt."""

    #: If not, the block only listens, and leaves the decision to the one around it.
    decides = True

    def __init__(self, flag: Flag) -> None:
        self.flag = flag

    def open(self, position: int | None = None) -> None:
        """Become the innermost block, or take the given place in the stack."""
        blocks = self.flag.blocks
        blocks.insert(len(blocks) if position is None else position, self)
        _rearrange(self.flag)

    def close(self, error: BaseException | None = None) -> None:
        """Leave the stack, as `error` leaves the block. Safe to repeat."""
        if self in self.flag.blocks:  # It is not the last if a generator is suspended in another.
            self.flag.blocks.remove(self)
        _rearrange(self.flag)

    def around(self, call: Callable[[], T], position: int | None = None) -> T:
        """Return `call()`, with this block open."""

        def open_and_call() -> T:
            self.open(position)
            return call()

        try:
            return with_cleanup(open_and_call, self.close)
        finally:
            call = _FORGOTTEN  # A failure's traceback must not lead back to its task.

    def adjust(self, innermost: "Block | None") -> None:
        """Start or stop listening for an interrupt, now that `innermost` decides."""


def _rearrange(flag: Flag) -> None:
    innermost = None
    for block in flag.blocks:
        if block.decides:
            innermost = block
    flag.is_deferred = type(innermost) is Deferring
    flag.cutting = innermost if type(innermost) is Cutting else None
    for block in flag.blocks.copy():
        block.adjust(innermost)


class Deferring(Block):
    """The block of `uninterruptible`."""


class Cutting(Block):
    """The block of `interruptible`, in which an interrupt cuts the call that is under way."""

    def __init__(self, flag: Flag) -> None:
        self.flag = flag
        #: Maps what the call under way blocks on, such as a socket, to the function that cuts it.
        #: A hook adds it, and then looks at the flag. After the call, the hook uses `unwatch`.
        self.watched: WaitList = {}
        self._lock = threading.RLock()
        self._process = _process

    def open(self, position: int | None = None) -> None:
        self.flag.wait_list[self] = Cutting._on_interrupt
        super().open(position)

    def close(self, error: BaseException | None = None) -> None:
        self.flag.wait_list.pop(self, None)
        super().close()

    def _on_interrupt(self) -> None:
        if self._process is _process:  # A child shares its sockets with the parent.
            with_lock(self._lock, self._cut)

    def _cut(self) -> None:
        # A call is cut only if its hook will raise `Interrupted`. An interrupter can be so slow
        # that the body has taken the interrupt and is now rolling back over another socket. If we
        # read the flag first, we could see it still set and then find that socket. In this order,
        # a call that we find cannot get past `unwatch` until we are done, so it sees what we saw.
        watched = copy_of(self.watched)
        if self.flag.is_set():
            for thing, cut in watched.items():
                cut(thing)

    def unwatch(self, thing: object) -> None:
        """Make sure that nobody cuts `thing` from now on, so that it may be closed or used again.

        Otherwise a cut that is under way could hit whatever next gets its descriptor's number.
        """
        self.watched.pop(thing, None)
        # An interrupter may have listed `thing` before that pop. It holds the lock while it cuts,
        # so taking the lock waits for it. One that has yet to send will not find `thing`.
        if self.flag.sent:
            with_lock(self._lock, int)


def uncut(fn: Callable[[*Args], T], *args: *Args) -> T:
    """Return `fn(*args)`, which no hook may cut: it is a callback, or this library's own work."""
    task = this_thread().task
    if task is None or (flag := task._ft_flag) is None or flag.cutting is None:
        return fn(*args)
    return Block(flag).around(lambda: fn(*args))


class Entries:
    """The open blocks of one context manager, which may be entered twice or by many threads."""

    def __init__(self) -> None:
        #: Maps each to its task. Outside a task there is no block, and a token stands for it.
        self._open: dict[Any, object] = {}

    def enter(self, make: Callable[[Flag], Block]) -> None:
        if (task := this_thread().task) is None:
            self._open[object()] = None
            return
        block = make(task._ft_get_flag())
        protect(block.open, block.close)
        self._open[block] = task

    def leave(self, error: BaseException | None) -> None:
        entries, task = copy_of(self._open), this_thread().task
        # A generator may be resumed or closed by another task than the one that entered its block.
        candidates = [entry for entry, owner in entries.items() if owner is task] or [*entries]
        for entry in reversed(candidates):
            if self._open.pop(entry, self) is not self:
                if isinstance(entry, Block):
                    entry.close(error)
                return


_process = object()


def _after_fork() -> None:
    global _process
    _process = object()
    # A process that the body starts is not in its block, any more than a thread would be.
    if (task := this_thread().task) is not None and task._ft_flag is not None:
        for block in task._ft_flag.blocks.copy():
            if type(block) is Cutting:
                block.close()


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_after_fork)
