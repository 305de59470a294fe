"""The way of a task through a thread pool: `admit` queues it, and `_serve` runs it.

A pool takes no lock for a task. Each side first makes its change, and then looks at the other's.
A submitter queues its task and then looks whether the pool has closed, while a shutdown closes the
pool and then looks at the queue. Whatever the order, at least one of the two sees the other.

`Workers` has the other half: which threads there are, and when they start, park and retire.
"""

import threading
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures.thread import BrokenThreadPool
from contextvars import Context
from functools import partial
from time import monotonic
from typing import Any

from .._callables import name_of
from .._errors import QueueFullError, RejectedExecutionError
from .._hooks.interruptible import new_block
from .._lifecycle.run_state import (
    RunState,
    Task,
    cannot_end_here,
    no_thread,
    report_broken_run,
    run_task,
)
from .._log import logger
from .._signals import finish, must_finish, protect, with_cleanup
from .._stdlib import copy_of
from .._task.future_task import FutureTask
from .._task.outcome import outcome_of
from .._task.races import BARRED
from .._waiting import deadlock
from .._waiting.goals import ANYONE, Goal, wake_all
from .._waiting.loops import current_loop
from .._waiting.starting import wait_until_running
from .._waiting.threads import ThreadState, this_thread
from .._waiting.waits import BLOCKING, Wait, drive
from .diagnostics import PoolStats, Reporter, Running, warn_of_starvation
from .options import Options
from .queue_limit import QueueLimit
from .work_queue import WorkQueue
from .worker import Worker
from .workers import Workers

BROKEN_MESSAGE = "A thread initializer failed, the thread pool is not usable anymore"


class Pool(RunState):
    """The run state of a `ThreadPoolExecutor`: its tasks, from their submit until they stop."""

    #: What the submits and the queued tasks of a broken pool get.
    broken_error: type[RuntimeError] = BrokenThreadPool

    def __init__(self, options: Options) -> None:
        self.options = options
        self.broken_by: BaseException | None = None
        self._reporter = None if options.on_task_end is None else Reporter(options.on_task_end)
        #: Set once the queue is to be emptied, so that workers take no more from it.
        self._stopping = False
        self._drained = self._terminated = False
        #: Stands for the latest `shutdown_now`, which is to interrupt each body once.
        self._interrupt_request: object = None
        #: Each thread counts its own, and so needs no lock.
        self._rejections: dict[int, int] = {}
        self._unwarned = {None: True}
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
            self.limit = QueueLimit(self, self.options, self.workers, self._warn_if_starved)
        self.bounded = self.limit is not None

    # From the submitter to a worker

    def admit(self, task: Task) -> None:
        """Queue `task` and see that a worker comes, or raise and leave it as it was."""
        if self.closed:
            raise self.refusal()
        try:
            if self._reporter is not None:
                self._reporter.watch(task)
            if self.limit is None:
                task._ft_assign(self)
                self.queue.put(task)
            elif not self.limit.let_in(task, self._enqueue):
                self._overflow(task)
                return
            # Look again. After a close since our first look, the workers may have found the queue
            # empty and gone, and nobody would run the task. After a cancel that did not find it in
            # the queue yet, it would keep its place. If a worker has taken it already, all is well.
            if self.closed or not task._ft_can_start():
                if self.withdraw(task) and self.closed:
                    raise self.refusal()
            workers = self.workers
            if workers.idle:
                workers.unpark_one()
            elif workers.stalled:
                self._warn_if_starved()
            if len(workers.all) < self.options.max_workers and workers.needs_another():
                self._start_worker(task)
        except BaseException as error:
            finish(self._undo_admit, task, isinstance(error, RejectedExecutionError))
            raise

    def _serve(self, worker: Worker) -> None:
        queue, workers, options = self.queue, self.workers, self.options
        taken = 0
        while queue is self.queue:  # It is not in the child of a fork that a body made.
            if len(workers.serving) > options.max_workers:  # After a resize.
                if workers.retire_above(options.max_workers, worker):
                    return
            # Read this first. A task is accepted only if it was in the queue before the close. If
            # we found the queue empty and then the pool closed, one could have come in between.
            closed = self.closed
            task = None if closed and self._stopping else queue.take(worker)
            if task is None:
                if closed or not workers.wait_for_work(worker, self):
                    return
                continue
            taken += 1
            worker.status = taken, task, monotonic()  # For `stop`, `stats` and `running_tasks`.
            # `stop` makes its request and then lists the running tasks. If it did so just before
            # the line above, it found this one neither queued nor running, and the body would never
            # be interrupted. So we look for the request now. If both send, it counts once.
            if self._interrupt_request is not None:
                task._ft_get_flag().send_once(self._interrupt_request)
            if self._reporter is not None:
                self._reporter.note_start(task)
            try:
                if options.interruptible:
                    new_block(task._ft_get_flag()).around(task.run)
                else:
                    task.run()
            except BaseException as error:
                report_broken_run(task, error)
            finally:
                if self.limit is not None:
                    # Free the place and then wake. A submitter that was woken first would find
                    # the queue still full, and park again with no second wake-up to come.
                    self.limit.release(task)
                    if self.limit.wait_list:
                        wake_all(self.limit.wait_list)
            worker.status = taken, None, 0.0
            task = worker.candidate = None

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

    def _wake_waiters(self) -> None:
        """Wake whoever waits for a place, or for the end."""
        if self.limit is not None:
            wake_all(self.limit.wait_list)
        if self.closed:
            wake_all(self.wait_list)

    # A full queue, and a submit that fails

    def _enqueue(self, task: Task) -> None:
        task._ft_assign(self)
        self.queue.put(task)

    def submit_in_turn(
        self, wait: Wait, submit: Callable[[], Task]
    ) -> Coroutine[Any, Any, Task | None]:
        if self.limit is None:
            return super().submit_in_turn(wait, submit)
        return self.limit.enter(wait, submit)

    def _overflow(self, task: Task) -> None:
        assert self.limit is not None
        options = self.options
        if current_loop() is not None and not options.blocks_loops:
            remedy = "A loop's thread must not block or run it: use `await submit_async(...)`."
        elif options.on_full == "reject" or self.limit.is_held_here():
            remedy = "Try again later, raise queue_capacity, or set on_full='block'."
        elif options.on_full == "caller_runs":
            self._run_on_caller(task)
            return
        else:
            # A signal handler may have cut into a submit of this thread.
            self._wake_or_start_workers()
            # A worker does not wait behind others, and must not wake them. If it is in a
            # done-callback, they would take its task's place, and it might never get another.
            if this_thread() not in self.workers.all:
                self._wake_waiters()
            for_room = BLOCKING.or_until(task._ft_until_final().by_chance())
            drive(self.limit.enter, for_room, partial(self.admit, task))
            return
        self._count_rejection()
        raise QueueFullError(
            f"the queue of {options.name!r} is full (max_workers={options.max_workers}, "
            f"queue_capacity={options.queue_capacity}). {remedy}"
        )

    def _run_on_caller(self, task: Task) -> None:
        key = object()

        def run() -> None:
            self._caller_runs[key] = Running(task, threading.current_thread(), monotonic())
            if self.closed:  # Look again, as `admit` does: the pool may have terminated by now.
                raise self.refusal()
            if self._reporter is not None:
                self._reporter.note_start(task)
            # A task without a context must not see the caller's.
            Context().run(run_task, task, interruptible=self.options.interruptible)

        def clean_up() -> None:
            self._caller_runs.pop(key, None)
            self._wake_waiters()

        with_cleanup(run, clean_up)

    def _undo_admit(self, task: Task, was_rejected: bool) -> None:
        """The caller will not get the task, but others may rely on what we had begun."""
        if not was_rejected:  # If it was and is queued, an earlier `execute` has put it there.
            self.withdraw(task)
        if self._reporter is not None and task._ft_runner is None:
            if not self.has_queued(task) and not self.workers.has_taken(task):
                self._reporter.forget(task)
        self.restore_workers()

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

    # The producers of streams

    def has_queued_work(self) -> bool:
        if self.queue.tasks:
            return not self.closed and self.workers.unserved() > 0
        return self.limit is not None and self.limit.has_waiters() and not self.closed

    @must_finish
    def continue_producer(self, leg: Task, start: Callable[[Task], Task]) -> None:
        # Its stream has been accepted, so neither a full queue nor a shutdown turns it away. While
        # the producer has not ended, the pool is not drained, and so still starts workers.
        if self._reporter is not None:
            self._reporter.watch(leg)
        leg._ft_assign(self)
        self.queue.put(leg)
        self.restore_workers()

    def hurry(self, leg: Task) -> None:
        self.queue.hurry(leg)

    def note_stall(self) -> None:
        here = this_thread()
        if here in self.workers.all and isinstance(here.task, FutureTask):
            self.workers.stalled[here] = name_of(here.task._ft_get_call().fn)
            self._warn_if_starved()

    def end_stall(self) -> None:
        self.workers.stalled.pop(this_thread(), None)

    def _warn_if_starved(self) -> None:
        streams = list(copy_of(self.workers.stalled).values())
        is_wanted = self.queue.tasks or (self.limit is not None and self.limit.has_waiters())
        if is_wanted and len(streams) >= self.options.max_workers:
            if self._unwarned.pop(None, False):
                warn_of_starvation(self.options.name, streams)

    # A worker for each task

    def restore_workers(self) -> None:
        """See that a worker comes for each queued task, whatever has been cut short."""
        self._wake_or_start_workers()
        self._wake_waiters()

    def _wake_or_start_workers(self) -> None:
        self.workers.give_up_own_starts()
        self.workers.unpark_one()
        if self.workers.needs_another():
            self.start_missing_workers()

    def start_missing_workers(self) -> None:
        self._start_workers(self.workers.shortage())

    def _start_workers(self, count: int) -> None:
        for _ in range(0 if self._stopping else count):
            self._start_worker()

    def _start_worker(self, own: Task | None = None) -> None:
        """If that fails and there is no worker at all, end the queued tasks, and reject `own`."""
        workers = self.workers
        if (worker := workers.add(self._work)) is None:
            return
        # Count it in and then look. Once the pool was drained, somebody may have seen no worker
        # and been told that it has terminated. A thread must not appear after that.
        if self._drained and not self.producers:
            workers.remove(worker)
        elif (cause := workers.start(worker, self.threads)) is not None:
            queued = self.queue.snapshot()
            orphans = [] if workers.all else [task for task in queued if self.withdraw(task)]
            for task in orphans:
                if task is not own:
                    task._ft_settle(outcome_of(no_thread(cause)))
            deadlock.check_again()
            if any(task is own for task in orphans):
                self._count_rejection()
                raise no_thread(cause) from cause
        elif own is not None:
            wait_until_running(worker.thread)
        self._wake_waiters()

    def _work(self, worker: Worker) -> None:
        workers = self.workers
        if worker not in workers.all:
            return  # A greenlet that had yet to start has outlived a fork, and is the parent's.
        try:
            # Submitters have started no thread while this one was on its way, and left it to us.
            # We leave the list and then look at the queue, so a task is seen by one or the other.
            workers.on_their_way.pop(worker, None)
            self._start_workers(min(workers.shortage(), len(workers.all)))
            try:
                worker.set_up(self.options)
            except BaseException as error:
                self._break(error)
                return
            workers.starting.pop(worker, None)
            try:
                self._serve(worker)
            finally:
                if workers is self.workers:  # In the child of a fork, the lifespan is the parent's.
                    # A submitter may have unparked this worker just as it chose to retire. Pass
                    # that on, or the task would wait for our lifespan to end though others are
                    # idle.
                    workers.unpark_one()
                    worker.tear_down()
        finally:
            workers.remove(worker)
            # Until that line, a submitter counted this worker, and may have started none because
            # the pool was full. So look at the queue once more, or its task would be stranded.
            self.restore_workers()
            # A parked thread may have passed the deadlock check only because this worker could
            # still take its task. Now that it is gone, that wait may be hopeless.
            if self.queue.tasks or self.bounded:
                deadlock.check_again()

    @must_finish
    def resize(self, max_workers: int) -> None:
        # Set the size and then look at the queue. A submitter queues its task and then reads the
        # size, so if it found the pool full, we find its task and start the worker for it.
        self.options.max_workers = max_workers
        self.workers.unpark_all()
        self.restore_workers()
        deadlock.check_again()

    # The end of the pool

    @must_finish
    def close(self) -> None:
        # Mark it and then wake. In the other order, a worker or a submitter could wake, find the
        # pool still open and park again, with no second wake-up to come.
        self.closed = True
        wake_all(self.close_list)
        self.workers.unpark_all()
        self._wake_waiters()

    def _break(self, error: BaseException) -> None:
        logger.critical("Exception in initializer:", exc_info=error)
        self.broken_by = error
        self.close()
        for task in filter(self.withdraw, self.queue.snapshot()):
            task._ft_settle(outcome_of(self.refusal()))

    def stop(self, *, cancel: bool, interrupt: bool) -> list[Task]:
        request = object()
        queued: list[Task] = []

        def take_back() -> list[Task]:
            # Hold off the end. The workers may be gone before we have cancelled what we take back.
            self.busy_threads[request] = this_thread()
            # First stop the workers from taking more. One that an interrupt sets free could
            # otherwise start a queued task while we are still handing back those ahead of it.
            self._stopping = True
            if interrupt:
                self._interrupt_request = request
            queued.extend(self.without_legs(self.queue.snapshot()))
            unstarted = [task for task in queued if self.withdraw(task) and task._ft_runner is None]
            for running in self.running() if interrupt else ():
                running.task._ft_get_flag().send_once(request)
            for task in unstarted if cancel else ():
                task.cancel(False)
            if self.producers:  # They need workers yet, to close their generators.
                self._stopping = False
                self.restore_workers()
            return unstarted

        def cancel_queued() -> None:  # The caller will never get the list.
            for task in [*queued, *self.queue.snapshot()]:
                task.cancel()
                self.withdraw(task)
            self._wake_waiters()

        def allow_the_end() -> None:
            self.busy_threads.pop(request, None)
            self._wake_waiters()

        return protect(partial(with_cleanup, take_back, allow_the_end), cancel_queued)

    def prepare_to_block(self) -> None:
        if self.workers.depends_on_this_thread():
            raise cannot_end_here()
        # A signal handler or a finalizer may have cut into a submit or a stop of this very thread.
        # If another thread is in `stop` just now, each task is still either run or handed back.
        if self.closed and self.queue.tasks:
            self._stopping = False
            self.queue.rebuild()
        if self.queue.tasks or self.workers.on_their_way:
            self.restore_workers()

    def is_terminated(self) -> bool:
        # Both are for good. A task or a worker that shows up later is about to be turned away.
        if self.closed and not self.queue.tasks and not self.producers:
            self._drained = True
            # A callback or a signal handler must not wait for a `stop` that it has cut into.
            stoppers = set(copy_of(self.busy_threads).values()) - {this_thread()}
            if not (stoppers or self.workers.all or self._caller_runs or self.producers):
                self._terminated = True
        return self._terminated

    def until_terminated(self) -> Goal:
        return Goal((self.wait_list,), self.is_terminated, partial(self._needs, this_thread()))

    def reset_in_child(self) -> None:
        running = [each.task for each in self._caller_runs.values()]
        taken = [worker.candidate for worker in self.workers.all]
        tasks = [*self.queue.snapshot(), *taken, *running]
        self._make_empty()
        self.busy_threads.clear()
        self.abandon_producers()
        for task in tasks:
            # A body that has made the fork goes on.
            if task is not None and task._ft_runner is not this_thread():
                if self._reporter is not None:
                    self._reporter.forget(task)
                task._ft_abandon_after_fork()

    # What the deadlock check and the diagnostics read

    def _needs(self, waiter: ThreadState) -> Iterable[object]:
        workers = copy_of(self.workers.all)
        if waiter in workers or any(each.task._ft_runner is waiter for each in self.running()):
            return (waiter,)
        return [worker for worker in workers if worker.status[1] is not None] or (ANYONE,)

    def starters(self, task: Task) -> Iterable[object]:
        return self.workers.who_could_take_a_task() if self.has_queued(task) else (ANYONE,)

    def running(self) -> list[Running]:
        """List the tasks that have been taken and have not stopped."""
        statuses = [(worker, worker.status) for worker in copy_of(self.workers.all)]
        found = [Running(t, w.thread, since) for w, (_, t, since) in statuses if t is not None]
        found += copy_of(self._caller_runs).values()
        return [each for each in found if not each.task._ft_has_stopped()]

    def stats(self) -> PoolStats:
        workers, active, completed = self.workers.count()
        most = self.options.max_workers
        free = max(0, (min(workers, most) if self.workers.was_refused else most) - active)
        queued = max(0, len(self.queue.tasks) - free)
        rejected = sum(copy_of(self._rejections).values())
        return PoolStats(workers, active, queued, completed, rejected)

    def describe(self) -> str:
        stats, options = self.stats(), self.options
        return (
            f"name={options.name!r}, workers={stats.workers}/{options.max_workers}, "
            f"active={stats.active}, queued={stats.queued}, completed={stats.completed}"
        )
