"""`LoopExecutor.enter` with a function that makes the context manager."""

import threading
from contextlib import asynccontextmanager, contextmanager, nullcontext

import aiohttp
import anyio
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server
from support import GUARD, LOOPS, current_loop, fail
from support_blocks import stopped_afterwards

from futuretask import CancellationError, LoopExecutor


@pytest.fixture(params=LOOPS)
def executor(request):
    with stopped_afterwards(LoopExecutor.in_thread(**LOOPS[request.param])) as executor:
        yield executor


@asynccontextmanager
async def arguments(*args, **kwargs):
    yield args, kwargs


def test_sync_code_can_use_aiohttp():
    async def greet(request):
        return web.Response(text=request.headers["X-Name"])

    app = web.Application()
    app.router.add_get("/", greet)
    with (
        LoopExecutor.in_thread(cancellation="native") as loop,
        loop.enter(Server, app, host="127.0.0.1") as server,
        loop.enter(aiohttp.ClientSession, headers={"X-Name": "x"}) as session,
        loop.enter(session.get, server.make_url("/")) as response,
    ):
        assert loop.submit(response.text).result(GUARD) == "x"
    assert session.closed


def test_the_factory_is_called_on_the_loop_and_only_on_entering(executor):
    calls = []
    entry = executor.enter(lambda: nullcontext(calls.append(current_loop())))
    loop = executor.submit(current_loop).result(GUARD)
    assert calls == []
    with entry:
        assert calls == [loop]


async def test_every_argument_reaches_the_factory(loop, executor):
    keywords = {"self": 1, "factory": 2, "async_context_manager": 3}
    async with executor.enter(arguments, 0, **keywords) as value:
        assert value == ((0,), keywords)


def test_an_async_factory_is_awaited(executor):
    async def connect(name):
        await anyio.sleep(0)
        return nullcontext(name)

    with executor.enter(connect, "a") as value:
        assert value == "a"


def test_an_async_factory_can_be_cancelled(executor):
    async def connect():
        executor.shutdown_now()
        await anyio.sleep_forever()

    with pytest.raises(CancellationError), executor.enter(connect):
        pass


def test_a_manager_that_is_callable_is_entered_as_it_is(executor):
    manager = arguments(1)
    with executor.enter(manager) as value:
        assert callable(manager) and value == ((1,), {})


def test_a_manager_can_be_passed_by_keyword(executor):
    with executor.enter(async_context_manager=nullcontext(1)) as value:
        assert value == 1


def test_the_failure_of_a_factory_is_raised_as_itself(executor, log):
    with pytest.raises(KeyError), executor.enter(fail, KeyError()):
        pass
    assert executor.submit(int).result(GUARD) == 0 and log() == []


def test_a_factory_that_makes_something_else_is_refused(executor):
    with pytest.raises(TypeError, match=r"int gave 0.*use submit"), executor.enter(int):
        pass
    with pytest.raises(TypeError, match="Use `with`"), executor.enter(threading.Lock):
        pass


def test_a_call_that_cannot_be_right_is_refused_at_once(executor):
    with pytest.raises(TypeError, match="takes no arguments"):
        executor.enter(arguments(), 1)
    with pytest.raises(TypeError, match="Use `with`"):
        executor.enter(contextmanager(lambda: (yield))())
    with pytest.raises(TypeError, match="first positional argument"):
        executor.enter(factory=arguments)
    coroutine = anyio.sleep(0)
    with pytest.raises(TypeError, match="Pass the function"):
        executor.enter(coroutine)
    coroutine.close()
