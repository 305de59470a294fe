"""Random operations on a bounded pool, against a model of two lists."""

from collections import Counter

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from support import GUARD, Gate, eventually, wait_all_threads_blocked

from futuretask import DeadlockError, RejectedExecutionError, State, ThreadPoolExecutor


class Job:
    def __init__(self, deaf):
        self.gate = Gate(deaf=deaf)
        self.deaf = deaf
        self.task = None
        self.state = State.NEW
        self.started = False


def is_full(model):
    return len(model.queued) >= model.capacity + max(0, model.workers - len(model.running))


class BoundedPool(RuleBasedStateMachine):
    @initialize(workers=st.integers(1, 3), capacity=st.integers(0, 3), retire=st.booleans())
    def start(self, workers, capacity, retire):
        keep_alive = 0 if retire else None
        self.reports = []
        self.pool = ThreadPoolExecutor(
            workers, queue_capacity=capacity, keep_alive=keep_alive, on_task_end=self.reports.append
        )
        self.workers, self.capacity = workers, capacity
        self.jobs, self.running, self.queued = [], [], []
        self.closed, self.completed, self.rejected = False, 0, 0

    def leave(self, job, state):
        self.running.remove(job)
        self.completed += 1
        job.state = job.state or state
        assert job.task.join(GUARD)

    @rule(deaf=st.booleans())
    def submit(self, deaf):
        job = Job(deaf)
        if self.closed or is_full(self):
            with pytest.raises(RejectedExecutionError):
                self.pool.submit(job.gate)
            self.rejected += 1
        else:
            job.task = self.pool.submit(job.gate)
            self.jobs.append(job)
            self.queued.append(job)

    @rule(workers=st.integers(1, 4))
    def resize(self, workers):
        if workers < self.workers:
            wait_all_threads_blocked()  # A worker that is reaching for a task goes by the old size.
        self.workers = workers
        self.pool.resize(workers)

    @precondition(lambda self: self.running)
    @rule(data=st.data())
    def finish(self, data):
        job = self.running[data.draw(st.integers(0, len(self.running) - 1))]
        job.gate.open()
        self.leave(job, State.NORMAL)

    @precondition(lambda self: self.jobs)
    @rule(data=st.data(), how=st.sampled_from([None, False, True]))
    def cancel(self, data, how):
        job = self.jobs[data.draw(st.integers(0, len(self.jobs) - 1))]
        wins = job.state is State.NEW and (how is not None or not job.started)
        if wins:
            job.state = State.INTERRUPTED if how else State.CANCELLED
        if how is None:
            assert job.task.cancel() == (job.state >= State.CANCELLED)
        else:
            assert job.task.cancel(how) == wins
        if job in self.queued:
            self.queued.remove(job)
        elif wins and how and not job.deaf:
            self.leave(job, State.INTERRUPTED)

    @precondition(lambda self: len(self.jobs) > 5)
    @rule(now=st.booleans())
    def shut_down(self, now):
        self.closed = True
        if not now:
            self.pool.shutdown(wait=False)
            return
        assert self.pool.shutdown_now() == [job.task for job in self.queued]
        while self.queued:
            self.queued.pop().state = State.CANCELLED
        for job in [job for job in self.running if not job.deaf]:
            self.leave(job, State.INTERRUPTED)

    @invariant()
    def agrees_with_the_model(self):
        while self.queued and len(self.running) < self.workers:
            self.running.append(self.queued.pop(0))
            self.running[-1].started = True
            assert self.running[-1].gate.started.wait(GUARD)
        seen = [(job.task.state, job.gate.started.is_set()) for job in self.jobs]
        assert seen == [(job.state, job.started) for job in self.jobs]
        stats = self.pool.stats()
        assert (stats.active, stats.queued) == (len(self.running), len(self.queued))
        assert (stats.completed, stats.rejected) == (self.completed, self.rejected)
        assert stats.active <= stats.workers
        eventually(lambda: self.pool.stats().workers <= max(self.workers, len(self.running)))
        assert {info.task for info in self.pool.running_tasks()} == {j.task for j in self.running}
        assert self.pool.is_shutdown() == self.closed
        over = self.closed and not self.running
        assert self.pool.await_termination(GUARD if over else 0) == over

    def teardown(self):
        if hasattr(self, "pool"):
            for job in self.jobs:
                job.gate.open()
            self.pool.shutdown()
            states = Counter(job.task.state for job in self.jobs)
            assert Counter(report.state for report in self.reports) == states


class Waiter:
    """A body that waits for its gate, and may then wait for a queued task."""

    def __init__(self):
        self.gate = Gate()
        self.task = self.awaited = None

    def __call__(self):
        self.gate()
        return self.awaited and self.awaited.task.join()


class WaitingPool(RuleBasedStateMachine):
    """A wait must raise `DeadlockError` once no body can end and no task can start, not before.

    Which wait is refused is a matter of chance, and hypothesis needs the same choices on a replay.
    So no rule has a precondition, or draws from what the pool holds.
    """

    @initialize(workers=st.integers(1, 3))
    def start(self, workers):
        self.workers, self.capacity = workers, 2
        self.pool = ThreadPoolExecutor(workers, queue_capacity=self.capacity)
        self.jobs, self.running, self.queued = [], [], []
        for _ in range(workers + 1):
            self.submit()

    def at_their_gates(self):
        return [job for job in self.running if job.awaited is None]

    @rule()
    def submit(self):
        if is_full(self):
            return
        job = Waiter()
        job.task = self.pool.submit(job)
        self.jobs.append(job)
        self.queued.append(job)
        self.start_queued()

    @rule(workers=st.integers(1, 3))
    def resize(self, workers):
        self.workers = workers
        self.pool.resize(workers)

    @rule(pick=st.integers(0, 5))
    def finish(self, pick):
        if jobs := self.at_their_gates():
            job = jobs[pick % len(jobs)]
            job.gate.open()
            self.leave(job)

    @rule(pick=st.integers(0, 5))
    def wait_for_a_queued_task(self, pick):
        if self.queued and (jobs := self.at_their_gates()):
            jobs[0].awaited = self.queued[pick % len(self.queued)]
            jobs[0].gate.open()

    def leave(self, job):
        assert job.task.exception(GUARD) is None
        self.running.remove(job)
        for waiter in [each for each in self.running if each.awaited is job]:
            self.leave(waiter)

    def start_queued(self):
        while self.queued and len(self.running) < self.workers:
            self.running.append(self.queued.pop(0))

    @invariant()
    def agrees_with_the_model(self):
        wait_all_threads_blocked()
        self.start_queued()
        while self.running and not self.at_their_gates():
            refused = [job for job in self.running if job.task.done() and job.task.exception()]
            assert refused  # It may be any of the waits.
            for job in refused:
                assert isinstance(job.task.exception(), DeadlockError)
                assert len(self.running) >= self.workers
                self.running.remove(job)
            for waiter in [job for job in self.running if job.awaited in refused]:
                self.leave(waiter)
            self.start_queued()
        assert {info.task for info in self.pool.running_tasks()} == {j.task for j in self.running}
        assert self.pool.stats().queued == len(self.queued)

    def teardown(self):
        if hasattr(self, "pool"):
            self.pool.shutdown_now()
            assert self.pool.await_termination(GUARD)


SEEDED = settings(derandomize=True, database=None, deadline=None)
TestBoundedPool = BoundedPool.TestCase
TestBoundedPool.settings = settings(SEEDED, max_examples=80, stateful_step_count=40)
TestWaitingPool = WaitingPool.TestCase
TestWaitingPool.settings = settings(SEEDED, max_examples=30, stateful_step_count=30)
