"""The threads of a pool: which are idle, and when one is started or retires.

Two rules keep a queued task from waiting in vain:

- If tasks are queued and workers are idle, the most recently idle one has been unparked. A worker
  that wakes to several tasks unparks the next, so a burst of short tasks wakes few threads.
- If more tasks are queued than workers are idle or starting, the pool is at its full size, or
  could not get a thread, or a new thread is on its way. That one at most doubles the pool when it
  arrives, so a few short tasks start few threads, and many long ones soon get them all.

Whoever may have broken one of them, by queueing a task or by retiring, restores it.
"""

import sys
import threading
from collections.abc import Callable, Iterable
from functools import partial

from .._lifecycle.process import WeakBag
from .._lifecycle.run_state import RunState, Task
from .._signals import locked
from .._stdlib import copy_of, is_held_here, lock_of_thread_start
from .._waiting.goals import ANYONE
from .._waiting.starting import new_thread, start_thread
from .._waiting.threads import set_this_thread, this_thread, unpark
from .options import Options
from .work_queue import WorkQueue
from .worker import Status, Worker

# These versions refuse new threads as soon as the main thread has ended, so a worker that arrives
# just then could not start the others.
_CAN_START_AT_EXIT = not (3, 12) <= sys.version_info < (3, 12, 3)


class Workers:
    """The lock makes the counts exact as workers come and go. No task passes through it."""

    def __init__(self, options: Options, queue: WorkQueue) -> None:
        self._options = options
        self._queue = queue
        self._lock = threading.RLock()
        #: Every worker, until its last step. Dicts serve as sets whose copy is thread-safe.
        self.all: dict[Worker, None] = {}
        #: Those that have not decided to retire.
        self.serving: dict[Worker, None] = {}
        #: Those that have not begun to serve, and of them, those whose thread has not run yet.
        self.starting: dict[Worker, None] = {}
        self.on_their_way: dict[Worker, None] = {}
        #: The most recently idle is first. Only a worker itself joins or leaves this.
        self.idle: list[Worker] = []
        #: Those that a pinned producer has held for long, with the name of its stream.
        self.stalled: dict[object, str] = {}
        #: Whether the last attempt to start a thread failed.
        self.was_refused = False
        self._numbers_used = 0
        #: The workers, and how many tasks the earlier ones took: one value, so one moment.
        self._census: tuple[tuple[Worker, ...], int] = (), 0

    # Parking

    def wait_for_work(self, worker: Worker, pool: RunState) -> bool:
        """Park until there may be something to do. Give `False` if the worker is to retire."""
        options, queue = self._options, self._queue
        self.idle.insert(0, worker)
        serving, in_time = len(self.serving), True
        # Look again. A task, a close or a resize that came after the worker last looked, and before
        # the line above, found it in no list and did not unpark it.
        if not (pool.closed or queue.may_have_next() or serving > options.max_workers):
            keep_alive = options.keep_alive if serving > options.min_workers else None
            in_time = worker.parker.acquire(True, -1 if keep_alive is None else keep_alive)
            set_this_thread(worker)  # gevent may have replaced the thread-local meanwhile.
        self.idle.remove(worker)
        # Until that line, every submitter unparked this one worker, which takes only one task. The
        # others would wait behind it, though more workers are idle. So pass the call on.
        if len(queue.tasks) > 1:
            self.unpark_one()
        if in_time or queue.may_have_next():
            return True
        return not self.retire_above(options.min_workers, worker)

    def unpark_one(self) -> None:
        # If that worker is just leaving the list, it will look at the queue and pass the call on.
        try:
            parker = self.idle[0].parker
            if parker.locked():  # As `unpark` does, without the call.
                parker.release()
        except (IndexError, RuntimeError):
            pass  # Another thread was quicker.

    def unpark_all(self) -> None:
        for worker in self.idle.copy():
            unpark(worker.parker)

    # Starting and retiring

    def unserved(self) -> int:
        """Count the queued tasks for which no worker is idle or on its way."""
        # A worker leaves `starting` before it joins `idle`, and we read them the other way round.
        # So one that changes over meanwhile is missed, which at worst starts a spare thread. If it
        # were counted twice, a task would wait for a worker that does not exist.
        return len(self._queue.tasks) - len(self.idle) - len(self.starting)

    def needs_another(self) -> bool:
        """Tell whether a task lacks a worker, and no thread is on its way that will see to it."""
        if self.on_their_way and _CAN_START_AT_EXIT:
            for worker in copy_of(self.on_their_way):
                # One that this thread is still starting has to wait for us: we are a signal
                # handler or a finalizer.
                if worker.starter is not this_thread():
                    return False
        return self.unserved() > 0

    def shortage(self) -> int:
        """Count the workers that should be started."""
        return min(self.unserved(), self._options.max_workers - len(self.all))

    def add(self, work: Callable[[Worker], None]) -> Worker | None:
        """Count in a worker if one is needed. The caller is to `start` it, or to `remove` it."""
        worker = Worker(self._options.name)
        if (number := self._count_in(worker)) is None:
            return None
        name = f"{self._options.name}_{number}"
        worker.thread = new_thread(name, partial(worker.live, work), daemon=self._options.daemon)
        return worker

    @locked
    def _count_in(self, worker: Worker) -> int | None:
        # Count again under the lock. Two submitters can both have seen room for one more worker,
        # and would otherwise start one each.
        if self.shortage() <= 0:
            return None
        self.starting[worker] = self.serving[worker] = self.all[worker] = None
        self.on_their_way[worker] = None
        self._census = tuple(self.all), self._census[1]
        self._numbers_used += 1
        return self._numbers_used - 1

    def start(self, worker: Worker, threads: WeakBag[threading.Thread]) -> BaseException | None:
        """Start the thread of `worker`. If the system refuses, remove it and return the reason."""
        try:
            threads.add(worker.thread)
            start_thread(worker.thread)
        except (RuntimeError, MemoryError) as cause:
            is_refusal = isinstance(cause, MemoryError) or "thread" in str(cause)
            if not (is_refusal and worker.call_off()):
                raise  # It is a signal handler's.
            self.was_refused = True
            self.remove(worker)
            return cause
        self.was_refused = False
        worker.starter = None
        return None

    def give_up_own_starts(self) -> None:
        """Remove the workers that this thread had begun to start when a signal handler cut in.

        Their threads may never come, and while they are counted, no others are started for them.
        """
        for worker in copy_of(self.starting) if self.starting else ():
            if worker.starter is this_thread() and worker.call_off():
                self.remove(worker)

    @locked
    def retire_above(self, count: int, worker: Worker) -> bool:
        """Have `worker` stop serving if more than `count` do, and tell whether it is to."""
        # The lock makes this one step. Without it, two workers could each count the other and both
        # retire, which would leave fewer than `count`.
        return len(self.serving) > count and self.serving.pop(worker, None) is None

    @locked
    def remove(self, worker: Worker) -> None:
        """Count `worker` out. Safe to repeat."""
        self.serving.pop(worker, None)
        self.on_their_way.pop(worker, None)
        if self.all.pop(worker, True) is None:
            self._census = tuple(self.all), self._census[1] + worker.status[0]
        self.starting.pop(worker, None)  # Last, so that a repair still finds it there.

    # What others ask

    def who_could_take_a_task(self) -> Iterable[object]:
        """List the workers for the deadlock check, or `ANYONE` if another could be started."""
        workers = copy_of(self.all)
        # A submitter may have queued a task and not yet started its worker. So while the pool can
        # grow, a wait is not hopeless even if every worker that we see is stuck.
        may_grow = len(workers) < self._options.max_workers and not self.was_refused
        return (ANYONE,) if may_grow or not workers else workers

    def has_taken(self, task: Task) -> bool:
        """Tell whether a worker is running `task`, or is about to."""
        return any(worker.candidate is task for worker in copy_of(self.all))

    def depends_on_this_thread(self) -> bool:
        """Tell whether a handler or finalizer has cut in under a lock that workers need."""
        return is_held_here(self._lock) or is_held_here(lock_of_thread_start())

    def count(self) -> tuple[int, int, int]:
        """Count the workers, the bodies that they are running, and those that have left."""
        workers, taken = self._census
        statuses = [Status(*worker.status) for worker in workers]
        # A worker whose body has left counts as free, since its waiter may be submitting already.
        active = sum(each.task is not None and not each.task._ft_has_stopped() for each in statuses)
        return len(statuses), active, taken + sum(each.taken for each in statuses) - active
