"""The places of a bounded queue, and the lines of submitters who wait for one."""

import threading
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterable
from itertools import islice
from typing import TypeVar

from .._lifecycle.run_state import RunState, Task
from .._signals import finish, locked
from .._stdlib import copy_of, is_held_here
from .._waiting.goals import ANYONE, Goal, WaitList, wake_all
from .._waiting.loops import current_loop
from .._waiting.mailbox import current_mailbox
from .._waiting.threads import ThreadState, this_thread
from .._waiting.waits import SUSPENDING, Wait
from .options import Options
from .workers import Workers

T = TypeVar("T")


class _Ticket:
    __slots__ = ("is_called", "is_first", "line", "wait_list")

    def __init__(self, line: object) -> None:
        self.line = line
        self.is_first = False
        #: Whether it has been woken because a place is free for it.
        self.is_called = False
        self.wait_list: WaitList = {}

    def suspend(self) -> Awaitable[object]:
        """Wait to be called. This is `suspend`, cut down for a list that has only one waiter."""
        mailbox = current_mailbox()
        waiter = mailbox.new_waiter()
        self.wait_list = {waiter: mailbox.wake}
        # Look again. The collector may have closed the coroutine ahead of us just now, which made
        # us first and woke our list before this waiter was in it.
        if self.is_first:
            mailbox.post(waiter)
        return mailbox.park(waiter, None)


class QueueLimit:
    """Hands out places first come, first served. A task keeps its place until it has stopped.

    Each loop has a line of its own, and the blocked threads share one, so that a loop that stops
    holds up nobody else. Only the first of a line waits for a place; the others wait to be first.
    A waiter reserves its place and then makes an ordinary submit, so that a subclass's `submit`
    and `execute` are called once.

    The lock is for those who take places. Freeing one needs no lock, so workers never wait here.
    """

    def __init__(
        self, run_state: RunState, options: Options, workers: Workers, on_stall: Callable[[], None]
    ) -> None:
        self._on_stall = on_stall
        self._run_state = run_state
        self._options = options
        self._workers = workers
        # It makes one step of counting the free places and taking one, or two submitters could
        # both get the last. It also guards the lines: one who joined a line just as its last
        # member dropped it would stand where nobody looks, and never get a turn.
        self._lock = threading.RLock()
        #: The tasks and the tickets that hold a place.
        self._holders: dict[int, object] = {}
        self._lines: dict[object, OrderedDict[_Ticket, None]] = {}
        #: To be woken when a place may have come free.
        self.wait_list: WaitList = {}

    def has_waiters(self) -> bool:
        return bool(self._lines)

    def is_held_here(self) -> bool:
        return is_held_here(self._lock)

    @locked
    def let_in(self, task: Task, enqueue: Callable[[Task], None]) -> bool:
        """Give `task` a place and `enqueue` it, in one step. Tell whether there was a place."""
        # The task takes over the place of its ticket, which must go first. Waiters count places
        # without the lock. One that saw both would miss a free place, and nobody would wake it.
        if self._holders.pop(id(this_thread().reservation), None) is None:
            behind_others = self._options.on_full == "block" and None in self._lines
            if behind_others or self._free_places() <= 0:
                return False
        self._holders[id(task)] = task
        enqueue(task)
        return True

    def release(self, task: Task) -> None:
        self._holders.pop(id(task), None)

    def _free_places(self) -> int:
        options = self._options
        assert options.queue_capacity is not None
        if self._run_state.closed:
            return 1  # A closed pool lets everyone through, to be rejected.
        free = options.queue_capacity + options.max_workers - len(self._holders)
        if free > 0:
            return free
        # A body that has left frees its place at once, since its waiter may be submitting already.
        active = 0
        for worker in copy_of(self._workers.all):
            if (task := worker.status[1]) is not None:
                if task._ft_has_stopped():
                    self.release(task)
                else:
                    active += 1
        # After a resize, more bodies than `max_workers` may run. They take no room in the queue.
        return options.queue_capacity + max(options.max_workers, active) - len(self._holders)

    async def enter(self, wait: Wait, submit: Callable[[], T]) -> T | None:
        """Call `submit` once it has a place. Give `None` if `wait` ends before that."""
        here = this_thread()
        outer = here.reservation
        ticket = _Ticket(None if wait.blocks else current_loop())
        try:
            if wait.blocks:
                if outer is not None or here in self._workers.all:
                    # Those ahead may be waiting for this very thread: it is a worker, or a signal
                    # handler has cut into a wait of its own. It gets a line to itself.
                    ticket.line = object()
                here.reservation = ticket
            result = None
            if self._reserve_or_line_up(ticket) or await self._wait_in_line(ticket, wait):
                here.reservation = ticket
                result = submit()
            self._leave(ticket, here, outer)
            return result
        except BaseException:
            finish(self._leave, ticket, here, outer)
            raise

    async def _wait_in_line(self, ticket: _Ticket, wait: Wait) -> bool:
        """Wait until `ticket` has reserved a place. Give `False` if `wait` ends before that."""
        while True:
            if self._workers.stalled:
                self._on_stall()
            if not ticket.is_first and wait is SUSPENDING:
                await ticket.suspend()
            # `unless` wins a tie: the task that freed the place may make this one needless.
            elif not await wait.until(self._until_turn(ticket)) or wait.has_given_way():
                return False
            if self._reserve_or_line_up(ticket):
                return True

    def _until_turn(self, ticket: _Ticket) -> Goal:
        if ticket.is_first:
            return Goal((self.wait_list,), lambda: self._free_places() > 0, self._needs)
        return Goal((ticket.wait_list,), lambda: ticket.is_first, self._needs)

    @locked
    def _reserve_or_line_up(self, ticket: _Ticket) -> bool:
        line = self._lines.get(ticket.line)
        if not line:
            ticket.is_first = True
        if ticket.is_first and self._free_places() > 0:
            self._holders[id(ticket)] = ticket
            return True
        if line is None:
            line = self._lines.setdefault(ticket.line, OrderedDict())
        line[ticket] = None
        return False

    def _leave(self, ticket: _Ticket, here: ThreadState, outer: object) -> None:
        self._holders.pop(id(ticket), None)
        # The place is free again, or else a task has it now, which the deadlock check must learn.
        if self.wait_list:
            wake_all(self.wait_list)
        if ticket.line in self._lines:
            for other in self._step_out(ticket):
                wake_all(other.wait_list)
        if here.reservation is ticket:  # Last, so that a signal handler never queues behind it.
            here.reservation = outer

    @locked
    def _step_out(self, ticket: _Ticket) -> list[_Ticket]:
        """Take `ticket` out of its line, and list those to wake."""
        line = self._lines.get(ticket.line)
        if line is not None:
            line.pop(ticket, None)
        if not line:
            self._lines.pop(ticket.line, None)
            return []
        first = next(iter(line))
        first.is_first = True
        if first.is_called:
            return [first]
        # A loop runs the woken in order, so each finds itself first, and all get in in one turn.
        called = list(islice(line, max(1, self._free_places())))
        for other in called:
            other.is_called = True
        return called

    def _needs(self) -> Iterable[object]:
        # A free or reserved place is in the hands of some other submitter.
        reserved = any(type(holder) is _Ticket for holder in copy_of(self._holders).values())
        if reserved or self._free_places() > 0:
            return (ANYONE,)
        return self._workers.who_could_take_a_task()
