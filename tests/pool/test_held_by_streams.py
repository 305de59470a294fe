"""The warning for a pool whose workers are all held by pinned streams, in real time."""

import anyio
import pytest
from support import eventually_async


@pytest.fixture
def loop():
    """Only one, since the warning takes five seconds."""
    return anyio.run


async def test_readers_that_wait_for_the_pool_of_their_streams_are_warned(loop, make_pool, caplog):
    def export():
        yield from range(100)

    async def request(stream):
        async with stream:
            async for row in stream:
                await pool.run(abs, row)

    pool = make_pool(2, "exports")
    streams = [pool.iterate(export(), buffersize=2) for _ in range(2)]
    assert [await anext(stream) for stream in streams] == [0, 0]
    async with anyio.create_task_group() as group:
        for stream in streams:
            group.start_soon(request, stream)
        await eventually_async(lambda: caplog.records)
        group.cancel_scope.cancel()
    (record,) = caplog.records
    assert record.levelname == "WARNING"
    assert all(part in record.getMessage() for part in ["'exports'", "export (2)", "pinned=False"])
