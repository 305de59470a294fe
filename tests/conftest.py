"""Runs async tests on each loop, and checks that no test leaves a thread behind.

An `async def` test picks its loops in one of three ways: the `loop` fixture (asyncio, uvloop and
trio), the `caller` fixture (those and a plain thread), or the `asyncio` mark of pytest-asyncio
(asyncio and uvloop), for what only asyncio has. uvloop is left out where it is not installed.
"""

import gc
import inspect
import os
import threading
from functools import partial

import anyio
import pytest
from support import ASYNCIO_LOOPS, GUARD, LOOPS, NEW_LOOPS, drive

from futuretask import ThreadPoolExecutor

# Hundreds of tests start a Python of their own, and each would compile the library anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def pytest_addoption(parser):
    parser.addoption("--stress-rounds", type=int, default=3, help="rounds of the stress test")
    parser.addoption("--stress-seed", type=int, default=0, help="seed of its first round")
    parser.addoption("--jdk-traces", help="a file of other traces from tests/jdk/Record.java")


def pytest_asyncio_loop_factories(config, item):
    return dict(zip(ASYNCIO_LOOPS, NEW_LOOPS, strict=True))


@pytest.fixture(params=LOOPS)
def loop(request):
    """Runs an async function on one kind of loop."""
    return partial(anyio.run, **LOOPS[request.param])


@pytest.fixture(params=["thread", *LOOPS])
def caller(request):
    if request.param == "thread":
        return lambda test: drive(test())
    return partial(anyio.run, **LOOPS[request.param])


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    run = pyfuncitem.funcargs.get("loop") or pyfuncitem.funcargs.get("caller")
    if run is None or not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    names = inspect.signature(pyfuncitem.obj).parameters
    run(partial(pyfuncitem.obj, **{name: pyfuncitem.funcargs[name] for name in names}))
    return True


@pytest.fixture(autouse=True, scope="module")
def collections_are_quick():
    """Many tests run the collector, which would spend its time on all that pytest has imported."""
    if hasattr(gc, "freeze"):  # PyPy has none.
        gc.collect()
        gc.freeze()


@pytest.fixture(autouse=True)
def every_thread_ends():
    before = set(threading.enumerate())
    yield
    for thread in set(threading.enumerate()) - before:
        if thread.is_alive() and not thread.daemon:
            thread.join(GUARD)
            assert not thread.is_alive()


@pytest.fixture
def make_pool():
    pools = []

    def make(*args, **kwargs):
        pools.append(ThreadPoolExecutor(*args, **kwargs))
        return pools[-1]

    yield make
    for pool in pools:
        pool.shutdown_now()
    assert all(pool.await_termination(GUARD) for pool in pools)


@pytest.fixture
def pool(make_pool):
    return make_pool(4)


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


@pytest.fixture
def log(caplog):
    """Returns the exceptions that the library has logged during the test."""
    gc.collect()
    caplog.clear()
    return lambda: [r.exc_info and r.exc_info[1] for r in caplog.records if r.name == "futuretask"]
