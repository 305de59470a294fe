"""The threads of a pool: which are idle, and when one is started or retires.

Two rules keep a queued task from waiting in vain:

- If tasks are queued and workers are idle, the most recently idle one has been unparked. A worker
  that wakes to several tasks unparks the next, so a burst of short tasks wakes few threads.
- If more tasks are queued than workers are idle or starting, the pool is at its full size, or
  could not get a thread.

Whoever may have broken one of them, by queueing a task or by retiring, restores it.
"""

import threading
from collections.abc import Callable
from functools import partial

from .._lifecycle.run_state import Task
from .._signals import locked
from .._stdlib import is_held_here
from .._waiting.starting import new_thread
from .._waiting.threads import this_thread, unpark
from .options import Options
from .work_queue import WorkQueue
from .worker import Status, Worker


class Workers:
    """The lock makes the counts exact as workers come and go. No task passes through it.

    The main thread does not take it either, so a signal handler can wait for those who do.
    """

    def __init__(self, options: Options, queue: WorkQueue) -> None:
        self._options = options
        self._queue = queue
        self._lock = threading.RLock()
        #: Every worker, until its last step. Dicts serve as sets whose copy is thread-safe.
        self.all: dict[Worker, None] = {}
        #: Those that have not decided to retire.
        self.serving: dict[Worker, None] = {}
        self.starting: dict[Worker, None] = {}
        #: The most recently idle is first. Only a worker itself joins or leaves this.
        self.idle: list[Worker] = []
        #: Whether the last attempt to start a thread failed.
        self.was_refused = False
        self._numbers_used = 0
        #: The workers, and how many tasks the earlier ones took: one value, so one moment.
        self._census: tuple[tuple[Worker, ...], int] = (), 0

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

    def shortage(self) -> int:
        """Count the workers that should be started."""
        # In this order, a worker that is changing over is missed rather than counted twice.
        waiting = len(self._queue.tasks) - len(self.idle) - len(self.starting)
        return min(waiting, self._options.max_workers - len(self.all))

    def add(self, work: Callable[[Worker], None]) -> Worker | None:
        """Count in a worker if one is needed. The caller starts its thread, or removes it."""
        worker = Worker(self._options.name)
        if (number := locked(self._lock, self._add, worker)) is None:
            return None
        name = f"{self._options.name}_{number}"
        worker.thread = new_thread(name, partial(work, worker), daemon=self._options.daemon)
        return worker

    def _add(self, worker: Worker) -> int | None:
        if self.shortage() <= 0:
            return None
        self.starting[worker] = self.serving[worker] = self.all[worker] = None
        self._census = tuple(self.all), self._census[1]
        self._numbers_used += 1
        return self._numbers_used - 1

    def retire_above(self, count: int, worker: Worker) -> bool:
        """Have `worker` stop serving if more than `count` do, and tell whether it is to."""

        def retire() -> bool:
            return len(self.serving) > count and self.serving.pop(worker, None) is None

        return locked(self._lock, retire)

    def remove(self, worker: Worker) -> None:
        def remove() -> None:
            self.starting.pop(worker, None)
            self.serving.pop(worker, None)
            if self.all.pop(worker, True) is None:
                self._census = tuple(self.all), self._census[1] + worker.status[0]

        locked(self._lock, remove)

    def has_taken(self, task: Task) -> bool:
        """Tell whether a worker is running `task`, or is about to."""
        return any(worker.candidate is task for worker in self.all.copy())

    def depends_on_this_thread(self) -> bool:
        """Tell whether a finalizer has cut into the start or the end of a worker on this thread."""
        here = this_thread()
        return is_held_here(self._lock) or any(each.starter is here for each in self.all.copy())

    def current_tasks(self) -> list[Task]:
        """List the tasks that workers have taken and not put down, stopped ones included."""
        return [task for worker in self.all.copy() if (task := worker.status[1]) is not None]

    def count(self) -> tuple[int, int, int]:
        """Count the workers, the bodies that they are running, and those that have left."""
        workers, taken = self._census
        statuses = [Status(*worker.status) for worker in workers]
        # A worker whose body has left counts as free, since its waiter may be submitting already.
        active = sum(each.task is not None and not each.task._ft_has_stopped() for each in statuses)
        return len(statuses), active, taken + sum(each.taken for each in statuses) - active
