"""On a loop's thread five calls give a coroutine. If it is dropped, the warning says what to do."""

import asyncio
import gc
import inspect
import re
import warnings
from contextlib import contextmanager

import pytest
from support import GUARD

from futuretask import DirectExecutor

CALLS = {
    "get": lambda task, executor: task.get(GUARD),
    "join": lambda task, executor: task.join(GUARD),
    "invoke_all": lambda task, executor: executor.invoke_all([int]),
    "invoke_any": lambda task, executor: executor.invoke_any([int]),
    "await_termination": lambda task, executor: executor.await_termination(0),
}
each_call = pytest.mark.parametrize("name", CALLS)


@contextmanager
def runtime_warnings():
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
        gc.collect(0)
    messages += [str(each.message) for each in caught if each.category is RuntimeWarning]


@each_call
@pytest.mark.parametrize("kind", ["pool", "direct"])
async def test_the_warning_names_await_and_the_blocking_twin(loop, pool, kind, name):
    executor = pool if kind == "pool" else DirectExecutor()
    with runtime_warnings() as messages:
        assert CALLS[name](executor.submit(int), executor)
    [message] = messages
    assert "never awaited" in message and f"{name}_sync" in message
    assert re.search(r"\bawait\b", message)


async def test_get_without_a_timeout_warns_too(loop, pool):
    with runtime_warnings() as messages:
        pool.submit(int).get()
    [message] = messages
    assert "get_sync" in message


@each_call
async def test_it_is_a_real_coroutine_and_silent_if_awaited_or_closed(loop, pool, name):
    task = pool.submit(int)
    with runtime_warnings() as messages:
        first, second = CALLS[name](task, pool), CALLS[name](task, pool)
        assert inspect.iscoroutine(first)
        await first
        second.close()
        del first, second
    assert messages == []


@each_call
def test_asyncio_takes_it_for_a_task(pool, name):
    async def main():
        await asyncio.create_task(CALLS[name](pool.submit(int), pool))

    asyncio.run(main())


@each_call
def test_a_plain_callback_on_a_loop_is_warned_too(pool, name):
    async def main():
        asyncio.get_running_loop().call_soon(CALLS[name], pool.submit(int), pool)
        await asyncio.sleep(0)

    with runtime_warnings() as messages:
        asyncio.run(main())
    [message] = messages
    assert f"{name}_sync" in message


@each_call
def test_a_plain_thread_gets_the_value_and_no_warning(pool, name):
    with runtime_warnings() as messages:
        assert not inspect.isawaitable(CALLS[name](pool.submit(int), pool))
    assert messages == []
