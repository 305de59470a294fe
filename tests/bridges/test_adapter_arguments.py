"""Through `ExecutorAdapter`, calls and errors keep all that they have on the executor itself."""

import concurrent.futures
import multiprocessing
import operator
import sys
import time
from concurrent.futures.process import BrokenProcessPool
from functools import partial

import distributed
import pytest
from support import GUARD

from futuretask import ExecutionError, ExecutorAdapter

each_way = pytest.mark.parametrize(
    "wrap", [lambda executor: executor, ExecutorAdapter], ids=["itself", "adapted"]
)


@pytest.fixture
def every_thread_ends():
    """Dask starts threads as it goes, and keeps them."""


@pytest.fixture(scope="module")
def dask():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_the_executor_is_handed_the_arguments_themselves():
    class Resolving(concurrent.futures.Executor):
        """Replaces references among the arguments, as distributed executors do."""

        def submit(self, fn, /, *args, **kwargs):
            future = concurrent.futures.Future()
            future.set_result(fn(*[7 if each is reference else each for each in args], **kwargs))
            return future

    reference = object()
    with ExecutorAdapter(Resolving()) as executor:
        assert executor.submit(operator.neg, reference).result(GUARD) == -7
        assert list(executor.map(operator.neg, [reference])) == [-7]


@each_way
def test_dask_resolves_its_futures_wherever_they_are_among_the_arguments(dask, wrap):
    [scattered] = dask.scatter([b"data"], hash=False)
    computed = dask.submit(bytes, 2, pure=False)
    with wrap(dask.get_executor()) as executor:
        assert executor.submit(len, scattered).result(GUARD) == 4
        assert executor.submit(operator.add, scattered, computed).result(GUARD) == b"data\0\0"
        assert executor.submit(b"-".join, [scattered, scattered]).result(GUARD) == b"data-data"
        assert executor.submit(repr, {"a": (scattered,)}).result(GUARD) == "{'a': (b'data',)}"
        assert executor.submit("{a}".format, a=scattered).result(GUARD) == "b'data'"
        assert list(executor.map(len, [scattered, computed])) == [4, 2]


def test_dask_resolves_its_futures_in_chunks_and_under_its_own_keywords(dask):
    [scattered] = dask.scatter([b"data"], hash=False)
    with ExecutorAdapter(dask.get_executor()) as executor:
        assert list(executor.map(len, [scattered] * 3, chunksize=2)) == [4] * 3
        task = executor.submit("{key} {workers} {fn}".format, key=scattered, workers=1, fn=2)
        assert task.result(GUARD) == "b'data' 1 2"


@each_way
def test_dask_leaves_arguments_that_look_like_its_tasks_alone(dask, wrap):
    with wrap(dask.get_executor()) as executor:
        assert executor.submit(len, (abs, -1)).result(GUARD) == 2
        assert executor.submit(lambda x: len(x), x=(abs, -1)).result(GUARD) == 2


@pytest.mark.skipif(sys.version_info < (3, 14), reason="new in Python 3.14")
@each_way
def test_a_pool_of_interpreters_takes_lambdas(wrap):
    with wrap(concurrent.futures.InterpreterPoolExecutor(1)) as executor:
        assert executor.submit(lambda: 1).result(GUARD) == 1
        assert executor.submit(lambda x: x + 1, 1).result(GUARD) == 2
        assert executor.submit(lambda f, x: f(x), lambda x: -x, 3).result(GUARD) == -3
        assert list(executor.map(lambda x: 2 * x, [1, 2])) == [2, 4]
        assert executor.submit(int, "ff", base=16).result(GUARD) == 255


def process_pool():
    return concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


#: Other processes cannot import the tests. Unpickling this failure breaks the pool.
UNREADABLE = """
import os, time
while not os.path.exists(path):
    time.sleep(0.005)
class Unreadable(Exception):
    def __reduce__(self):
        return int, ("the reason",)
raise Unreadable
"""


@each_way
def test_every_task_of_a_broken_process_pool_has_the_reason_as_its_cause(wrap, tmp_path):
    go = tmp_path / "go"
    with wrap(process_pool()) as executor:
        tasks = [executor.submit(time.sleep, GUARD)]
        tasks.append(executor.submit(exec, UNREADABLE, {"path": str(go)}))
        tasks += [executor.submit(time.sleep, GUARD) for _ in range(6)]
        go.touch()
        for task in tasks:
            error = task.exception(GUARD)
            assert isinstance(error, BrokenProcessPool) and "the reason" in str(error.__cause__)
        with pytest.raises(BrokenProcessPool):
            executor.submit(int)


def test_a_failure_in_another_process_keeps_its_remote_traceback():
    with ExecutorAdapter(process_pool()) as executor:
        with pytest.raises(ExecutionError) as wrapped:
            executor.submit(partial(int, "x")).get(GUARD)
        with pytest.raises(ValueError) as from_a_chunk:
            list(executor.map(int, "1x", chunksize=2))
    for error in (wrapped.value.__cause__, from_a_chunk.value):
        assert "Traceback" in str(error.__cause__)
