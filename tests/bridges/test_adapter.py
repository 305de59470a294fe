import concurrent.futures
import multiprocessing
import operator
import os
import threading
import uuid
from concurrent.futures.process import BrokenProcessPool
from concurrent.futures.thread import BrokenThreadPool
from functools import partial

import distributed
import pytest
from support import GUARD, Gate, all_of, either, eventually, fail

from futuretask import (
    ExecutionError,
    ExecutorAdapter,
    FutureTask,
    RejectedExecutionError,
    State,
)

# Other processes cannot import the tests, so the bodies are functions of the stdlib.
WAIT_FOR_FILE = """
import os, time
open(path + ".started", "w").close()
while not os.path.exists(path):
    time.sleep(0.005)
"""


def wait_for(path, then=""):
    return partial(exec, WAIT_FOR_FILE + then, {"path": str(path)})


def has_started(path):
    return path.with_name(path.name + ".started").exists


def process_pool(workers=2):
    context = multiprocessing.get_context("spawn")
    return concurrent.futures.ProcessPoolExecutor(workers, mp_context=context)


@pytest.fixture(scope="module")
def dask():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 2, "threads_per_worker": 1, "scheduler_kwargs": {"allowed_failures": 0}}
    with (
        distributed.LocalCluster(**loopback, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def every_thread_ends():
    """Dask starts threads as it goes, and keeps them."""


@pytest.fixture(params=["processes", "dask"])
def service(request):
    dask = request.param == "dask"
    engine = request.getfixturevalue("dask").get_executor() if dask else process_pool()
    with ExecutorAdapter(engine) as service:
        yield service
    assert service.is_terminated()
    with pytest.raises(RuntimeError, match=r"after shutdown|not usable anymore"):
        engine.submit(int)


async def test_the_whole_interface_works_in_other_processes(caller, service):
    assert await either(service.submit(os.getpid).get()) != os.getpid()
    assert await either(service.submit_runnable(int, "result").get()) == "result"
    with pytest.raises(ExecutionError, match="ValueError"):
        await either(service.submit(int, "x").get())
    calls = [partial(int, "x"), partial(int, "1")]
    tasks = await either(service.invoke_all(calls))
    assert [task.exception() is None for task in tasks] == [False, True]
    assert await either(service.invoke_any(calls)) == 1
    for options in ({}, {"chunksize": 4}, {"chunksize": 3, "buffersize": 1}):
        results = service.map(operator.mul, range(10), range(10), **options)
        assert await all_of(results) == [number**2 for number in range(10)]


def test_equal_calls_each_run_and_keywords_reach_the_function(service):
    assert len({task.get() for task in [service.submit(uuid.uuid4) for _ in range(5)]}) == 5
    keywords = {"key": 1, "priority": 2, "workers": 3, "pure": 4}
    assert service.submit(dict, **keywords).get() == keywords


def test_what_cannot_be_pickled_gives_a_failed_task(service):
    for task in (service.submit(id, threading.Lock()), service.submit(threading.Lock)):
        assert task.join(GUARD) and task.state is State.EXCEPTIONAL and task.exception()
    assert service.submit(int).get(GUARD) == 0


def test_a_value_that_cannot_be_unpickled_gives_a_failed_task(service):
    value = "type('Bomb', (), {'__reduce__': lambda self: (int, ('x',))})()"
    assert isinstance(
        service.submit(eval, value, {}).exception(GUARD), ValueError | BrokenProcessPool
    )


def test_closing_dasks_client_strands_nothing(dask, tmp_path):
    gate = tmp_path / "gate"
    with distributed.Client(dask.scheduler.address, set_as_default=False) as client:
        service = ExecutorAdapter(client.get_executor())
        task = service.submit(wait_for(gate))
        eventually(has_started(gate))
    gate.touch()
    assert task.join(GUARD) and task.cancelled()
    service.shutdown()


def test_shutdown_without_waiting_lets_running_work_finish(service, tmp_path):
    gate = tmp_path / "gate"
    task = service.submit(wait_for(gate))
    eventually(has_started(gate))
    service.shutdown(wait=False)
    assert not task.interrupt() and not service.await_termination(0.05)
    with pytest.raises(RejectedExecutionError):
        service.submit(int)
    gate.touch()
    assert task.get(GUARD) is None


def test_cancel_wakes_the_waiters_though_the_call_runs_on(service, tmp_path):
    gate, ended = tmp_path / "gate", tmp_path / "gate.ended"
    task = service.submit(wait_for(gate, "open(path + '.ended', 'w').close()"))
    eventually(has_started(gate))
    assert task.cancel(True) and task.cancelled()
    gate.touch()
    assert task.join(GUARD)
    eventually(ended.exists)


def test_a_killed_worker_gives_a_failed_task(service):
    error = service.submit(exec, "import os; os._exit(1)").exception(GUARD)
    assert isinstance(error, BrokenProcessPool | distributed.KilledWorker)


def test_a_killed_worker_strands_nothing_behind_a_cancelled_task(tmp_path):
    gate = tmp_path / "gate"
    with ExecutorAdapter(process_pool(1)) as service:
        tasks = [service.submit(wait_for(gate, "os._exit(1)"))]
        tasks += [service.submit(int) for _ in range(8)]
        assert tasks.pop(6).cancel()
        gate.touch()
        assert {type(task.exception(GUARD)) for task in tasks} == {BrokenProcessPool}
        with pytest.raises(BrokenProcessPool):
            service.submit(int)


def test_a_callback_that_submits_to_a_pool_as_it_breaks_is_refused(tmp_path):
    gate = tmp_path / "gate"
    with ExecutorAdapter(process_pool(1)) as service:
        retry = FutureTask(service.submit, int)
        service.submit(wait_for(gate, "os._exit(1)")).add_done_callback(lambda _: retry.run())
        gate.touch()
        assert isinstance(retry.exception(GUARD), BrokenProcessPool)


@pytest.mark.parametrize("cancel", [True, False])
def test_shutdown_now_takes_back_what_the_processes_have_not_been_sent(tmp_path, pool, cancel):
    gate = tmp_path / "gate"
    with ExecutorAdapter(process_pool(1)) as service:
        running = service.submit(wait_for(gate))
        tasks = [service.submit(int, number) for number in range(8)]
        eventually(has_started(gate))
        unstarted = service.shutdown_now(cancel_queued=cancel)
        gate.touch()
    assert len(unstarted) >= 5 and unstarted == tasks[-len(unstarted) :]
    assert running.get(0) is None
    assert {task.state for task in unstarted} == {State.CANCELLED if cancel else State.NEW}
    if not cancel:
        for task in unstarted:
            pool.execute(task)
        assert [task.get(GUARD) for task in tasks] == list(range(8))


def test_a_chunked_map_can_be_closed_and_checks_its_input():
    with ExecutorAdapter(process_pool(1)) as service:
        results = service.map(int, range(10), chunksize=5)
        assert next(results) == 0
        results.close()
        assert list(results) == []
        with pytest.raises(ValueError, match="chunksize"):
            service.map(int, [1], chunksize=0)


@pytest.mark.parametrize("make", [process_pool, concurrent.futures.ThreadPoolExecutor])
def test_an_executor_that_was_shut_down_rejects_and_leaves_the_task_new(make):
    engine, task = make(), FutureTask(int)
    engine.shutdown()
    with ExecutorAdapter(engine) as service, pytest.raises(RejectedExecutionError):
        service.execute(task)
    task.run()
    assert task.get(0) == 0


def test_a_thread_pool_that_drops_its_work_strands_nothing():
    gate = threading.Event()
    engine = concurrent.futures.ThreadPoolExecutor(1, initializer=lambda: fail(gate.wait(GUARD)))
    with ExecutorAdapter(engine) as service:
        task = service.submit(int)
        gate.set()
        assert isinstance(task.exception(GUARD), BrokenThreadPool)
    engine, busy = concurrent.futures.ThreadPoolExecutor(1), Gate(deaf=True)
    busy.running_on(engine)
    with ExecutorAdapter(ExecutorAdapter(engine)) as service:
        task = service.submit(int)
        engine.shutdown(wait=False, cancel_futures=True)
        busy.open()
    assert task.cancelled()


def test_a_failing_shutdown_is_logged(log):
    class Stubborn(concurrent.futures.Executor):
        def shutdown(self, wait):
            raise KeyError

    ExecutorAdapter(Stubborn()).shutdown()
    assert [type(error) for error in log()] == [KeyError]


def test_what_is_not_an_executor_is_refused():
    with pytest.raises(TypeError, match="get_executor"):
        ExecutorAdapter(concurrent.futures.ThreadPoolExecutor)


def test_a_broken_engine_raises_its_own_error():
    engine = concurrent.futures.ThreadPoolExecutor(1, initializer=partial(fail, KeyError()))
    with ExecutorAdapter(engine) as adapter:
        with pytest.raises(BrokenThreadPool):
            adapter.submit(int).result(GUARD)
        with pytest.raises(BrokenThreadPool):
            adapter.submit(int)
