"""The workers and the queue of a thread pool.

One lock guards all of it. No thread is started and no user code is run under it. Two rules hold
whenever it is free:

- If tasks are queued and workers are idle, one of those has been rung. A worker that takes a
  task and sees more rings the next, so a burst of short tasks wakes few threads.
- If more tasks are queued than workers are idle or starting, the pool is at its full size, or
  could not get a thread.
"""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures.thread import BrokenThreadPool
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial

from .._errors import RejectedExecutionError
from .._log import logger
from .._task.outcome import describe, outcome_of
from .._waiting.threads import ThreadState, local, new_bell, release_after_ctrl_c, ring
from .._waiting.watchers import ANYONE, Goal, wake_all
from .backlog import Backlog
from .options import Options
from .room import Room
from .roster import Roster, Task, cancel_all, report_broken_run, run_task

_STEP_ASIDE = 0.0001


@dataclass(frozen=True, slots=True)
class PoolStats:
    """One moment in the life of a `ThreadPoolExecutor`."""

    workers: int
    """Threads that are starting, idle or busy."""
    active: int
    """Bodies that workers are running, those of cancelled tasks too."""
    queued: int
    """Tasks that must wait for a worker."""
    completed: int
    """Bodies that have left a worker, in whatever way."""
    rejected: int
    """Submits that raised `RejectedExecutionError`."""


class Worker(ThreadState):
    __slots__ = ("bell", "current", "roll", "sponsor")

    def __init__(self, pool_name: str) -> None:
        super().__init__(pool_name)
        self.bell = new_bell()
        self.current: Task | None = None
        #: The list of idle or of starting workers, while it is on one.
        self.roll: list[Worker] | None = None
        #: The thread that is to start it, until it has arrived.
        self.sponsor: ThreadState | None = local.here


class Crew(Roster):
    def __init__(self, options: Options) -> None:
        self.options = options
        self._broken_by: BaseException | None = None
        self._interrupting = False
        self._hired = self._taken = self._rejected = 0
        self._clear()
        super().__init__(closes_at_exit=True, delays_exit=not options.daemon)
        self._open_room()

    def _clear(self) -> None:
        self._backlog = Backlog()
        self._workers: set[Worker] = set()
        self._starting: list[Worker] = []
        self._idle: list[Worker] = []  # The most recently idle is last.
        self._guests: dict[object, Task] = {}  # Tasks that their callers run.

    def _open_room(self) -> None:
        if self.options.queue_capacity is not None:
            self.room = Room(self.lock, self._has_places, self.starters)

    # The submitter's side

    def admit(self, task: Task) -> bool:
        """Queue `task` and see that a worker comes. Give `False` if the queue is full."""
        try:
            with self.lock:
                if self.closed:
                    raise self.refusal()
                room = self.room
                if room and not room.let_in(behind_blocked_threads=self.options.on_full == "block"):
                    return False
                if task._home is not None and isinstance(task._home, Crew):
                    task._has_two_homes = True
                task._home = self
                self._backlog.append(task)
                # A cancel may have come too early to find it, or a signal handler may have
                # closed the pool since the check above.
                late = self.closed or task._runner is not None
                if self._idle and self._idle[-1].bell.locked():
                    ring(self._idle[-1].bell)
                recruit = self._recruit() if len(self._workers) < self.options.max_workers else None
            if recruit is not None:
                self._launch(recruit, task)
            if late and self.withdraw(task) and self.closed:
                raise self.refusal()
            return True
        except (RejectedExecutionError, BrokenThreadPool):
            raise
        except BaseException as error:
            # Ctrl-C: the caller will not get the task, and others may rely on what we had begun.
            release_after_ctrl_c(self.lock, error)
            self.withdraw(task)
            self._restaff()
            raise

    def run_as_guest(self, task: Task) -> None:
        """Run `task` on this thread, as work that shutdown knows of."""
        token = object()
        try:
            self._guests[token] = task
            if self.closed:
                raise self.refusal()
            run_task(task)
            self._see_off(token)
        except BaseException:  # Unlike `finally`, this survives Ctrl-C in the line above.
            self._see_off(token)
            raise

    def _see_off(self, guest: object) -> None:
        self._guests.pop(guest, None)
        self._signal()

    def withdraw(self, task: Task) -> bool:
        """Remove `task` from the queue, and tell whether it was there."""
        try:
            with self.lock:
                found = self._backlog.remove(task)
                if found:
                    task._home = None
        except BaseException as error:
            release_after_ctrl_c(self.lock, error)
            raise
        self._signal()
        return found

    def refusal(self) -> RuntimeError:
        if self._broken_by is not None:
            error = BrokenThreadPool(
                "A thread initializer failed, the thread pool is not usable anymore"
            )
            error.__cause__ = self._broken_by
            return error
        self.count_rejection()
        return super().refusal()

    def count_rejection(self) -> None:
        with self.lock:
            self._rejected += 1

    def _signal(self) -> None:
        """Wake whoever waits for a place, or for the end."""
        if self.room is not None and self.room.lines:
            self.room.wake()
        if self._watchers:
            wake_all(self._watchers)

    # Hiring

    def _recruit(self) -> Worker | None:
        """Count a new worker in if one is needed. The caller holds the lock, and launches it."""
        spare = len(self._idle) + len(self._starting)
        if len(self._backlog) <= spare or len(self._workers) >= self.options.max_workers:
            return None
        worker = Worker(self.options.name)
        worker.roll = self._starting
        self._starting.append(worker)
        self._workers.add(worker)
        return worker

    def _launch(self, worker: Worker, own: Task | None) -> bool:
        """Start the thread. If that fails and there is no worker at all, end the queued tasks."""
        with self.lock:
            number, self._hired = self._hired, self._hired + 1
        try:
            self.start_thread(f"{self.options.name}_{number}", partial(self._work, worker))
        except (RuntimeError, MemoryError) as cause:
            with self.lock:
                if worker.sponsor is not None:
                    self._strike_off(worker)
                orphans = [] if self._workers else self._backlog.drain([])
            for task in orphans:
                task._home = None
                if task is not own:
                    task._settle(outcome_of(no_thread(cause)))
            self._signal()
            if any(task is own for task in orphans):
                self.count_rejection()
                raise no_thread(cause) from cause
            return False
        return True

    def _strike_off(self, worker: Worker) -> None:
        self._workers.discard(worker)
        if worker.roll is not None and worker in worker.roll:
            worker.roll.remove(worker)
        worker.roll = None

    def _restaff(self) -> None:
        """Restore the two rules, and replace the recruits that this thread has failed to launch."""
        with self.lock:
            for worker in list(filter(lambda w: w.sponsor is local.here, self._starting)):
                self._strike_off(worker)  # If its thread has started after all, it leaves again.
            if self._idle and self._backlog:
                ring(self._idle[-1].bell)
        while True:
            with self.lock:
                recruit = self._recruit()
            if recruit is None or not self._launch(recruit, None):
                break
        self._signal()

    # The worker's side

    def _work(self, worker: Worker) -> None:
        local.here = worker
        with self.lock:
            if worker not in self._workers:
                return
            worker.sponsor = None
        try:
            if self._initialize(worker):
                self._serve(worker)
        finally:
            with self.lock:
                self._strike_off(worker)
            self._restaff()  # A finalizer on this thread may have submitted as it retired.

    def _initialize(self, worker: Worker) -> bool:
        if self.options.initialize is None:
            return True
        try:
            self.options.initialize()
        except BaseException as error:
            logger.critical("Exception in initializer:", exc_info=True)
            with self.lock:
                self._broken_by = error
                self.closed = True
                orphans = self._backlog.drain([])
            self.close()
            for task in orphans:
                task._settle(outcome_of(self.refusal()))
            return False
        worker.presets = tuple(copy_context().items())
        return True

    def _serve(self, worker: Worker) -> None:
        lock, backlog, idle, room = self.lock, self._backlog, self._idle, self.room
        expired = False
        while backlog is self._backlog:  # It is not in the child of a fork that a body made.
            # This takes half the time of `with`, and no Ctrl-C comes to a worker.
            if not lock.acquire(False):
                # A thread that waits for the lock gets it before the GIL, and so blocks the one
                # that has the GIL. The two then swap for every task, unless one steps aside.
                worker.bell.acquire(True, _STEP_ASIDE)
                lock.acquire()
            try:
                if (roll := worker.roll) is not None:
                    worker.roll = None
                    if roll[-1] is worker:
                        roll.pop()
                    else:
                        roll.remove(worker)
                task = worker.current = backlog.take()
                if task is not None:
                    self._taken += 1
                    if idle and idle[-1].bell.locked() and backlog:
                        ring(idle[-1].bell)
                else:
                    surplus = len(self._workers) > self.options.min_workers
                    if self.closed or (expired and surplus):
                        # In the same section as the empty take, so that a submit finds either a
                        # worker that will look again, or space to hire one.
                        self._workers.discard(worker)
                        return
                    worker.roll = idle
                    idle.append(worker)
                    if self.closed or backlog:  # A finalizer on this thread has just done that.
                        continue
            finally:
                lock.release()
            if task is None:
                keep_alive = self.options.keep_alive if surplus else None
                expired = not worker.bell.acquire(True, -1 if keep_alive is None else keep_alive)
                continue
            expired = False
            if self._interrupting:  # A finalizer's shutdown_now may have missed `current`.
                _interrupt_once(task)
            try:
                task.run()
            except BaseException as error:
                report_broken_run(task, error)
            task = worker.current = None
            if room is not None and room.lines:
                room.wake()

    # Lifecycle and figures

    def close(self) -> None:
        with self.lock:
            self.closed = True
            for worker in self._idle.copy():
                ring(worker.bell)
        self._signal()

    def stop(self, *, cancel: bool, interrupt: bool) -> list[Task]:
        unstarted: list[Task] = []
        try:
            with self.lock:
                self._backlog.drain(unstarted)
                self._interrupting = self._interrupting or interrupt
                running = [*self._bodies(), *self._guests.copy().values()] if interrupt else []
            for task in running:
                task._get_flag().send()  # Not interrupt(): the body may be about to start.
            unstarted = list(filter(lambda task: task._runner is None, unstarted))
            for task in unstarted:
                task._home = None
            self._signal()
            if cancel:
                cancel_all(unstarted, False)
            return unstarted
        except BaseException as error:  # Ctrl-C: the caller will never get the list.
            release_after_ctrl_c(self.lock, error)
            cancel_all(unstarted, False)
            self._signal()
            raise

    def prepare_to_block(self) -> None:
        super().prepare_to_block()
        if self._starting:  # A signal handler may have cut into this thread's own submit.
            self._restaff()

    def is_terminated(self) -> bool:
        with self.lock:
            return self.closed and not (self._workers or self._backlog or self._guests)

    def until_terminated(self) -> Goal:
        return Goal((self._watchers,), self.is_terminated, partial(self._needs, local.here))

    def _needs(self, waiter: ThreadState) -> Iterable[object]:
        with self.lock:
            guests = self._guests.copy().values()
            if waiter in self._workers or any(task._runner is waiter for task in guests):
                return (waiter,)
            return list(filter(lambda worker: worker.current, self._workers.copy())) or (ANYONE,)

    def starters(self) -> Iterable[object]:
        with self.lock:
            return self._workers.copy() or (ANYONE,)

    def _bodies(self) -> list[Task]:
        # A worker whose body has left counts as free, since its waiter may be submitting already.
        tasks = [worker.current for worker in self._workers.copy()]
        return [task for task in tasks if task is not None and not task._has_stopped()]

    def _has_places(self, wanted: int) -> bool:
        assert self.options.queue_capacity is not None
        spare = self.options.queue_capacity + self.options.max_workers - len(self._backlog) - wanted
        # A closed pool lets everyone through, to be rejected.
        if self.closed or len(self._workers) - len(self._idle) <= spare:
            return True
        return len(self._bodies()) <= spare

    def stats(self) -> PoolStats:
        with self.lock:
            workers, active = len(self._workers), len(self._bodies())
            queued = max(0, len(self._backlog) - (workers - active))
            return PoolStats(workers, active, queued, self._taken - active, self._rejected)

    def reset_in_child(self) -> None:
        tasks = [*self._backlog.drain([]), *self._bodies(), *self._guests.values()]
        self._clear()
        self._open_room()
        for task in tasks:
            if task._runner is not local.here:  # That body made the fork, and goes on.
                task._abandon_after_fork()


def _interrupt_once(task: Task) -> None:
    if not task._get_flag().is_set():
        task._get_flag().send()


def no_thread(cause: BaseException) -> RejectedExecutionError:
    """Make the error for a task that no thread could be started for."""
    error = RejectedExecutionError(
        f"cannot start a thread for the task ({describe(cause)}). Try again later, or use "
        "fewer threads."
    )
    error.__cause__ = cause
    return error
