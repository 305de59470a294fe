"""Random operations on a bounded pool, against a model of two lists."""

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from support import GUARD, Gate

from futuretask import RejectedExecutionError, State, ThreadPoolExecutor


class Job:
    def __init__(self, deaf):
        self.gate = Gate(deaf=deaf)
        self.deaf = deaf
        self.task = None
        self.state = State.NEW
        self.started = False


class BoundedPool(RuleBasedStateMachine):
    @initialize(workers=st.integers(1, 3), capacity=st.integers(0, 3), retire=st.booleans())
    def start(self, workers, capacity, retire):
        keep_alive = 0 if retire else None
        self.pool = ThreadPoolExecutor(workers, queue_capacity=capacity, keep_alive=keep_alive)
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
        if self.closed or len(self.running + self.queued) == self.workers + self.capacity:
            with pytest.raises(RejectedExecutionError):
                self.pool.submit(job.gate)
            self.rejected += 1
        else:
            job.task = self.pool.submit(job.gate)
            self.jobs.append(job)
            self.queued.append(job)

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
        assert stats.active <= stats.workers <= self.workers
        assert self.pool.is_shutdown() == self.closed
        over = self.closed and not self.running
        assert self.pool.await_termination(GUARD if over else 0) == over

    def teardown(self):
        if hasattr(self, "pool"):
            for job in self.jobs:
                job.gate.open()
            self.pool.shutdown()


TestBoundedPool = BoundedPool.TestCase
TestBoundedPool.settings = settings(
    derandomize=True, database=None, deadline=None, max_examples=100, stateful_step_count=40
)
