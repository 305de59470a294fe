"""What a thread pool holds, and how that changes when it is closed, stopped, broken or forked."""

import threading
from collections.abc import Iterable
from concurrent.futures.thread import BrokenThreadPool
from functools import partial

from .._lifecycle.run_state import RunState, Task
from .._log import logger
from .._signals import protect
from .._task.core import BARRED
from .._task.outcome import outcome_of
from .._waiting.goals import ANYONE, Goal, wake_all
from .._waiting.threads import ThreadState, this_thread
from .diagnostics import PoolStats, Reporter, Running
from .options import Options
from .queue_limit import QueueLimit
from .work_queue import WorkQueue
from .workers import Workers

BROKEN_MESSAGE = "A thread initializer failed, the thread pool is not usable anymore"


class PoolState(RunState):
    """The queue, its limit and the workers of one pool. `Pool` moves tasks through them."""

    #: What the submits and the queued tasks of a broken pool get.
    broken_error: type[RuntimeError] = BrokenThreadPool

    def __init__(self, options: Options) -> None:
        self.options = options
        self.broken_by: BaseException | None = None
        self._reporter = None if options.on_task_end is None else Reporter(options.on_task_end)
        #: Set once the queue is to be emptied, so that workers take no more from it.
        self._stopping = self._drained = self._terminated = False
        #: Stands for the latest `shutdown_now`, which is to interrupt each body once.
        self._interrupt_request: object = None
        #: Each thread counts its own, and so needs no lock.
        self._rejections: dict[int, int] = {}
        self._make_empty()
        super().__init__(at_exit="close" if options.daemon else "finish")

    def _make_empty(self) -> None:
        self.queue = WorkQueue()
        self.workers = Workers(self.options, self.queue)
        #: The tasks that their submitters are running, under `on_full="caller_runs"`.
        self._caller_runs: dict[object, Running] = {}
        self.apply_capacity()

    def apply_capacity(self) -> None:
        self.limit = None
        if self.options.queue_capacity is not None:
            self.limit = QueueLimit(self, self.options, self.workers, self._all_workers)
        self.bounded = self.limit is not None

    def has_queued(self, task: Task) -> bool:
        return id(task) in self.queue.tasks

    def withdraw(self, task: Task) -> bool:
        """Remove `task` from the queue, and tell whether it was there."""
        found = self.queue.remove(task)
        if self.limit is not None:
            if found or task._ft_runner is BARRED or not self.workers.has_taken(task):
                self.limit.release(task)  # Otherwise a worker has it, and will free its place.
        self._wake_waiters()
        return found

    def refusal(self) -> RuntimeError:
        if self.broken_by is not None:
            error = self.broken_error(BROKEN_MESSAGE)
            error.__cause__ = self.broken_by
            return error
        self._count_rejection()
        return super().refusal()

    def _count_rejection(self) -> None:
        thread = threading.get_ident()
        self._rejections.setdefault(thread, 0)
        self._rejections[thread] += 1  # With no call in it, where a signal handler could run.

    def _wake_waiters(self) -> None:
        """Wake whoever waits for a place, or for the end."""
        if self.limit is not None:
            wake_all(self.limit.wait_list)
        if self.closed:
            wake_all(self.wait_list)

    # The end of the pool

    def _break(self, error: BaseException) -> None:
        logger.critical("Exception in initializer:", exc_info=error)
        self.broken_by = error
        self.close()
        for task in filter(self.withdraw, self.queue.snapshot()):
            task._ft_settle(outcome_of(self.refusal()))

    def _close(self) -> None:
        self.closed = True
        self.workers.unpark_all()
        self._wake_waiters()

    def stop(self, *, cancel: bool, interrupt: bool) -> list[Task]:
        request = object()
        queued: list[Task] = []

        def take_back() -> list[Task]:
            self._stopping = True
            if interrupt:
                self._interrupt_request = request
            queued.extend(self.queue.snapshot())
            unstarted = [task for task in queued if self.withdraw(task) and task._ft_runner is None]
            for running in self.running() if interrupt else ():
                running.task._ft_interrupt_once(request)
            for task in unstarted if cancel else ():
                task.cancel(False)
            return unstarted

        def cancel_queued() -> None:  # The caller will never get the list.
            for task in [*queued, *self.queue.snapshot()]:
                task.cancel()
                self.withdraw(task)
            self._wake_waiters()

        return protect(take_back, cancel_queued)

    def is_terminated(self) -> bool:
        # Both are for good. A task or a worker that shows up later is about to be turned away.
        if self.closed and not self.queue.tasks:
            self._drained = True
            if not (self.workers.all or self._caller_runs):
                self._terminated = True
        return self._terminated

    def until_terminated(self) -> Goal:
        return Goal((self.wait_list,), self.is_terminated, partial(self._needs, this_thread()))

    def _needs(self, waiter: ThreadState) -> Iterable[object]:
        workers = self.workers.all.copy()
        if waiter in workers or any(each.task._ft_runner is waiter for each in self.running()):
            return (waiter,)
        return [worker for worker in workers if worker.status[1] is not None] or (ANYONE,)

    # What the deadlock check and the diagnostics read

    def starters(self, task: Task) -> Iterable[object]:
        return self._all_workers() if self.has_queued(task) else (ANYONE,)

    def _all_workers(self) -> Iterable[object]:
        workers = self.workers.all.copy()
        may_grow = len(workers) < self.options.max_workers and not self.workers.was_refused
        return (ANYONE,) if may_grow or not workers else workers

    def running(self) -> list[Running]:
        """List the tasks that have been taken and have not stopped."""
        statuses = [(worker, worker.status) for worker in self.workers.all.copy()]
        found = [Running(t, w.thread, since) for w, (_, t, since) in statuses if t is not None]
        found += self._caller_runs.copy().values()
        return [each for each in found if not each.task._ft_has_stopped()]

    def stats(self) -> PoolStats:
        workers, active, completed = self.workers.count()
        free = max(0, min(workers, self.options.max_workers) - active)
        queued = max(0, len(self.queue.tasks) - free)
        return PoolStats(workers, active, queued, completed, sum(self._rejections.copy().values()))

    def describe(self) -> str:
        stats, options = self.stats(), self.options
        return (
            f"name={options.name!r}, workers={stats.workers}/{options.max_workers}, "
            f"active={stats.active}, queued={stats.queued}, completed={stats.completed}"
        )

    def reset_in_child(self) -> None:
        running = [each.task for each in self._caller_runs.values()]
        taken = [worker.candidate for worker in self.workers.all]
        tasks = [*self.queue.snapshot(), *taken, *running]
        self._make_empty()
        for task in tasks:
            # A body that has made the fork goes on.
            if task is not None and task._ft_runner is not this_thread():
                task._ft_abandon_after_fork()
