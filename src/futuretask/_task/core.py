"""The state machine of a task.

A task takes no lock. Its races are decided by two cells in its `__dict__`, each filled by
`setdefault`, which is thread-safe and lets exactly one caller win:

    _runner    who runs the body     None -> a thread or a Remote -> LEFT
                                     None -> BARRED, and the body never starts
    _outcome   how the task ended    None -> (state, payload), for good

Class attributes stand in for cells that are still empty, so a queued task pays for none.
"""

from collections.abc import Callable, Iterable
from contextvars import Context
from typing import Any, TypeVar

from .._log import call_logged, is_ctrl_c
from .._stdlib import StdlibFuture
from .._waiting.flag import Interruptible
from .._waiting.loops import forget_async_library
from .._waiting.threads import ThreadState, local
from .._waiting.watchers import ANYONE, Goal, Watchers, wake_all
from .outcome import CANCELLED, EXCEPTIONAL, INTERRUPTED, NORMAL, Outcome, outcome_of, overlook
from .parties import Home, Remote

T = TypeVar("T")

BARRED = object()
LEFT = object()


class TaskCore(StdlibFuture[T], Interruptible):
    """Runs a call at most once, settles on one outcome, and tells everyone who waits."""

    __slots__ = ("_args", "_context", "_fn", "_home", "_kwargs")

    # The call. These are dropped by the holder of the claim, or once the task is barred.
    _fn: Any
    _args: Any
    _kwargs: Any
    _context: Any
    _home: Home | None

    _runner: object = None
    _outcome: Outcome | None = None
    _interrupt_delivered = False
    _has_two_homes = False
    _watchers: Watchers | None = None
    _callbacks: dict[object, tuple[object, Callable[[Any], object]]] | None = None

    def run(self) -> None:
        """Run the body on this thread, unless it has been started or cancelled before."""
        if self._runner is not None:
            return
        here = local.here
        outer = here.task
        outcome: Outcome | None = None
        try:
            try:
                if self.__dict__.setdefault("_runner", here) is not here:
                    return
                here.task = self
                if self._context or here.presets:
                    _adapt(self._context, here, outermost=outer is None)
                if self._kwargs is not None:
                    outcome = NORMAL, self._context.run(self._fn, *self._args, **self._kwargs)
                elif self._args:
                    outcome = NORMAL, self._context.run(self._fn, *self._args)
                else:
                    outcome = NORMAL, self._context.run(self._fn)
            except BaseException as error:
                if is_ctrl_c(error) or self._runner is not here:
                    raise
                outcome = outcome_of(error)
            here.task = outer
            self._leave(outcome)
        except BaseException as error:
            # Ctrl-C, in the body or in the steps above. It must not leave a waiter behind.
            here.task = outer
            if outcome is None and self._runner is here:
                overlook(outcome := outcome_of(error))
            if outcome is not None:
                self._leave(outcome)
            raise
        finally:
            # A failure's traceback keeps this frame, which must not lead back to the task.
            del self, outcome, outer, here

    def on_done(self) -> None:
        """Do nothing. A subclass overrides this to act once, after the waiters are woken."""

    def _claim(self, runner: Remote) -> bool:
        """Take the right to run the body. The winner must end with `_leave` or `_unclaim`."""
        return self._runner is None and self.__dict__.setdefault("_runner", runner) is runner

    def _unclaim(self) -> None:
        """Give the claim back for a body that has not started."""
        del self.__dict__["_runner"]
        if self._outcome is not None:  # It was cancelled meanwhile, and could not be barred.
            self._bar()
            self._wake()

    def _leave(self, outcome: Outcome) -> bool:
        """Record that the body has left, and tell whether its outcome won. Safe to repeat."""
        self._fn = self._args = self._kwargs = self._context = self._home = None
        cells = self.__dict__
        # LEFT comes first, so that whoever sees the body's outcome also sees it stopped.
        cells["_runner"] = LEFT
        if cells.setdefault("_outcome", outcome) is outcome:
            self._announce()
            return True
        overlook(outcome)
        self._wake()  # For join.
        return False

    def _bar(self) -> bool:
        """Keep the body from ever starting, and tell whether it is not too late for that."""
        if self.__dict__.setdefault("_runner", BARRED) is not BARRED:
            return False
        home = self._home
        if home is not None:
            home.withdraw(self)
        self._fn = self._args = self._kwargs = self._context = self._home = None
        return True

    def _settle(self, outcome: Outcome) -> bool:
        """End the task from outside its body, and tell whether this outcome won."""
        try:
            return self._try_to_settle(outcome)
        except BaseException:
            self._try_to_settle(outcome)  # Ctrl-C must not leave a waiter behind.
            raise

    def _try_to_settle(self, outcome: Outcome) -> bool:
        barred = self._bar()
        cells = self.__dict__
        if cells.setdefault("_outcome", outcome) is not outcome:
            overlook(outcome)
            return False
        if not barred and not self._bar():  # Again: a Remote may have given its claim back.
            if outcome[0] is INTERRUPTED:
                self._get_flag().send()
                cells["_interrupt_delivered"] = True
            runner = self._runner
            if isinstance(runner, Remote):
                runner.recall()
        self._announce()
        return True

    def _announce(self) -> None:
        """Wake the waiters, call `on_done`, then call the callbacks. Safe to repeat."""
        if watchers := self._watchers:
            wake_all(watchers)
        if self._shadow is not None:
            self._shadow.publish()
        if type(self).on_done is not _NO_HOOK:
            mine = object()
            if self.__dict__.setdefault("_on_done_caller", mine) is mine:
                call_logged("the hook", self.on_done)
        if self._callbacks:
            for token in self._callbacks.copy():
                self._call_back(token)

    def _call_back(self, token: object) -> None:
        """Call one done-callback, unless another thread has popped it first."""
        assert self._callbacks is not None
        entry = self._callbacks.pop(token, None)
        if entry is not None:
            call_logged("the done-callback", entry[1], self)

    def _wake(self) -> None:
        if self._watchers:
            wake_all(self._watchers)

    def _abandon_after_fork(self) -> None:
        """Cancel the task in a child process, where no thread will finish it.

        The parent still owns the work. So no callback runs, and the arguments are kept, since
        their finalizers could remove its files.
        """
        cells = self.__dict__
        cells["_runner"] = LEFT
        cells.setdefault("_outcome", (CANCELLED, None))
        cells.pop("_shadow", None)  # A thread that is gone may hold its lock.
        self._wake()

    def _get_watchers(self) -> Watchers:
        """Return the table that is woken when the task turns final, and when its body leaves."""
        watchers: Watchers = self.__dict__.setdefault("_watchers", {})
        return watchers

    def _is_final(self) -> bool:
        return self._outcome is not None

    def _has_failed(self) -> bool:
        return self._outcome is not None and self._outcome[0] is EXCEPTIONAL

    def _has_stopped(self) -> bool:
        return self._outcome is not None and (self._runner is LEFT or self._runner is BARRED)

    def _until_final(self) -> Goal:
        return Goal((self._get_watchers(),), self._is_final, self._needs)

    def _until_stopped(self) -> Goal:
        return Goal((self._get_watchers(),), self._has_stopped, self._needs)

    def _needs(self) -> Iterable[object]:
        """List the threads or loops of which one must move for this task to get on."""
        runner, home = self._runner, self._home
        if isinstance(runner, ThreadState):
            return (runner,)
        if isinstance(runner, Remote):
            return (runner.party,)
        if runner is None and home is not None and not self._has_two_homes:
            return home.starters()
        return (ANYONE,)


_NO_HOOK = TaskCore.on_done


def _adapt(context: Context, here: ThreadState, outermost: bool) -> None:
    """Fit the submitter's context to the thread that runs the body."""
    forget_async_library(context)
    if outermost:
        for variable, value in here.presets:
            context.run(variable.set, value)
