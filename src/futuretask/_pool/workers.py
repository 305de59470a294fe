"""The threads of a pool: which are idle, and when one is started or retires.

Two rules keep a queued task from waiting in vain:

- If tasks are queued and workers are idle, the most recently idle one has been unparked. A worker
  that takes a task and sees more unparks the next, so a burst of short tasks wakes few threads.
- If more tasks are queued than workers are idle or starting, the pool is at its full size, or
  could not get a thread.

Whoever may have broken one of them, by queueing a task or by retiring, restores it.
"""

import threading
from collections.abc import Callable
from functools import partial

from .._service.run_state import Task, new_thread
from .._signals import locked
from .._waiting.threads import unpark
from .options import Options
from .work_queue import WorkQueue
from .worker import Status, Worker


class Workers:
    """The lock makes the counts exact as workers come and go. No task passes through it."""

    def __init__(self, options: Options, queue: WorkQueue) -> None:
        self._options = options
        self._queue = queue
        self.lock = threading.RLock()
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
        self._taken_by_retired = 0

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
        if (number := locked(self.lock, self._add, worker)) is None:
            return None
        name = f"{self._options.name}_{number}"
        worker.thread = new_thread(name, partial(work, worker), daemon=self._options.daemon)
        return worker

    def _add(self, worker: Worker) -> int | None:
        if self.shortage() <= 0:
            return None
        self.starting[worker] = self.serving[worker] = self.all[worker] = None
        self._numbers_used += 1
        return self._numbers_used - 1

    def retire_above(self, count: int, worker: Worker) -> bool:
        """Have `worker` stop serving if more than `count` do, and tell whether it is to."""

        def retire() -> bool:
            return len(self.serving) > count and self.serving.pop(worker, None) is None

        return locked(self.lock, retire)

    def remove(self, worker: Worker) -> None:
        def remove() -> None:
            self.starting.pop(worker, None)
            self.serving.pop(worker, None)
            if self.all.pop(worker, True) is None:
                self._taken_by_retired += worker.status[0]

        locked(self.lock, remove)

    def current_tasks(self) -> list[Task]:
        """List the tasks that workers have taken and not put down, stopped ones included."""
        return [task for worker in self.all.copy() if (task := worker.status[1]) is not None]

    def count(self) -> tuple[int, int, int]:
        """Count the workers, the bodies that they are running, and those that have left."""

        def read() -> tuple[list[Status], int]:
            return [Status(*worker.status) for worker in self.all.copy()], self._taken_by_retired

        statuses, taken = locked(self.lock, read)
        # A worker whose body has left counts as free, since its waiter may be submitting already.
        active = sum(each.task is not None and not each.task._has_stopped() for each in statuses)
        return len(statuses), active, taken + sum(each.taken for each in statuses) - active
