"""When a pool warns of pinned streams, with its patience cut from 5 s to almost nothing."""

import itertools

import pytest
from support import GUARD, Gate, eventually, in_thread, wait_all_threads_blocked

from futuretask._streams import channel


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(channel, "_STALL_SECONDS", 0.001)


def rows():
    yield from itertools.count()


def stalled_on(pool, count):
    streams = [pool.iterate(rows(), buffersize=1) for _ in range(count)]
    assert not any(map(next, streams))
    wait_all_threads_blocked()
    eventually(lambda: len(pool._ft_run_state.workers.stalled) == count)
    return streams


@pytest.mark.parametrize("capacity", [None, 0], ids=["queued", "waiting for room"])
def test_a_task_that_comes_after_the_stall_brings_one_warning(make_pool, caplog, capacity):
    pool = make_pool(2, queue_capacity=capacity, on_full="block" if capacity == 0 else "reject")
    streams = stalled_on(pool, 2)
    assert caplog.records == []
    submits = [in_thread(pool.submit, int) for _ in range(3)]
    wait_all_threads_blocked()
    streams[0].close()
    assert [submit.result(GUARD).result(GUARD) for submit in submits] == [0] * 3
    (record,) = caplog.records
    assert "rows (2)" in record.getMessage()


def test_there_is_no_warning_while_one_worker_does_other_work(make_pool, caplog):
    pool, gate = make_pool(2), Gate()
    with stalled_on(pool, 1)[0]:
        gate.running_on(pool)
        task = pool.submit(int)
        gate.open()
        assert task.result(GUARD) == 0 and caplog.records == []


def test_a_producer_that_has_gone_on_counts_no_more(make_pool, caplog):
    pool, gate = make_pool(1), Gate()
    with pool.iterate(itertools.chain([0, 1], iter(gate, None)), buffersize=1) as stream:
        next(stream)
        wait_all_threads_blocked()
        eventually(lambda: pool._ft_run_state.workers.stalled)
        next(stream)
        assert gate.started.wait(GUARD)
        task = pool.submit(int)
    assert task.result(GUARD) == 0 and caplog.records == []
