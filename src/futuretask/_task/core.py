"""The state machine of a task: who runs the body, how the task ends, and who is told.

Executors use the methods under "The interface for executors", and nothing else that is private.
Names that the library shares between its files start with `_ft_`, and those that one class keeps
to itself with `__`. That leaves every other private name to a user's subclass.
"""

import concurrent.futures
import sys
import weakref
from collections.abc import Awaitable, Callable, Iterable
from contextvars import Context, copy_context
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

from .._callables import ASYNC_FLAGS, require_sync_callable
from .._log import call_logged, is_ctrl_c
from .._signals import finish, must_finish
from .._stdlib import copy_of
from .._waiting.flag import Flag
from .._waiting.goals import ANYONE, Goal, WaitList, wake_all
from .._waiting.loops import current_loop
from .._waiting.mailbox import current_mailbox
from .._waiting.provoked import follows_a_cut, unwrap
from .._waiting.threads import ThreadState, this_thread
from .context import add_variables, separate
from .outcome import (
    CANCELLED,
    EXCEPTIONAL,
    INTERRUPTED,
    NORMAL,
    Failure,
    Outcome,
    mark_read,
    outcome_of,
)
from .races import (
    BARRED,
    FLAG,
    LEFT,
    ON_DONE_CALLER,
    OUTCOME,
    RUNNER,
    STDLIB_VIEW,
    Callbacks,
    Races,
    Runner,
)
from .runners import Owner, RemoteRunner
from .sites import submit_site

T = TypeVar("T")

_DEV_MODE = sys.flags.dev_mode


class Call(NamedTuple):
    """What a task is to run. `fn` is `None` once the task has stopped."""

    fn: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    #: `None` stands for the context of whichever thread runs the body.
    context: Context | None
    #: Where the task was submitted, as the end of a sentence. Empty without `-X dev`.
    site: str


class TaskCore(concurrent.futures.Future[T]):
    """Runs a call at most once, settles on one outcome, and tells everyone who waits."""

    __slots__ = (
        "_ft_args",
        "_ft_callbacks",
        "_ft_context",
        "_ft_flag",
        "_ft_fn",
        "_ft_kwargs",
        "_ft_origin_loop",
        "_ft_outcome",
        "_ft_queued_in",
        "_ft_races",
        "_ft_wait_list",
    )

    # Most tasks never set these, and so have no slot for them.
    #: Where the task was submitted, as the end of a sentence. Empty without `-X dev`.
    _ft_site = ""
    #: Whether `cancel(True)` has called every `on_interrupt` callback. Until then, `INTERRUPTING`.
    _ft_interrupt_is_delivered = False
    #: Whether a second executor was given the task while it waited in the first one's queue.
    __is_queued_twice = False
    #: Whether a task group wants the failure of a body that was cancelled, and that failure.
    __keeps_late_failure = False
    __late_failure: Failure | None = None

    def _ft_bind(self, fn: Callable[..., T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Set up a new task. `submit` calls this in place of `__init__`, to save a frame."""
        if type(fn) is not FunctionType or fn.__code__.co_flags & ASYNC_FLAGS:
            require_sync_callable(fn)
        # The call. It is dropped when the task stops.
        self._ft_fn: Any = fn
        self._ft_args: Any = args
        self._ft_kwargs = kwargs or None
        context = copy_context()
        if context:
            separate(context)
        self._ft_context: Context | None = context
        self._ft_queued_in: Owner | None = None
        #: The loop on whose thread the task was submitted, for `run_on_loop`.
        self._ft_origin_loop: weakref.ref[Any] | None = None
        self._ft_races: Races = {}
        # Copies of three of its entries, for quick reading. Each is set to the race's winner.
        self._ft_outcome: Outcome | None = None
        self._ft_flag: Flag | None = None
        self._ft_callbacks: Callbacks | None = None
        if _DEV_MODE:
            self._ft_site = submit_site()
        #: Maps each waiter to the function that wakes it. They are woken when the task turns
        #: final, and again when it stops if that is later.
        self._ft_wait_list: WaitList = {}

    def run(self) -> None:
        """Run the body on this thread, unless it has been started or cancelled before."""
        if RUNNER in self._ft_races:
            return
        here = this_thread()
        outer = here.task
        outcome: Outcome | None = None
        try:
            try:
                # The look above only saves time. Two threads can both pass it, or a cancel can
                # come just after it, and this one step decides among them.
                if self._ft_races.setdefault(RUNNER, here) is not here:
                    return
                here.task = self
                context = self._ft_context
                if context is None:
                    outcome = NORMAL, self._ft_fn(*self._ft_args, **(self._ft_kwargs or {}))
                else:
                    if here.variables and outer is None:  # Set by the worker's initializer.
                        add_variables(context, here.variables)
                    if self._ft_kwargs is not None:
                        outcome = (
                            NORMAL,
                            context.run(self._ft_fn, *self._ft_args, **self._ft_kwargs),
                        )
                    elif self._ft_args:
                        outcome = NORMAL, context.run(self._ft_fn, *self._ft_args)
                    else:
                        outcome = NORMAL, context.run(self._ft_fn)
            except BaseException as error:
                if is_ctrl_c(error) or self._ft_runner is not here:
                    raise
                outcome = outcome_of(error)
            here.task = outer
            self._ft_leave(outcome)
        except BaseException as error:
            # Ctrl-C in the body, or a signal handler in the steps around it.
            here.task = outer
            if outcome is None and self._ft_runner is here:
                mark_read(outcome := outcome_of(error))
            if outcome is not None:
                finish(self._ft_leave, outcome)
            raise
        finally:
            # A failure's traceback keeps this frame, which must not lead back to the task.
            del self, outcome, outer, here

    def on_done(self) -> None:
        """Do nothing. A subclass overrides this to act once, after the waiters are woken."""

    # The interface for executors

    @property
    def _ft_runner(self) -> Runner | None:
        """The holder of the claim, `LEFT`, `BARRED`, or `None` while the task can be started."""
        return self._ft_races.get(RUNNER)

    def _ft_can_start(self) -> bool:
        return RUNNER not in self._ft_races

    def _ft_get_call(self) -> Call:
        call = self._ft_fn, self._ft_args, self._ft_kwargs or {}, self._ft_context, self._ft_site
        return tuple.__new__(Call, call)  # Three times as quick as `Call(*call)`.

    def _ft_drop_context(self) -> None:
        """Have the body run in the context of its thread, not in a copy of the submitter's."""
        self._ft_context = None

    def _ft_assign(self, owner: Owner) -> None:
        """Record who has accepted the task, and from which loop."""
        if self._ft_queued_in is not None and self._ft_queued_in.has_queued(self):
            self.__is_queued_twice = True
        self._ft_queued_in = owner
        if (loop := current_loop()) is not None:
            self._ft_origin_loop = weakref.ref(loop)

    def _ft_claim(self, runner: RemoteRunner) -> bool:
        """Take the right to run the body. The winner must end with `_ft_leave` or `_ft_unclaim`."""
        return self._ft_races.setdefault(RUNNER, runner) is runner

    def _ft_unclaim(self) -> None:
        """Give the claim back for a body that has not started."""
        del self._ft_races[RUNNER]
        # A cancel that came while we held the claim could not bar the task, and left it to us to
        # stop it. One that comes after the line above bars it itself: see `_ft_settle`.
        if self._ft_outcome is not None:
            self._ft_bar()
            wake_all(self._ft_wait_list)

    def _ft_leave(self, outcome: Outcome) -> bool:
        """End the task with its body's outcome, and tell whether that won. Safe to repeat."""
        if outcome[0] is EXCEPTIONAL:
            self.__note_failure(outcome[1])
        self._ft_fn = self._ft_args = self._ft_kwargs = self._ft_context = None
        self._ft_queued_in = self._ft_origin_loop = None
        # Whoever sees the body's outcome must also see the task stopped. A caller that has just
        # got its result may submit again, and would find its old place in the queue still taken
        # if the outcome came first.
        self._ft_races[RUNNER] = LEFT
        self._ft_outcome = self._ft_races.setdefault(OUTCOME, outcome)
        if self._ft_outcome is outcome:
            self._ft_announce()
            return True
        if outcome[0] is EXCEPTIONAL:
            # A failure that loses to a cancel has no reader, and must be logged. The first call
            # could not know that if the cancel came just after it.
            self.__note_failure(outcome[1])
        wake_all(self._ft_wait_list)  # The cancel has woken those who `get`. This is for `join`.
        return False

    @must_finish
    def _ft_settle(self, outcome: Outcome) -> bool:
        """End the task from outside its body, as a cancel does, and tell whether that won."""
        # Bar it first. If the outcome came first, a worker could still win the claim, and start
        # the body of a task that its canceller has just been told will not run.
        barred = self._ft_bar()
        self._ft_outcome = self._ft_races.setdefault(OUTCOME, outcome)
        if self._ft_outcome is not outcome:
            mark_read(outcome)
            return False
        # An adapter that fails to send a call gives its claim back. If it did so after our first
        # try, and before it could see our outcome, nobody would ever bar the task, and `join`
        # would hang. So try once more, now that the outcome is set.
        if not barred and not self._ft_bar():
            if outcome[0] is INTERRUPTED:
                self._ft_get_flag().send()
                self._ft_interrupt_is_delivered = True
            if isinstance(runner := self._ft_runner, RemoteRunner):
                runner.cancel()
        self._ft_announce()
        return True

    def _ft_get_flag(self) -> Flag:
        if self._ft_flag is None:
            # The body and an interrupter can both get here. If each kept a flag of its own making,
            # the interrupt would go to one while the body slept on the other.
            self._ft_flag = self._ft_races.setdefault(FLAG, Flag())
        return self._ft_flag

    def _ft_has_stopped(self) -> bool:
        return self._ft_outcome is not None and self._ft_races.get(RUNNER) in (LEFT, BARRED)

    def _ft_has_outcome(self, outcome: object) -> bool:
        return self._ft_outcome is outcome

    def _ft_failure(self) -> Failure | None:
        """Return how the body failed, even if a cancel has won. Reading it is left to you."""
        outcome = self._ft_outcome
        if outcome is not None and outcome[0] is EXCEPTIONAL:
            return outcome[1]  # type: ignore[no-any-return]
        return self.__late_failure

    def _ft_keep_late_failure(self) -> None:
        """Leave a failure after a cancel for `_ft_failure` to find, instead of logging it."""
        self.__keeps_late_failure = True

    def _ft_until_final(self) -> Goal:
        return Goal((self._ft_wait_list,), lambda: self._ft_outcome is not None, self.__needs)

    def _ft_until_stopped(self) -> Goal:
        return Goal((self._ft_wait_list,), self._ft_has_stopped, self.__needs)

    def _ft_wake_me(self) -> Awaitable[object] | None:
        """Return what a coroutine can await until the task is final, or `None` if it is.

        This saves `run` a second coroutine. The waiter stays in the list, so it is only for a
        caller that cancels the task if it stops waiting.
        """
        if self._ft_outcome is not None:
            return None
        mailbox = current_mailbox()
        waiter = mailbox.new_waiter()
        self._ft_wait_list[waiter] = mailbox.post
        # Look again: a task that ended before the line above has not seen this waiter.
        return mailbox.park(waiter, None) if self._ft_outcome is None else None

    def _ft_watch(self, watcher: Callable[[Any], object]) -> None:
        """Call `watcher(task)` once the task is final, and again once it has stopped.

        It may be called more often, on any thread, and must not raise. Waiters who come later
        are woken after it.
        """
        # Join and then look, as every waiter does: see `goals.py`.
        self._ft_wait_list[watcher] = self.__notify
        if self._ft_outcome is not None:
            self.__notify(watcher)

    def _ft_abandon_after_fork(self) -> None:
        """Cancel the task in a child process, where no thread will finish it.

        The parent still owns the work. So no callback runs, and the arguments are kept, since
        their finalizers could remove its files.
        """
        self._ft_races[RUNNER] = LEFT
        self._ft_outcome = self._ft_races.setdefault(OUTCOME, (CANCELLED, None))
        if (view := self._ft_races.pop(STDLIB_VIEW, None)) is not None:
            view.clear()  # A thread that is gone may hold the lock of one of its waiters.
        wake_all(self._ft_wait_list)

    # The rest is the task's own.

    def _ft_bar(self) -> bool:
        """Keep the body from ever starting, and tell whether it is not too late for that."""
        if self._ft_races.setdefault(RUNNER, BARRED) is not BARRED:
            return False
        owner = self._ft_queued_in
        if owner is not None:
            owner.withdraw(self)
        self._ft_fn = self._ft_args = self._ft_kwargs = self._ft_context = None
        self._ft_queued_in = self._ft_origin_loop = None
        return True

    def _ft_announce(self) -> None:
        """Wake the waiters, call `on_done`, then call the callbacks. Safe to repeat."""
        if self._ft_wait_list:
            for waiter, wake in copy_of(self._ft_wait_list).items():  # As `wake_all` does.
                wake(waiter)
        if type(self).on_done is not _NO_HOOK:
            mine = object()
            if self._ft_races.setdefault(ON_DONE_CALLER, mine) is mine:
                call_logged("the hook", self.on_done)
        if self._ft_callbacks:
            for key in copy_of(self._ft_callbacks):
                self._ft_call_back(key)

    def _ft_call_back(self, key: object) -> None:
        """Call one done-callback, unless another thread has popped it first."""
        assert self._ft_callbacks is not None
        # The thread that ends the task, one that adds this callback and one that removes it can all
        # be here at once. Only one can pop the entry, so it is called once or not at all.
        entry = self._ft_callbacks.pop(key, None)
        if entry is not None:
            call_logged("the done-callback", entry[1], self)

    def __notify(self, watcher: Callable[[Any], object]) -> None:
        # Read this first. If the body stopped after the watcher had looked and before we did, we
        # would take the watcher off the list without its ever having seen the stop.
        last_time = self._ft_has_stopped()
        watcher(self)
        if last_time:
            self._ft_wait_list.pop(watcher, None)

    def __note_failure(self, failure: Failure) -> None:
        """Fill in what the task knows of a failure, and log one that comes after a cancel."""
        failure.site = self._ft_site
        flag, outcome = self._ft_flag, self._ft_outcome
        if flag is not None and flag.provoked is not None:
            failure.expected = any(error is flag.provoked for error in unwrap(failure.error))
            flag.provoked = None
        if flag is not None and follows_a_cut(failure.error):
            failure.expected = True
        if self.__keeps_late_failure and not failure.expected:
            self.__late_failure = failure
        elif outcome is not None and outcome[0] >= CANCELLED:
            # It is no surprise if what the body was waiting for has been cancelled with it.
            failure.expected |= isinstance(failure.error, concurrent.futures.CancelledError)
            failure.log("a task failed after it was cancelled")

    def __needs(self) -> Iterable[object]:
        """List the threads or loops of which one must move for this task to get on."""
        runner, owner = self._ft_runner, self._ft_queued_in
        if isinstance(runner, ThreadState):
            return (runner,)
        if isinstance(runner, RemoteRunner):
            return runner.needs()
        if runner is None and owner is not None and not self.__is_queued_twice:
            return owner.starters(self)
        return (ANYONE,)


_NO_HOOK = TaskCore.on_done
