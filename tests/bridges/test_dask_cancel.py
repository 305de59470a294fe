"""A cancel reaches Dask from every thread, including the one that delivers its outcomes."""

import asyncio
import operator
from functools import partial

import distributed
import pytest
from support import GUARD, eventually

from futuretask import ExecutorAdapter

pytestmark = pytest.mark.filterwarnings("error:coroutine .* was never awaited")

WAIT_FOR_FILE = """
import os, time
while not os.path.exists(path):
    time.sleep(0.005)
"""


@pytest.fixture
def every_thread_ends():
    """Dask starts threads as it goes, and keeps them."""


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=8, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def adapter(client, tmp_path):
    with ExecutorAdapter(client.get_executor()) as adapter:
        yield adapter
        (tmp_path / "end").touch()


@pytest.fixture
def endless(tmp_path):
    """A call that stays on the scheduler until a cancel gets there."""
    return partial(exec, WAIT_FOR_FILE, {"path": str(tmp_path / "end")})


def is_busy(client):
    return any(client.processing().values())


def wait_until_dask_has_dropped_them(client):
    eventually(lambda: not is_busy(client))


def test_the_first_failure_of_a_group_cancels_the_rest(client, adapter, endless, tmp_path):
    gate = tmp_path / "gate"
    with pytest.RaisesGroup(ZeroDivisionError), adapter.task_group() as group:
        tasks = [group.submit(endless) for _ in range(3)]
        group.submit(exec, WAIT_FOR_FILE + "1 / 0", {"path": str(gate)})
        gate.touch()
    assert all(task.cancelled() for task in tasks)
    wait_until_dask_has_dropped_them(client)


@pytest.mark.parametrize("how", [(), (False,), (True,)])
def test_a_done_callback_can_cancel(client, adapter, endless, tmp_path, how):
    gate = tmp_path / "gate"
    task = adapter.submit(endless)
    first = adapter.submit(exec, WAIT_FOR_FILE, {"path": str(gate)})
    first.add_done_callback(lambda _: task.cancel(*how))
    gate.touch()
    assert task.join(GUARD) and task.cancelled()
    wait_until_dask_has_dropped_them(client)


def test_invoke_any_cancels_the_losers(client, adapter, endless):
    assert adapter.invoke_any([endless, endless, int]) == 0
    wait_until_dask_has_dropped_them(client)


def test_a_map_that_fails_cancels_the_rest(client, adapter, endless):
    with pytest.raises(ValueError, match="invalid literal"):
        list(adapter.map(operator.call, [endless, endless, partial(int, "x")], ordered=False))
    wait_until_dask_has_dropped_them(client)


def test_a_coroutine_on_the_loop_of_an_asynchronous_client_can_cancel(client, endless, tmp_path):
    async def main():
        address = client.scheduler.address
        async with (
            distributed.Client(address, asynchronous=True, set_as_default=False) as own,
            ExecutorAdapter(own.get_executor()) as adapter,
        ):
            try:
                task = adapter.submit(endless)
                await asyncio.to_thread(eventually, partial(is_busy, client))
                assert task.cancel(True)
                await asyncio.to_thread(wait_until_dask_has_dropped_them, client)
            finally:
                (tmp_path / "end").touch()

    asyncio.run(main())
