"""`QueueFullError` tells overload from every other rejection."""

import pickle

import pytest
from support import GUARD, Gate

from futuretask import ExecutorAdapter, QueueFullError, RejectedExecutionError


@pytest.mark.parametrize("method", ["submit", "execute", "submit_runnable"])
def test_a_full_queue_raises_it_and_a_later_try_succeeds(make_pool, method):
    pool, gate = make_pool(1, queue_capacity=0), Gate()
    task = gate.running_on(pool)
    with pytest.raises(RejectedExecutionError) as caught:
        getattr(pool, method)(int)
    assert type(pickle.loads(pickle.dumps(caught.value))) is QueueFullError
    gate.open()
    task.result(GUARD)
    assert pool.submit(int).result(GUARD) == 0 and pool.stats().rejected == 1


@pytest.mark.parametrize("on_full", ["reject", "block", "caller_runs"])
async def test_a_loop_gets_it_whatever_on_full_says(loop, make_pool, on_full):
    pool = make_pool(1, queue_capacity=0, on_full=on_full)
    Gate().running_on(pool)
    with pytest.raises(QueueFullError, match="submit_async"):
        pool.submit(int)


def test_a_pool_that_is_shut_down_is_not_taken_for_full_even_if_it_is(make_pool):
    pool = make_pool(1, queue_capacity=0)
    Gate().running_on(pool)
    pool.shutdown(wait=False)
    with pytest.raises(RejectedExecutionError) as caught:
        pool.submit(int)
    assert not isinstance(caught.value, QueueFullError)


def test_an_adapter_passes_it_on(make_pool):
    pool, gate = make_pool(1, queue_capacity=0), Gate()
    with ExecutorAdapter(pool) as service:
        gate.running_on(service)
        with pytest.raises(QueueFullError):
            service.submit(int)
        gate.open()
