"""A submit against a shutdown, a cancel, a resize, and a worker that runs out of work."""

from contextlib import contextmanager
from functools import partial

import pytest
from races.stand_ins import Event, Thread, run_loop, settle

from futuretask import (
    FutureTask,
    RejectedExecutionError,
    State,
    ThreadPoolExecutor,
    default_executor,
    is_interrupted,
)
from futuretask._pool import default
from futuretask._waiting.threads import this_thread


class NewPool:
    def __init__(self, max_workers=1, **options):
        self.pool = ThreadPoolExecutor(max_workers, "worker", **options)
        self.events = []

    def body(self):
        self.events.append("ran")
        return is_interrupted()


class BusyPool(NewPool):
    """Each worker is about to end a task, which yields the worker."""

    def __init__(self, max_workers=1, **options):
        super().__init__(max_workers, **options)
        self.gate = Event()
        self.earlier = [self.pool.submit(self.hold) for _ in range(max_workers)]
        settle()
        self.open_gate()

    def open_gate(self):
        self.gate.set()

    def hold(self):
        self.gate.wait()
        return this_thread()


class IdlePool(BusyPool):
    def open_gate(self):
        self.gate.set()
        settle()


class PoolWithOneIdleWorker(IdlePool):
    def __init__(self, max_workers):
        super().__init__(1)
        self.pool.resize(max_workers)
        settle()


class HeldPool(BusyPool):
    """No worker ever comes free."""

    def open_gate(self):
        pass


# Shutdown


def submit_or_be_rejected(s):
    try:
        s.task = s.pool.submit(s.body)
    except RejectedExecutionError:
        s.task = None


def shutdown(s):
    s.pool.shutdown()
    s.events.append("terminated")


def ran_before_the_end(s):
    assert s.events == (["ran", "terminated"] if s.task else ["terminated"])
    assert s.pool.is_terminated()
    assert s.pool.stats().workers == 0
    return s.task and s.task.state


@pytest.mark.parametrize("setup", [NewPool, IdlePool, BusyPool])
def test_a_submit_is_rejected_or_runs_before_shutdown_returns(explore, setup):
    endings = explore(setup, [submit_or_be_rejected, shutdown], ran_before_the_end, detours=1)
    assert endings == {None, State.NORMAL}


def test_idle_workers_end_after_a_shutdown_that_does_not_wait(explore):
    def close(s):
        s.pool.shutdown(wait=False)  # One that waits would wake a worker a second time.

    assert explore(IdlePool, [close], lambda s: s.pool.is_terminated()) == {True}


def test_a_worker_that_finds_the_pool_closed_leaves_no_task_to_a_new_one(explore):
    def submit_and_shut_down(s):
        submit(s)
        s.pool.shutdown()

    assert explore(BusyPool, [submit_and_shut_down], who_ran_it) == {"an old worker"}


def test_a_task_that_its_caller_runs_is_rejected_or_ends_before_shutdown_returns(explore):
    def open_and_shut_down(s):
        s.gate.set()
        shutdown(s)

    setup = partial(HeldPool, queue_capacity=0, on_full="caller_runs")
    endings = explore(setup, [submit_or_be_rejected, open_and_shut_down], ran_before_the_end)
    assert endings == {None, State.NORMAL}


@pytest.mark.parametrize("setup", [NewPool, IdlePool])
def test_a_submit_is_rejected_or_interrupted_or_returned_by_shutdown_now(explore, setup):
    def shutdown_now(s):
        s.returned = s.pool.shutdown_now()
        s.events.append("stopped")

    def check(s):
        state = s.task and s.task.state
        assert s.returned == ([s.task] if state is State.CANCELLED else [])
        assert ("ran" in s.events) is (state is State.NORMAL)
        if s.events == ["stopped", "ran"]:
            assert s.task.result(0), "a body that started late saw no interrupt"
        assert s.pool.is_terminated()
        return state

    endings = explore(setup, [submit_or_be_rejected, shutdown_now], check)
    assert endings == {None, State.NORMAL, State.CANCELLED}


def test_shutdown_now_interrupts_a_task_that_a_worker_is_taking_only_once(explore):
    def setup():
        s = BusyPool()
        s.task = s.pool.submit(s.body)
        return s

    def check(s):
        return 0 if s.task._ft_flag is None else len(s.task._ft_flag.sent)

    assert explore(setup, [lambda s: s.pool.shutdown_now()], check, 2, within=["pool"]) == {0, 1}


def test_no_task_starts_once_the_queue_is_being_emptied(explore):
    def setup():
        s = BusyPool()
        s.tasks = [s.pool.submit(s.body) for _ in range(3)]
        return s

    def check(s):
        cancelled = [task.cancelled() for task in s.tasks]
        assert cancelled == sorted(cancelled), "a task ran although an earlier one was taken back"
        return cancelled.count(False)

    assert explore(setup, [lambda s: s.pool.shutdown_now()], check) == {0, 1, 2, 3}


# Cancel


def test_a_task_that_is_cancelled_during_its_submit_leaves_the_queue(explore):
    def setup():
        s = HeldPool()
        s.task = FutureTask(s.body)
        return s

    def execute(s):
        s.pool.execute(s.task)

    def cancel(s):
        assert s.task.cancel()

    assert explore(setup, [execute, cancel], lambda s: s.pool.stats().queued) == {0}


# Workers that go idle, retire or start


def submit(s):
    s.task = s.pool.submit(this_thread)


def who_ran_it(s):
    assert s.task.done(), "the task is stranded"
    is_old = any(s.task.result() is earlier.result(0) for earlier in s.earlier)
    return "an old worker" if is_old else "a new worker"


def test_a_worker_that_goes_idle_misses_no_submit(explore):
    endings = explore(BusyPool, [submit], who_ran_it, 2, within=["pool", "workers", "work_queue"])
    assert endings == {"an old worker"}


def test_a_worker_that_retires_strands_no_submit(explore):
    def check(s):
        assert s.pool.stats().workers == 0
        return who_ran_it(s)

    endings = explore(partial(IdlePool, keep_alive=1), [submit], check)
    assert endings == {"an old worker", "a new worker"}


def test_workers_that_retire_together_leave_min_workers(explore):
    setup = partial(IdlePool, 2, min_workers=1, keep_alive=1)
    assert explore(setup, [], lambda s: s.pool.stats().workers) == {1}


def submit_two_that_need_each_other(s):
    signal = Event()
    s.tasks = [s.pool.submit(signal.wait), s.pool.submit(signal.set)]


def both_ran(s):
    assert all(task.done() for task in s.tasks), "a task waits while it could have a worker"


@pytest.mark.parametrize("setup", [NewPool, IdlePool, PoolWithOneIdleWorker])
def test_a_task_does_not_wait_behind_a_blocked_one_while_a_worker_is_to_be_had(explore, setup):
    explore(partial(setup, 2), [submit_two_that_need_each_other], both_ran)


def test_two_submits_start_no_more_than_max_workers(explore):
    def setup():
        started = []  # A worker too many retires at once, so the count at the end would hide it.
        s = NewPool(initializer=started.append, initargs=["worker"])
        s.started = started
        return s

    def check(s):
        assert s.events == ["ran", "ran"]
        assert s.started == ["worker"]
        return s.pool.stats().workers

    assert explore(setup, [submit_or_be_rejected] * 2, check) == {1}


def test_a_worker_whose_start_is_cut_short_either_counts_or_never_runs(explore, monkeypatch):
    start = Thread.start

    def start_and_raise_once(thread):
        start(thread)
        if thread.name == "worker_0":
            raise KeyboardInterrupt

    monkeypatch.setattr(Thread, "start", start_and_raise_once)

    def setup():
        started = []
        s = NewPool(initializer=lambda: started.append(this_thread().thread.name))
        s.started = started
        return s

    def submit_twice(s):
        with pytest.raises(KeyboardInterrupt):
            s.pool.submit(int)
        s.task = s.pool.submit(s.body)

    def check(s):
        assert s.task.done(), "the task is stranded"
        assert len(s.started) == 1, "there are more workers than max_workers"
        assert s.pool.stats().workers == 1, "a worker runs without being counted"
        return s.started[0]

    assert explore(setup, [submit_twice], check) == {"worker_0", "worker_1"}


def test_an_awaited_run_is_woken_by_the_end_of_its_task(explore):
    def run(s):
        s.value = run_loop(s.pool.run(int, "7"))

    assert explore(IdlePool, [run], lambda s: s.value, within=["core"]) == {7}


# Resize


def test_a_submit_that_races_growth_gets_the_new_worker(explore):
    def grow(s):
        s.pool.resize(2)

    def check(s):
        assert s.task.done(), "the task is stranded"
        return s.pool.stats().workers

    assert explore(HeldPool, [submit, grow], check) == {2}


def shrink(s):
    s.pool.resize(1)


def test_a_submit_that_races_shrinking_runs(explore):
    def check(s):
        who_ran_it(s)
        return s.pool.stats().workers

    assert explore(partial(IdlePool, 2), [submit, shrink], check, detours=1) == {1}


class SlowToChange(NewPool):
    """Two of three workers are held. The third never gets through its set-up, nor any its exit."""

    def __init__(self):
        super().__init__(3, worker_lifespan=self.lifespan)
        self.gate, self.is_slow = Event(), False
        for _ in range(2):
            self.pool.submit(self.gate.wait)
        settle()
        self.is_slow = True

    @contextmanager
    def lifespan(self):
        if self.is_slow:
            Event().wait()
        yield
        Event().wait()


def test_a_worker_that_is_woken_for_a_task_and_retires_wakes_another(explore):
    """A worker that is counted in just after the resize makes one of two idle ones a spare."""

    def submit_twice(s):
        s.tasks = [s.pool.submit(int), s.pool.submit(int)]

    def shrink_and_open(s):
        s.pool.resize(2)
        s.gate.set()

    def check(s):
        assert all(task.done() for task in s.tasks), "a task waits while a worker is idle"
        return s.pool.stats().workers

    threads = [submit_twice, shrink_and_open]
    assert explore(SlowToChange, threads, check, detours=0, within=["workers"]) == {2, 3}


def test_a_worker_that_goes_idle_misses_no_shrinking(explore):
    def setup():
        s = NewPool(2)
        first, second = Event(), Event()
        s.tasks = [s.pool.submit(first.wait), s.pool.submit(second.wait)]
        settle()
        first.set()
        return s

    assert explore(setup, [shrink], lambda s: s.pool.stats().workers) == {1}


# on_task_end


class ReportingPool(IdlePool):
    def __init__(self):
        self.reports = []
        super().__init__(on_task_end=self.report)
        self.reports.clear()

    def report(self, report):
        self.reports.append(report.state)
        self.events.append("reported")


def test_on_task_end_is_called_once_when_a_cancel_races_the_body(explore):
    def setup():
        s = ReportingPool()
        s.task = s.pool.submit(s.body)
        return s

    def cancel(s):
        s.task.cancel(False)

    def check(s):
        assert s.reports == [s.task.state]
        assert s.events[-1] == "reported"
        return s.task.state, "ran" in s.events

    endings = explore(setup, [cancel], check, 2, within=["core", "diagnostics"])
    assert endings == {(State.NORMAL, True), (State.CANCELLED, True), (State.CANCELLED, False)}


def test_on_task_end_is_called_once_when_a_body_leaves_during_its_cancel(explore):
    def setup():
        s = ReportingPool()
        s.gate = Event()
        s.task = s.pool.submit(s.gate.wait)
        settle()
        return s

    def cancel(s):
        s.gate.set()
        s.task.cancel(False)

    def check(s):
        assert s.reports == [s.task.state]
        return s.task.state

    endings = explore(setup, [cancel], check, 2, within=["core"])
    assert endings == {State.NORMAL, State.CANCELLED}


def test_on_task_end_is_called_only_for_a_task_that_was_accepted(explore):
    def shutdown_now(s):
        s.pool.shutdown_now()

    def check(s):
        assert s.reports == ([s.task.state] if s.task else [])
        return s.task and s.task.state

    endings = explore(ReportingPool, [submit_or_be_rejected, shutdown_now], check, detours=1)
    assert endings == {None, State.NORMAL, State.CANCELLED}


# The shared pool


@pytest.mark.parametrize("was_shut_down", [False, True])
def test_threads_that_race_for_the_default_executor_get_the_same(
    explore, monkeypatch, was_shut_down
):
    def setup():
        monkeypatch.setattr(default, "_latest", {})
        if was_shut_down:
            default_executor().shutdown(wait=False)
        return []

    def ask(pools):
        pools.append(default_executor())

    def check(pools):
        assert pools == [default_executor()] * 2
        assert not pools[0].is_shutdown()

    explore(setup, [ask, ask], check, 2, within=["default"])
