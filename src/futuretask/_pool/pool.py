"""The way of a task through a thread pool: `admit` queues it, and `_serve` runs it.

An executor's `submit` makes the task, and its `execute` calls `admit`. The way goes on with `run`
in `_task/core.py`, and ends with the waits in `_task/future_task.py`.

It takes no lock. Each side first makes its change, and then looks again at the other's: a
submitter queues its task and then looks whether the pool has closed, and a worker goes idle and
then looks whether a task has come.
"""

import threading
from collections.abc import Callable, Coroutine
from contextvars import Context
from functools import partial
from time import monotonic
from typing import Any

from .._errors import RejectedExecutionError
from .._hooks.interruptible import new_block
from .._lifecycle.run_state import Task, cannot_end_here, no_thread, report_broken_run, run_task
from .._signals import must_finish, off_main_thread, with_cleanup
from .._task.outcome import outcome_of
from .._waiting import deadlock
from .._waiting.goals import Goal, wake_all
from .._waiting.loops import current_loop
from .._waiting.threads import set_this_thread
from .._waiting.timeouts import Deadline
from .._waiting.waits import Wait, drive
from .diagnostics import Running
from .pool_state import PoolState
from .worker import Worker


class Pool(PoolState):
    """Moves tasks from their submitters to the workers, and starts workers as they are needed.

    From `PoolState` come the `queue`, its `limit` if it is bounded, the `workers`, the
    `_reporter` that serves `on_task_end`, and all that concerns the pool's end, such as `closed`.
    """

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
            # Look again: a close or a cancel may have come too early to find it in the queue.
            if self.closed or not task._ft_can_start():
                if self.withdraw(task) and self.closed:
                    raise self.refusal()
            workers = self.workers
            if workers.idle:
                workers.unpark_one()
            if len(workers.all) < self.options.max_workers and workers.shortage() > 0:
                # Ctrl-C must not strike inside Thread.start.
                off_main_thread(partial(self._start_worker, task))
        except BaseException as error:
            must_finish(self._undo_admit, task, isinstance(error, RejectedExecutionError))
            raise

    def _serve(self, worker: Worker) -> None:
        queue, workers, options = self.queue, self.workers, self.options
        taken = 0
        while queue is self.queue:  # It is not in the child of a fork that a body made.
            if len(workers.serving) > options.max_workers:  # After a resize.
                if workers.retire_above(options.max_workers, worker):
                    return
            closed = self.closed  # Read first: a task that was accepted is in the queue by then.
            task = None if closed and self._stopping else queue.take(worker)
            if task is None:
                if closed or not self._wait_for_work(worker):
                    return
                continue
            taken += 1
            worker.status = taken, task, monotonic()  # For `stats` and `running_tasks`.
            if self._interrupt_request is not None:  # `stop` may have missed it.
                task._ft_interrupt_once(self._interrupt_request)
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
                    self.limit.release(task)
                    wake_all(self.limit.wait_list)
            worker.status = taken, None, 0.0
            task = worker.candidate = None

    def _wait_for_work(self, worker: Worker) -> bool:
        """Park until there may be something to do. Give `False` if the worker is to retire."""
        workers, options = self.workers, self.options
        workers.idle.insert(0, worker)
        serving, in_time = len(workers.serving), True
        # Look again: what happened before we were in the list did not unpark us.
        if not (self.closed or self.queue.may_have_next() or serving > options.max_workers):
            keep_alive = options.keep_alive if serving > options.min_workers else None
            in_time = worker.parker.acquire(True, -1 if keep_alive is None else keep_alive)
            set_this_thread(worker)  # gevent may have replaced the thread-local meanwhile.
        workers.idle.remove(worker)
        if len(self.queue.tasks) > 1:  # Submitters have counted on us for these, and we take one.
            workers.unpark_one()
        if in_time or self.queue.may_have_next():
            return True
        return not workers.retire_above(options.min_workers, worker)

    # A full queue, and a submit that is cut short

    def _enqueue(self, task: Task) -> None:
        task._ft_assign(self)
        self.queue.put(task)

    def _undo_admit(self, task: Task, was_rejected: bool) -> None:
        """The caller will not get the task, but others may rely on what we had begun."""
        if not was_rejected:  # If it was and is queued, an earlier `execute` has put it there.
            self.withdraw(task)
        if self._reporter is not None and task._ft_runner is None:
            if not self.has_queued(task) and not self.workers.has_taken(task):
                self._reporter.forget(task)
        self.restore_workers()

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
            self.restore_workers()  # A signal handler may have cut into a submit of this thread.
            cancelled = task._ft_until_final().by_chance()
            drive(self.limit.enter, partial(self.admit, task), None, cancelled)
            return
        self._count_rejection()
        raise RejectedExecutionError(
            f"the queue of {options.name!r} is full (max_workers={options.max_workers}, "
            f"queue_capacity={options.queue_capacity}). {remedy}"
        )

    def _run_on_caller(self, task: Task) -> None:
        key = object()

        def run() -> None:
            self._caller_runs[key] = Running(task, threading.current_thread(), monotonic())
            if self.closed:
                raise self.refusal()
            if self._reporter is not None:
                self._reporter.note_start(task)
            # A task without a context must not see the caller's.
            Context().run(run_task, task, interruptible=self.options.interruptible)

        def clean_up() -> None:
            self._caller_runs.pop(key, None)
            self._wake_waiters()

        with_cleanup(run, clean_up)

    def submit_in_turn(
        self,
        wait: Wait,
        submit: Callable[[], Task],
        deadline: Deadline = None,
        unless: Goal | None = None,
    ) -> Coroutine[Any, Any, Task | None]:
        if self.limit is None:
            return super().submit_in_turn(wait, submit)
        return self.limit.enter(wait, submit, deadline, unless)

    # The start and the end of a worker

    def restore_workers(self) -> None:
        """See that a worker comes for each queued task, whatever has been cut short."""
        self.workers.unpark_one()
        for _ in range(0 if self._stopping else self.workers.shortage()):
            off_main_thread(self._start_worker)

    def _start_worker(self, own: Task | None = None) -> None:
        """If that fails and there is no worker at all, end the queued tasks, and reject `own`."""
        workers = self.workers
        if (worker := workers.add(self._work)) is None:
            return
        try:
            if not self._drained:  # Otherwise termination may have been seen already.
                self.threads.add(worker.thread)
                worker.thread.start()
                workers.was_refused = False
                return
            workers.remove(worker)
        except (RuntimeError, MemoryError) as cause:
            workers.was_refused = True
            workers.remove(worker)
            queued = self.queue.snapshot()
            orphans = [] if workers.all else [task for task in queued if self.withdraw(task)]
            for task in orphans:
                if task is not own:
                    task._ft_settle(outcome_of(no_thread(cause)))
            deadlock.check_again()
            if any(task is own for task in orphans):
                self._count_rejection()
                raise no_thread(cause) from cause
        finally:
            worker.starter = None
            self._wake_waiters()

    def resize(self, max_workers: int) -> None:
        self.options.max_workers = max_workers
        self.workers.unpark_all()
        self.restore_workers()
        self._wake_waiters()
        deadlock.check_again()

    def prepare_to_block(self) -> None:
        if self.workers.depends_on_this_thread():
            raise cannot_end_here()
        # A signal handler or a finalizer may have cut into a submit or a stop of this very thread.
        # If another thread is in `stop` just now, each task is still either run or handed back.
        if self.closed and self.queue.tasks:
            self._stopping = False
            self.queue.rebuild()
            self.restore_workers()

    def _work(self, worker: Worker) -> None:
        set_this_thread(worker)
        workers = self.workers
        try:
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
                    workers.unpark_one()  # It may have been the one to be unparked for a task.
                    worker.tear_down()
        finally:
            workers.remove(worker)
            self.restore_workers()
            self._wake_waiters()
            if self.queue.tasks or self.bounded:
                deadlock.check_again()
