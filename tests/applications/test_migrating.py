"""Holds the migration guide's `run_sync`, as it is printed, to what anyio's own does."""

import re
import threading

import anyio
import pytest
from support import GUARD, ROOT

from futuretask import default_executor, is_interrupted

PAGE = (ROOT / "docs/migrating.md").read_text("utf-8")
GUIDE = {}
exec(re.search(r"^```python\n(.*?)^```", PAGE, re.M | re.S)[1], GUIDE)

theirs_and_ours = pytest.mark.parametrize(
    "run_sync", [anyio.to_thread.run_sync, GUIDE["run_sync"]], ids=["anyio", "guide"]
)


async def cancel_during_the_call(run_sync):
    """Gives the values that reached the caller, and whether the body saw an interrupt."""
    started, cancelled = threading.Event(), threading.Event()
    values, interrupts = [], []

    def take_job():
        started.set()
        assert cancelled.wait(GUARD)
        interrupts.append(is_interrupted())
        return "job"

    async def call():
        with scope:
            values.append(await run_sync(take_job))

    scope = anyio.CancelScope()
    async with anyio.create_task_group() as group:
        group.start_soon(call)
        assert await anyio.to_thread.run_sync(started.wait, GUARD)
        scope.cancel()
        await anyio.wait_all_tasks_blocked()
        cancelled.set()
    return values, interrupts


@theirs_and_ours
async def test_a_cancelled_call_finishes_and_returns_its_value(loop, run_sync):
    assert await cancel_during_the_call(run_sync) == (["job"], [False])


async def test_run_and_join_interrupts_the_call_and_drops_its_value(loop, pool):
    assert await cancel_during_the_call(pool.run_and_join) == ([], [True])


@theirs_and_ours
async def test_no_call_starts_in_a_cancelled_scope(loop, run_sync):
    calls = []
    with anyio.CancelScope() as scope:
        scope.cancel()
        await run_sync(lambda: calls.append("started"))
    assert scope.cancelled_caught
    assert calls == []


@theirs_and_ours
async def test_a_failure_is_raised_as_itself(loop, run_sync):
    with pytest.raises(ZeroDivisionError):
        await run_sync(lambda: 1 / 0)


@pytest.fixture(autouse=True)
def the_shared_pool_ends():
    yield
    default_executor().shutdown()
