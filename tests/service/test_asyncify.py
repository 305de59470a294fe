"""`asyncify`. The annotations here are strings, which FastAPI must find the way to resolve."""

from __future__ import annotations

import inspect
import threading
from functools import partial
from typing import Annotated

import anyio
import pytest
from support import GUARD, all_of, eventually_async
from support_blocks import Lingering

from futuretask import LoopExecutor


def greet(name: str, /, *, fn: str = "!", self: int = 1) -> str:
    """Say hello."""
    return f"hello {name}{fn * self}"


async def test_the_call_runs_on_a_worker_with_its_arguments(loop, pool):
    assert await pool.asyncify(threading.current_thread)() is not threading.current_thread()
    assert await pool.asyncify(greet)("you", fn="?", self=2) == "hello you??"
    assert await pool.asyncify(partial(greet, "me"))() == "hello me!"
    assert await pool.asyncify(dict)(a=1) == {"a": 1}


def test_it_is_an_async_def_with_the_name_docstring_and_signature(pool):
    wrapped = pool.asyncify(greet)
    assert inspect.iscoroutinefunction(wrapped) and pool.stats().workers == 0
    assert (wrapped.__name__, wrapped.__doc__) == ("greet", "Say hello.")
    assert inspect.signature(wrapped, eval_str=True) == inspect.signature(greet, eval_str=True)


async def test_it_decorates_methods_of_each_kind(loop, pool):
    class Store:
        @pool.asyncify
        def plain(self, value):
            return self, value

        @classmethod
        @pool.asyncify
        def of_class(cls, value):
            return cls, value

        @staticmethod
        @pool.asyncify
        def static(value):
            return value

    store = Store()
    results = [await store.plain(1), await store.of_class(2), await store.static(3)]
    assert results == [(store, 1), (Store, 2), 3]


async def test_a_failure_is_raised_as_itself_and_a_cancel_interrupts(loop, pool):
    with pytest.raises(ValueError, match="invalid literal"):
        await pool.asyncify(int)("x")
    body = Lingering().leaves_at_once()
    async with anyio.create_task_group() as group:
        group.start_soon(pool.asyncify(body))
        await eventually_async(body.started.is_set)
        group.cancel_scope.cancel()
    assert body.left.wait(GUARD)


async def test_a_loop_executor_takes_an_async_def(loop):
    async def where():
        return threading.current_thread()

    async with LoopExecutor.in_thread() as service:
        assert await service.asyncify(where)() is not threading.current_thread()


def test_bad_input_is_refused_where_it_is_decorated(pool):
    def rows():
        yield

    for thing, remedy in [(5, "not callable"), (all_of, "LoopExecutor"), (rows, "iterate")]:
        with pytest.raises(TypeError, match=remedy):
            pool.asyncify(thing)


@pytest.mark.asyncio
async def test_it_serves_under_fastapis_decorators_and_as_a_dependency(make_pool, monkeypatch):
    fastapi = pytest.importorskip("fastapi")
    httpx = pytest.importorskip("httpx")
    pool, app = make_pool(1, "ours"), fastapi.FastAPI()

    @pool.asyncify
    def find_user(name: Annotated[str, "from the query"]) -> str:
        return f"{name} on {threading.current_thread().name}"

    monkeypatch.setitem(globals(), "User", Annotated[str, fastapi.Depends(find_user)])

    @app.get("/items/{number}")
    @pool.asyncify
    def item(number: int, user: User) -> list[int | str]:  # noqa: F821  # It is set above.
        """Look an item up."""
        if not number:
            raise fastapi.HTTPException(404)
        return [number, user, threading.current_thread().name]

    async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
        found, missing, bad = [await client.get(f"http://app/items/{n}?name=ann") for n in "70x"]
    assert found.json() == [7, "ann on ours_0", "ours_0"]
    assert (missing.status_code, bad.status_code) == (404, 422)
    assert app.openapi()["paths"]["/items/{number}"]["get"]["description"] == "Look an item up."
