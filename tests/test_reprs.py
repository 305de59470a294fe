"""How tasks and executors name themselves, and what `python -X dev` adds."""

import asyncio
import concurrent.futures
import contextvars
import json
import operator
import re
import textwrap
import threading
import weakref
from contextlib import asynccontextmanager
from functools import lru_cache, partial
from unittest.mock import MagicMock, Mock, create_autospec

import anyio
import pytest
from support import GUARD, LOOPS, Gate, Thing, fail, finish, in_thread, needs_uvloop, start_python

import futuretask
from futuretask import (
    DirectExecutor,
    ExecutorAdapter,
    FutureTask,
    LoopExecutor,
    ThreadPerTaskExecutor,
    ThreadPoolExecutor,
    as_completed,
    compat,
    on_interrupt,
    run_on_loop,
)


def plain(thing):
    return re.sub(" at 0x[0-9a-f]+", "", repr(thing))


def query(*args):
    pass


class Client:
    def __call__(self):
        pass

    def get(self):
        pass

    @classmethod
    def connect(cls):
        pass

    def __repr__(self):
        raise AssertionError("a repr may show a secret")


class BrokenProxy(Client):
    def __getattr__(self, name):
        raise RuntimeError("working outside of a request")


class RemoteMethod(Client):
    def __getattr__(self, name):
        return self


NAMES = [
    (query, "query"),
    (lambda: None, "<lambda>"),
    (len, "len"),
    ([].clear, "list.clear"),
    (Client, "Client"),
    (Client(), "Client"),
    (Client().get, "Client.get"),
    (Client.connect, "Client.connect"),
    (BrokenProxy(), "BrokenProxy"),
    (RemoteMethod(), "RemoteMethod"),
    (partial(query, Client()), "query"),
    (partial(lru_cache(query), 1), "query"),
    (partial(contextvars.Context().run, partial(query, 1)), "query"),
    (operator.methodcaller("upper"), "methodcaller"),
    (Mock(), "Mock"),
    (MagicMock(spec=query), "MagicMock"),
    (create_autospec(query), "query"),
]


@pytest.mark.parametrize("case", NAMES, ids=[name for _, name in NAMES])
def test_any_callable_has_a_name(case):
    fn, name = case
    assert plain(FutureTask(fn, Client())) == f"<FutureTask: NEW, {name}>"
    assert plain(FutureTask.from_runnable(fn)) == f"<FutureTask: NEW, {name}>"


def test_a_name_is_never_looked_up_under_a_lock():
    class Proxy:
        def __call__(self):
            return pool.running_tasks()

        def __getattr__(self, name):
            if name == "__qualname__":
                # Another thread takes each of the pool's locks.
                looks.append(in_thread(lambda: (pool.stats(), pool.submit(int))).join(GUARD))
            raise AttributeError(name)

    looks = []
    with ThreadPoolExecutor(1, queue_capacity=9, on_task_end=id) as pool:
        assert pool.submit(Proxy()).result(GUARD)[0].name.endswith("Proxy")
    assert looks == [True, True]


def test_a_task_names_its_function_until_it_is_final(pool):
    gate = Gate()
    task = gate.running_on(pool)
    assert plain(task) == "<FutureTask: NEW, running, Gate>"
    gate.open()
    assert task.join(GUARD) and plain(task) == "<FutureTask: NORMAL>"
    failed = pool.submit(fail, KeyError("k"))
    assert failed.exception(GUARD) and plain(failed) == "<FutureTask: EXCEPTIONAL, KeyError: 'k'>"
    assert plain(FutureTask.from_future(concurrent.futures.Future())) == "<FutureTask: NEW>"


def test_naming_keeps_no_argument_alive(no_collector):
    thing = Thing()
    task, reference = FutureTask(partial(query, thing), thing), weakref.ref(thing)
    del thing
    repr(task)
    task.cancel()
    assert reference() is None


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, compat.ThreadPoolExecutor])
def test_a_pool_gives_its_name_state_and_counts(kind):
    def expected(state, counts):
        return f"<ThreadPoolExecutor: {state}, name='db', {counts}>"

    with kind(1, "db") as pool:
        (gate := Gate()).running_on(pool)
        pool.submit(int)
        busy = "workers=1/1, active=1, queued=1, completed=0"
        seen = [plain(pool), pool.shutdown(wait=False) or plain(pool)]
        gate.open()
    assert seen == [expected("running", busy), expected("shutting down", busy)]
    assert plain(pool) == expected("terminated", "workers=0/1, active=0, queued=0, completed=2")


@pytest.mark.parametrize(
    "make",
    [
        DirectExecutor,
        ThreadPerTaskExecutor,
        LoopExecutor.in_thread,
        lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1)),
    ],
)
def test_any_other_executor_gives_its_state_and_count(make):
    with make() as executor:
        name = type(executor).__name__
        assert executor.submit(plain, executor).result(GUARD) == f"<{name}: running, unfinished=1>"
    assert plain(executor) == f"<{name}: terminated, unfinished=0>"


def test_a_pool_has_a_repr_before_its_init():
    class Subclass(ThreadPoolExecutor):
        def __init__(self):
            assert plain(self).startswith("<Subclass: running")

    Subclass()


def test_what_the_calls_return_shows_public_names_only(pool):
    adapter = ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1))
    with adapter, LoopExecutor.in_thread() as to_loop:
        streams = {
            "map": [pool.map(int, []), adapter.map(int, [], chunksize=2)],
            "iterate": [pool.iterate([]), DirectExecutor().iterate([])],
            "as_completed": [as_completed([])],
        }
        for kind, examples in streams.items():
            assert {plain(each) for each in examples} == {f"<Stream of {kind}>"}
            assert all(isinstance(each, futuretask.Stream) for each in examples)
        assert plain(pool.task_group()) == "<TaskGroup: new, unfinished=0>"
        assert plain(to_loop.enter(asyncio.Lock())).startswith("<LoopExecutor.enter(<asyncio.")
        assert plain(on_interrupt(int)) == "<futuretask.on_interrupt object>"
        assert plain(pool.stats()).startswith("PoolStats(workers=0, ")


async def own_name(*args):
    return anyio.get_current_task().name


async def own_names():
    yield await own_name()


@pytest.mark.parametrize("options", LOOPS.values(), ids=LOOPS)
def test_the_loops_task_is_named_after_the_users_function(options):
    with LoopExecutor.in_thread(**options) as to_loop:
        assert to_loop.submit(own_name).result(GUARD) == "own_name"
        assert to_loop.submit(partial(own_name, "secret")).result(GUARD) == "own_name"
        assert list(to_loop.map(own_name, [1])) == ["own_name"]
        assert list(to_loop.iterate(own_names())) == ["own_names"]
        with to_loop.enter(asynccontextmanager(own_names)()) as name:
            assert name == "own_names"


async def test_so_is_the_task_that_run_on_loop_makes(loop, pool):
    assert await pool.run(run_on_loop, own_name) == "own_name"


@pytest.mark.asyncio
async def test_asyncio_to_thread_is_named_after_the_users_function():
    reports = []
    async with ThreadPoolExecutor(on_task_end=reports.append) as pool:
        asyncio.get_running_loop().set_default_executor(pool)
        await asyncio.to_thread(threading.get_ident)
    assert [report.name for report in reports] == ["get_ident"]


# Each line that ends in a comment submits a task, whose text is kept under that comment.
SITES = """
    import asyncio, concurrent.futures, json, logging
    import anyio, uvloop
    from futuretask import *

    class Keep(logging.Handler):
        def emit(self, record):
            texts["log"] = record.getMessage()

    def note(key):
        texts[key] = str(pool.running_tasks()[0]).splitlines()[0]

    def error_of(task):
        try:
            task.get_sync()
        except ExecutionError as error:
            return str(error)

    async def on_asyncio(kind):
        await pool.run(note, f"{kind} run")  # asyncio run, uvloop run
        await asyncio.gather(pool.run(note, f"{kind} gather"))  # asyncio gather, uvloop gather

    async def as_default():
        asyncio.get_running_loop().set_default_executor(pool)
        await asyncio.to_thread(note, "to_thread")  # to_thread
        await asyncio.gather(asyncio.to_thread(note, "gathered"))  # gathered

    async def on_trio():
        await pool.run_and_join(note, "trio")  # trio
        async with anyio.create_task_group() as group:
            group.start_soon(pool.run, note, "unknown")

    texts = {}
    logging.getLogger("futuretask").addHandler(Keep())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(note, "submit")  # submit
        list(pool.map(note, ["map"]))  # map
        pool.invoke_all([lambda: note("invoke_all")])  # invoke_all
        with pool.task_group() as group:
            group.submit(note, "group")  # group
        failed = pool.submit(int, "x")  # error
        texts["error"] = error_of(failed)
        pool.submit(int, "x")  # log
        pool.submit(pool.submit, note, "unknown too").result().result()
        asyncio.run(on_asyncio("asyncio"))
        uvloop.run(on_asyncio("uvloop"))
        anyio.run(on_trio, backend="trio")
        asyncio.run(as_default())
    with LoopExecutor.in_thread() as to_loop:
        failed = to_loop.submit(asyncio.sleep, "x")  # loop
        texts["loop"] = error_of(failed)
    with ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1)) as adapter:
        failed = adapter.submit(int, "x")  # adapter
        texts["adapter"] = error_of(failed)
    print(json.dumps(texts))
"""


@pytest.mark.parametrize("dev_mode", [False, True])
@needs_uvloop
def test_in_dev_mode_a_task_tells_where_it_was_submitted(tmp_path, monkeypatch, dev_mode):
    monkeypatch.delenv("PYTHONDEVMODE", raising=False)
    script = tmp_path / "app.py"
    script.write_text(textwrap.dedent(SITES))
    result = finish(start_python(*["-X", "dev"] * dev_mode, script))
    assert result.returncode == 0, result.stderr
    expected = {"unknown": None, "unknown too": None}
    for number, line in enumerate(SITES.splitlines(), 1):
        for key in filter(None, line.partition("  # ")[2].split(", ")):
            expected[key] = f"{script}:{number}" if dev_mode else None
    pattern = re.compile(r" \(submitted at (.*), in \S+\)$")
    sites = {key: pattern.search(text) for key, text in json.loads(result.stdout).items()}
    assert {key: site and site[1] for key, site in sites.items()} == expected
