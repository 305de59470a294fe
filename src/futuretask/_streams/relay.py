"""The producer of an unpinned stream, which gives its worker back between items.

To its reader it is one task, with one context and one interrupt flag. To the executor it is a
series of short tasks, the *legs* of a relay. Between two legs there is a *baton*, and only whoever
takes that may touch the iterator. So a leg may safely race with its own rescue.
"""

from collections.abc import Callable, Iterable, Iterator
from contextvars import Context, ContextVar, copy_context
from functools import partial
from typing import Any

from .._callables import Wrapper
from .._errors import Interrupted, RejectedExecutionError
from .._hooks.interruptible import new_block
from .._lifecycle.process import exiting
from .._lifecycle.run_state import RunState, Task
from .._signals import protect
from .._task.context import add_variables
from .._task.future_task import FutureTask
from .._task.outcome import NORMAL, Outcome, outcome_of
from .._task.runners import RemoteRunner
from .._waiting.flag import Flag
from .._waiting.goals import Goal
from .._waiting.threads import this_thread
from .channel import Channel, close_if_generator


class _Baton:
    def __init__(self, goal: Goal) -> None:
        #: What the next leg waits for.
        self.goal = goal
        #: Has one entry once somebody has undertaken to send that leg.
        self.sender: dict[None, object] = {}
        self.is_free: dict[None, bool] = {None: True}

    def take(self) -> bool:
        # One pop, and no check before it. An executor can raise for a leg and still run it, and
        # then the leg and its rescue must not both enter the generator.
        return self.is_free.pop(None, False)


_AT_ONCE = Goal((), lambda: True)
_HELPER = "Stream clean-up"


class Relay(RemoteRunner):
    """Holds the claim on `task`, from before the first leg until the generator has been closed."""

    interruptible = True
    _is_abandoned = False
    #: Why the executor did not run a leg.
    _refusal: BaseException | None = None
    #: The variables of the last worker, which its initializer or lifespan has set.
    _variables: tuple[tuple[ContextVar[Any], object], ...] = ()

    def __init__(
        self,
        channel: Channel[Any],
        iterable: Iterable[Any],
        new_task: Callable[..., Task],
        start: Callable[[Task], Task],
        run_state: RunState,
    ) -> None:
        self._channel = channel
        self._iterable: Any = iterable
        self._iterator: Iterator[Any] | None = None
        self._new_task, self._start, self._run_state = new_task, start, run_state
        #: That of the first leg, and `None` until then.
        self._context: Context | None = None
        self.task: Task = FutureTask(object)
        self.task._ft_claim(self)
        #: The latest leg.
        self.leg = self._first_leg = self._new_leg(_Baton(_AT_ONCE))

    def start(self, task: Task) -> Task:
        """Submit the first leg, which waits for room or is rejected as any task is."""
        self._start(self._first_leg)
        return task

    def cancel(self) -> bool:
        self._first_leg.cancel()  # A later leg must run all the same, to close the generator.
        self._run_state.hurry(self.leg)
        return False

    def needs(self) -> Iterable[object]:
        return self.leg._ft_until_stopped().needs()

    def abandon_after_fork(self) -> None:
        # The baton stays in its lists, which keeps the generator from being finalized.
        self._is_abandoned = True
        self.task._ft_abandon_after_fork()

    def _new_leg(self, baton: _Baton) -> Task:
        leg = self._new_task(Wrapper(self._iterable, self._run_leg), (baton,), {})
        leg._ft_watch(partial(self._rescue_if_dropped, baton))  # No callback runs after a fork.
        return leg

    # On a worker

    def _run_leg(self, baton: _Baton) -> None:
        if not baton.take():
            return
        here = this_thread()
        leg = here.task
        assert leg is not None
        if self._context is None:
            self._context = copy_context()
            self.task._ft_origin_loop = leg._ft_origin_loop
            # The executor cannot terminate while this leg runs, nor from now on without us.
            self._run_state.producers[self] = None
        elif here.variables is not self._variables:
            # The last worker's connection, say, is no longer ours. What the generator set stays.
            context = self._context
            own = {key for key, value in self._variables if context.get(key) is not value}
            add_variables(context, [pair for pair in here.variables if pair[0] not in own])
        self._variables = here.variables
        legs_flag = leg._ft_get_flag()
        pass_on = partial(self._pass_interrupt_on, legs_flag)
        legs_flag.wait_list[self] = pass_on  # `shutdown_now` knows only the leg.
        pass_on(self)
        try:
            self._carry_on(is_interruptible=legs_flag.cutting is not None)
        finally:
            legs_flag.wait_list.pop(self, None)

    def _pass_interrupt_on(self, legs_flag: Flag, _relay: object) -> None:
        if legs_flag.sent:
            self._channel.flag.send_once((legs_flag, len(legs_flag.sent)))

    def _carry_on(self, *, is_interruptible: bool) -> None:
        """With the baton in hand, make items as the producer's task, and then hand it on."""
        here, context = this_thread(), self._context
        assert context is not None

        def step() -> bool:
            return context.run(self._step)

        outer, here.task = here.task, self.task
        outcome: Outcome | None = None
        try:
            # The pool's block stands at place 0, outside those that the generator is in.
            goes_on = new_block(self._channel.flag).around(step, 0) if is_interruptible else step()
            if not goes_on:
                outcome = NORMAL, None
        except BaseException as error:
            reason = self._refusal if isinstance(error, Interrupted) else None
            outcome = outcome_of(error if reason is None else reason)
        here.task = outer
        # Only now, with the context and the block left: the next leg may start at once.
        if outcome is None:
            self._hand_on()
        else:
            self._end(outcome)
        del outcome  # A failure's traceback keeps this frame.

    def _step(self) -> bool:
        """Make items until it is time to give way. Tell whether more may come."""
        channel, goes_on = self._channel, False
        if self._iterator is None:
            self._iterator = channel.open(self._iterable)
        try:
            if channel.needs_a_pause():  # It raises if we were woken by a shutdown.
                goes_on = True
            elif channel.fill(self._iterator, self._run_state.has_queued_work):
                channel.needs_a_pause()
                goes_on = True
            return goes_on
        finally:
            if not goes_on:
                close_if_generator(self._iterator)

    def _hand_on(self) -> None:
        channel = self._channel
        baton = _Baton(channel.until_pause_is_over() if channel.paused else _AT_ONCE)
        # The baton waits as a thread would: it joins the lists, and then looks. If it looked first,
        # the reader could make room in between and wake nobody, and no leg would ever come.
        for wait_list in baton.goal.wait_lists:
            wait_list[baton] = self._wake
        self._wake(baton)
        if baton.sender:  # A waker may have gone through the lists before we had joined them all.
            _leave_lists(baton)

    def _end(self, outcome: Outcome) -> None:
        self._iterable = self._iterator = self._refusal = None
        self.task._ft_leave(outcome)
        self._run_state.forget_producer(self)
        # A failure's traceback leads to this object, and must not reach the task that holds it.
        self.task = self._first_leg

    # On any thread

    def _wake(self, baton: _Baton) -> None:
        if not (baton.sender or self._is_abandoned) and baton.goal.reached():
            protect(self._send, self._give_up, baton, object())

    def _send(self, baton: _Baton, token: object) -> None:
        """Have the executor run a leg for `baton`, unless another waker is first."""
        # A read, a close and a shutdown can each find the goal reached at the same moment. One step
        # picks the sender, so that the executor gets one leg and `leg` names that one.
        if baton.sender.setdefault(None, token) is not token:
            return
        _leave_lists(baton)
        start = partial(self._start_aside, baton) if self._channel.was_dropped else self._start
        try:
            leg = self.leg = self._new_leg(baton)
            leg._ft_drop_context()
            self._run_state.continue_producer(leg, start)
            # Queue it and then look. A `cancel` sends the flag and then looks for the queued leg.
            if self._channel.flag.sent:
                self._run_state.hurry(leg)
        except Exception as error:
            self._rescue(baton, error)

    def _give_up(self, baton: _Baton, token: object) -> None:
        """Repair a `_send` that Ctrl-C has cut short, after which a leg may or may not come."""
        if baton.sender.setdefault(None, token) is token:
            _leave_lists(baton)
            self._rescue(baton, None)

    def _start_aside(self, baton: _Baton, leg: Task) -> Task:
        """Submit from another thread. A finalizer may have cut into a submit that holds a lock."""

        def start() -> None:
            try:
                self._start(leg)
            except Exception as error:
                self._rescue(baton, error)

        self._run_state.start_thread(_HELPER, start, daemon=False)
        return leg

    def _rescue_if_dropped(self, baton: _Baton, leg: Task) -> None:
        # In this order: once the leg has stopped, it can no longer take the baton.
        if not (leg._ft_has_stopped() and baton.is_free) or self._is_abandoned:
            return
        if self._context is not None:
            self._rescue(baton, None if leg.cancelled() else leg.exception())
            return
        # Nothing has begun, so there is nothing to close. This is safe to repeat after Ctrl-C.
        assert leg._ft_outcome is not None
        self._iterable = None
        self.task._ft_leave(leg._ft_outcome)

    def _rescue(self, baton: _Baton, error: BaseException | None) -> None:
        """End the producer, since the executor has refused or dropped the leg for `baton`."""
        # A shutdown cuts a stream short in the usual way. Any other reason is for the reader.
        is_shutdown = isinstance(error, RejectedExecutionError) and self._run_state.closed

        def close() -> None:
            if baton.take():
                self._refusal = None if is_shutdown or exiting.is_set() else error
                self._channel.flag.send_once(self)
                self._carry_on(is_interruptible=False)

        try:  # The generator's clean-up may block, and this may be a loop's thread.
            self._run_state.start_thread(_HELPER, close, daemon=False)
        except (RuntimeError, MemoryError):
            close()


def _leave_lists(baton: _Baton) -> None:
    for wait_list in baton.goal.wait_lists:
        wait_list.pop(baton, None)
