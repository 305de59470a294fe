"""`async with LoopExecutor()` where asyncio, and not the user, picks the task that leaves it."""

import asyncio

import pytest
import pytest_asyncio

from futuretask import LoopExecutor

pytestmark = pytest.mark.asyncio


@pytest.fixture(params=["anyio", "native"])
def cancellation(request):
    return request.param


@pytest_asyncio.fixture
async def executor(cancellation):
    async with LoopExecutor(cancellation=cancellation) as executor:
        yield executor
    assert executor.is_terminated()


async def test_a_fixture_can_hold_the_block(executor):
    assert await executor.run(asyncio.sleep, 0, "value") == "value"


async def test_a_generator_that_holds_the_block_can_be_dropped(cancellation):
    async def values():
        try:
            async with LoopExecutor(cancellation=cancellation) as executor:
                yield await executor.run(asyncio.sleep, 0, "value")
        except BaseException as error:
            ending.set_result(type(error))
            raise

    ending = asyncio.get_running_loop().create_future()
    assert await anext(values()) == "value"
    assert await ending is GeneratorExit
