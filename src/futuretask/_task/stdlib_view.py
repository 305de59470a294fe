"""The private attributes of a `concurrent.futures.Future`, which the stdlib reads on ours."""

import threading
import weakref
from typing import Any, TypeVar

from .._stdlib import StdlibAttribute, copy_of
from .core import TaskCore
from .outcome import CANCELLED, EXCEPTIONAL, NORMAL, Outcome
from .races import RUNNER, STDLIB_VIEW

T = TypeVar("T")


class StdlibView:
    """Stands for a future's lock and for its list of waiters.

    `concurrent.futures.wait` and `as_completed` take the lock, read the state twice, add a waiter
    and release the lock. They need the state to stand still meanwhile. So to "take the lock" is
    to take a snapshot for this thread, and a waiter is told of any end that its snapshot missed.
    """

    __slots__ = ("_snapshots", "_task", "_waiters")

    def __init__(self, task: TaskCore[Any]) -> None:
        self._task: Any = weakref.ref(task)
        self._snapshots: dict[int, Outcome | None] = {}
        self._waiters: dict[Any, None] = {}

    def acquire(self) -> None:
        self._snapshots[threading.get_ident()] = self._task()._ft_outcome

    def release(self, *_exc_info: object) -> None:
        self._snapshots.pop(threading.get_ident(), None)

    __enter__ = acquire
    __exit__ = release

    def outcome(self) -> Outcome | None:
        return self._snapshots.get(threading.get_ident(), self._task()._ft_outcome)

    def append(self, waiter: Any) -> None:
        if self.outcome() is None:
            task = self._task()
            self._waiters[waiter] = None
            task._ft_wait_list[self] = StdlibView._notify
            # The task may have ended since the snapshot, and woken its list before we were in it.
            # Then we tell the waiter ourselves. If both do, the pop in `_notify` lets only one.
            if task._ft_outcome is not None:
                self._notify()

    def remove(self, waiter: Any) -> None:
        self._waiters.pop(waiter, None)

    def clear(self) -> None:
        self._waiters.clear()

    def __len__(self) -> int:
        return len(self._waiters)

    def _notify(self) -> None:
        task = self._task()
        for waiter in copy_of(self._waiters):
            state = task._ft_outcome[0]
            if self._waiters.pop(waiter, True):
                continue  # Another thread has told it, or it has left.
            if state is NORMAL:
                waiter.add_result(task)
            elif state is EXCEPTIONAL:
                waiter.add_exception(task)
            else:
                waiter.add_cancelled(task)


class _FinalView:
    """The view of every task that is final when first looked at. It has nothing to hold still."""

    def acquire(self, *_arguments: object) -> None:
        pass

    release = __enter__ = __exit__ = append = remove = clear = acquire

    def __len__(self) -> int:
        return 0


_FINAL = _FinalView()


class StdlibFuture(TaskCore[T]):
    __slots__ = ()

    @property
    def _condition(self) -> Any:  # type: ignore[override]
        view = self._ft_races.get(STDLIB_VIEW)
        if view is None:
            view = StdlibView(self) if self._ft_outcome is None else _FINAL
            view = self._ft_races.setdefault(STDLIB_VIEW, view)
        elif view is not _FINAL and view._task() is None:
            view._task = weakref.ref(self)  # The collector clears it before it calls finalizers.
        return view

    _waiters: Any = _condition

    @property
    def _state(self) -> str:  # type: ignore[override]
        view: Any = self._ft_races.get(STDLIB_VIEW, _FINAL)
        outcome = self._ft_outcome if view is _FINAL else view.outcome()
        if outcome is None:
            return "RUNNING" if RUNNER in self._ft_races and self.running() else "PENDING"
        # Plain "CANCELLED" does not count as done there, and would hang wait().
        return "CANCELLED_AND_NOTIFIED" if outcome[0] >= CANCELLED else "FINISHED"

    @StdlibAttribute
    def _result(self) -> object:
        outcome = self._ft_outcome
        return outcome[1] if outcome is not None and outcome[0] is NORMAL else None

    @StdlibAttribute
    def _exception(self) -> object:
        outcome = self._ft_outcome
        return outcome[1].error if outcome is not None and outcome[0] is EXCEPTIONAL else None

    def _get_snapshot(self) -> tuple[bool, bool, T | None, BaseException | None]:
        """Give asyncio 3.15 its (done, cancelled, result, exception)."""
        if not self.done():
            return False, False, None, None
        if self.cancelled():
            return True, True, None, None
        error = self.exception()
        return True, False, self.result() if error is None else None, error
