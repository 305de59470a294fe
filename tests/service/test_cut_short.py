"""A stream that a cancelled read, or another reader, has closed never ends as if it were whole."""

import asyncio
import operator

import anyio
import pytest
from support import GUARD, Gate, all_of, in_thread, wait_all_threads_blocked

from futuretask import CancellationError, as_completed

KINDS = {
    "pinned": lambda pool, body: pool.iterate(body() for _ in range(2)),
    "unpinned": lambda pool, body: pool.iterate((body() for _ in range(2)), pinned=False),
    "map": lambda pool, body: pool.map(operator.call, [body, body]),
    "unordered": lambda pool, body: pool.map(operator.call, [body, body], ordered=False),
    "map of a stream": lambda pool, body: pool.map(str, pool.iterate(body() for _ in range(2))),
    "as_completed": lambda pool, body: as_completed([pool.submit(body), pool.submit(body)]),
}


@pytest.fixture(params=KINDS)
def make(request, pool):
    return lambda body: KINDS[request.param](pool, body)


async def test_after_a_cancelled_read_every_reader_and_every_read_is_told(loop, make):
    stream = make(Gate())
    other = in_thread(list, stream)
    wait_all_threads_blocked(other)
    async with anyio.create_task_group() as group:
        group.start_soon(all_of, stream)
        await anyio.wait_all_tasks_blocked()
        group.cancel_scope.cancel()
    assert isinstance(other.exception(GUARD), CancellationError)
    with pytest.raises(CancellationError, match="read of it was cancelled"):
        await anext(stream)
    with pytest.raises(CancellationError, match="read of it was cancelled"):
        next(stream)


@pytest.mark.asyncio
async def test_the_timeout_of_a_heartbeat_does_not_end_the_stream_in_silence(make):
    stream = make(Gate())
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(anext(stream), 0.001)
    with pytest.raises(CancellationError):
        await all_of(stream)


def test_an_interrupted_read_on_a_thread_counts_as_cancelled(make):
    stream = make(Gate())
    reader = in_thread(list, stream)
    wait_all_threads_blocked(reader)
    reader.cancel(True)
    assert reader.join(GUARD)
    with pytest.raises(CancellationError):
        next(stream)


async def test_a_cancelled_read_after_the_end_changes_nothing(loop, make):
    stream = make(int)
    assert len(await all_of(stream)) == 2
    with anyio.CancelScope() as scope:
        scope.cancel()
        await anext(stream, None)
    assert await all_of(stream) == []


def test_a_reader_that_waits_while_another_closes_is_told(make):
    stream = make(Gate())
    reader = in_thread(list, stream)
    wait_all_threads_blocked(reader)
    stream.close()
    assert isinstance(reader.exception(GUARD), CancellationError)
    assert list(stream) == []  # Whoever has closed it knows why it ends.


@pytest.mark.asyncio
async def test_so_is_a_reader_that_has_only_just_begun_to_wait(make):
    stream = make(Gate())
    reader = asyncio.ensure_future(anext(stream))
    await asyncio.sleep(0)
    stream.close()
    with pytest.raises(CancellationError, match="closed while"):
        await reader
