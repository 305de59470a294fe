"""What a task's body calls to notice that it should stop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from .._callables import require_sync_callable
from .._log import call_logged
from .flag import Flag
from .threads import local, new_bell, ring
from .timeouts import deadline_after
from .waits import block
from .watchers import ANYONE, Goal

_NEVER = Goal((), lambda: False, lambda: (ANYONE,))


def is_interrupted() -> bool:
    """Tell whether the running task has been interrupted, and leave its flag as it is."""
    task = local.here.task
    return task is not None and task._flag is not None and task._flag.is_set()


def check_interrupted() -> None:
    """If the running task has been interrupted, clear its flag and raise `Interrupted`."""
    task = local.here.task
    if task is not None and task._flag is not None:
        task._flag.check()


def sleep(seconds: float | timedelta | None) -> None:
    """Block for `seconds`, or raise `Interrupted` as soon as the running task is interrupted."""
    block(_NEVER, deadline_after(seconds))


@contextmanager
def on_interrupt(callback: Callable[[], object]) -> Iterator[None]:
    """Call `callback` once if the running task is interrupted before or during the block.

    This stops calls that never look at the flag: pass `db.interrupt` or `process.kill`. The
    callback runs on the interrupting thread, or on the task's own if the interrupt came first.
    The block does not end while the callback runs, and the callback never starts after it.
    The flag stays set.
    """
    require_sync_callable(callback)
    task = local.here.task
    if task is None:
        yield
        return
    flag = task._get_flag()
    hook = _Hook(flag, callback)
    try:
        flag.watchers[hook] = _Hook.fire
        hook.fire()
        yield
    finally:
        flag.watchers.pop(hook, None)
        hook.close()


class _Hook:
    """One `on_interrupt` block. The first to claim it decides whether the callback is called."""

    def __init__(self, flag: Flag, callback: Callable[[], object]) -> None:
        self._flag = flag
        self._taken_before = flag.taken
        self._callback = callback
        self._claim: dict[str, object] = {}
        self._returned = new_bell()

    def fire(self) -> None:
        if not self._flag.sent_since(self._taken_before):
            return
        mine = object()
        try:
            if self._claim.setdefault("by", mine) is mine:
                call_logged("the on_interrupt callback", self._callback)
                ring(self._returned)
        except BaseException:
            if self._claim.get("by") is mine:
                ring(self._returned)
            raise

    def close(self) -> None:
        self.fire()  # The body may have seen the flag before the interrupter got this far.
        if self._claim.setdefault("by", None) is not None:
            self._returned.acquire()
