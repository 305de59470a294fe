import concurrent.futures
import threading

import pytest
from support import GUARD, Gate, eventually, in_thread

from futuretask import (
    ExecutorAdapter,
    FutureTask,
    LoopExecutor,
    RejectedExecutionError,
    ThreadPerTaskExecutor,
    ThreadPoolExecutor,
)


def refuse(thread):
    raise RuntimeError("can't start new thread")


@pytest.mark.parametrize("make", [ThreadPoolExecutor, ThreadPerTaskExecutor])
def test_without_a_worker_submit_raises_and_the_task_never_runs(make, monkeypatch):
    ran = []
    with make() as executor:
        with monkeypatch.context() as patch:
            patch.setattr(threading.Thread, "start", refuse)
            with pytest.raises(RejectedExecutionError, match="can't start new thread"):
                executor.submit(ran.append, "refused")
        executor.submit(ran.append, "later")
    assert ran == ["later"]


def test_with_a_worker_the_task_is_queued(pool, monkeypatch):
    gate = Gate()
    gate.running_on(pool)
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        task = pool.submit(int)
    assert (pool.stats().workers, pool.stats().queued) == (1, 1)
    gate.open()
    assert task.get(GUARD) == 0


def test_a_task_that_counted_on_the_failed_worker_fails_too(make_pool, monkeypatch):
    pool, starting = make_pool(1), Gate(deaf=True)
    go = FutureTask(int)
    first = in_thread(lambda: (go.get(), pool.submit(int)))
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (starting(), refuse(thread)))
    go.run()
    eventually(starting.started.is_set)
    second = pool.submit(int)
    starting.open()
    assert isinstance(first.exception(GUARD), RejectedExecutionError)
    assert isinstance(second.exception(GUARD), RejectedExecutionError)


def test_the_other_executors_do_not_hang(monkeypatch, log):
    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(RuntimeError, match="can't start"):
        LoopExecutor.in_thread()
    with ExecutorAdapter(concurrent.futures.ThreadPoolExecutor()) as service:
        pass
    assert service.is_terminated() and len(log()) == 1
