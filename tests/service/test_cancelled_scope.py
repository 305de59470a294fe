"""A caller whose cancel scope is already cancelled starts no body."""

import anyio
import pytest

from futuretask import DirectExecutor, default_executor, to_thread

# A DirectExecutor runs the body inside the submit, so one that is started cannot go unseen.
CALLS = {
    "run": DirectExecutor().run,
    "run_and_join": DirectExecutor().run_and_join,
    "asyncify": lambda fn, *args: DirectExecutor().asyncify(fn)(*args),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@each_call
async def test_nothing_starts_however_often_the_caller_tries(loop, call):
    started = []
    with anyio.CancelScope() as scope:
        scope.cancel()
        for _ in range(3):
            with anyio.CancelScope(), pytest.raises(anyio.get_cancelled_exc_class()):
                await call(started.append, 1)
    assert started == []


@each_call
async def test_nothing_starts_in_a_child_of_a_cancelled_group_or_with_no_time_left(loop, call):
    started = []
    async with anyio.create_task_group() as group:
        group.cancel_scope.cancel()
        group.start_soon(call, started.append, "child")
    with anyio.move_on_after(0):
        await call(started.append, "no time")
    assert started == []


@each_call
async def test_a_shield_lets_the_body_start_only_while_it_stands(loop, call):
    started = []
    with anyio.CancelScope() as scope:
        scope.cancel()
        with anyio.CancelScope(shield=True):
            await call(started.append, "shielded")
            await anyio.sleep(0.001)
        await call(started.append, "after")
    assert started == ["shielded"] and scope.cancelled_caught


async def test_to_thread_starts_no_worker(loop):
    default_executor().shutdown()
    with anyio.CancelScope() as scope:
        scope.cancel()
        await to_thread(int)
    assert scope.cancelled_caught and default_executor().stats().workers == 0
