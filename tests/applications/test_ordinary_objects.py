"""Mocks, proxies and unusual exceptions pass through as they do on the stdlib's pool."""

import asyncio
import concurrent.futures
import dataclasses
import functools
import traceback
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
from support import GUARD, Gate, fail

import futuretask
from futuretask import (
    DirectExecutor,
    ExecutionError,
    ExecutorAdapter,
    FutureTask,
    LoopExecutor,
    ThreadPerTaskExecutor,
    ThreadPoolExecutor,
    on_interrupt,
)

EXECUTORS = {
    "pool": partial(ThreadPoolExecutor, 1),
    "thread per task": ThreadPerTaskExecutor,
    "direct": DirectExecutor,
    "adapter": lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1)),
    "asyncio": LoopExecutor.in_thread,
    "trio": partial(LoopExecutor.in_thread, "trio"),
}


@pytest.fixture(params=EXECUTORS)
def executor(request):
    with EXECUTORS[request.param]() as executor:
        yield executor


def load(*keys):
    return "value"


async def load_async(*keys):
    return "value"


class Store:
    def load(self, *keys): ...

    @classmethod
    def open(cls, *keys): ...

    @staticmethod
    def check(*keys): ...

    def __call__(self, *keys): ...

    async def load_async(self, *keys): ...


def answering(fake):
    fake.return_value = "value"
    return fake


def patched(name, **options):
    with mock.patch.object(Store, name, **options) as fake:
        answering(fake)
        return getattr(Store(), name)


class AnswersAnyName:
    """An RPC stub, on which every attribute is another remote method."""

    def __getattr__(self, name):
        return AnswersAnyName()

    def __call__(self, *keys):
        return "value"


class Proxy:
    """Claims the class of what it wraps, as lazy objects and `wrapt` do."""

    def __init__(self, target):
        self._target = target

    @property
    def __class__(self):
        return type(self._target)

    def __getattr__(self, name):
        return getattr(self._target, name)

    def __call__(self, *keys):
        return self._target(*keys)


@dataclasses.dataclass
class UnhashableAndFalse:
    def __call__(self, *keys):
        return "value"

    def __bool__(self):
        return False


@functools.wraps(load_async)
def sync_wrapper(*keys):
    return "value"


PLAIN = {
    "Mock": lambda: answering(mock.Mock()),
    "MagicMock": lambda: answering(mock.MagicMock()),
    "Mock with spec": lambda: answering(mock.Mock(spec=load)),
    "Mock with spec_set": lambda: answering(mock.Mock(spec_set=load)),
    "Mock that wraps": lambda: mock.Mock(spec=load, wraps=load),
    "MagicMock with spec": lambda: answering(mock.MagicMock(spec=load)),
    "mock of a bound method": lambda: answering(mock.MagicMock(spec=Store().load)),
    "mock of a builtin": lambda: answering(mock.Mock(spec=len)),
    "mock of a partial": lambda: answering(mock.Mock(spec=partial(load))),
    "mock of an instance": lambda: answering(mock.Mock(spec=Store())),
    "partial of a mock": lambda: partial(answering(mock.Mock(spec=load)), 1),
    "autospec function": lambda: answering(mock.create_autospec(load)),
    "autospec method": lambda: answering(mock.create_autospec(Store)().load),
    "autospec instance": lambda: answering(mock.create_autospec(Store, instance=True).load),
    "autospec classmethod": lambda: answering(mock.create_autospec(Store).open),
    "autospec staticmethod": lambda: answering(mock.create_autospec(Store).check),
    "patch with autospec": lambda: patched("load", autospec=True),
    "patch with spec": lambda: patched("load", spec=True),
    "RPC stub": AnswersAnyName,
    "proxy of a function": lambda: Proxy(load),
    "proxy of a partial": lambda: Proxy(partial(load)),
    "unhashable and false": UnhashableAndFalse,
    "sync wrapper of an async def": lambda: sync_wrapper,
}
ASYNC = {
    "AsyncMock": lambda: answering(mock.AsyncMock()),
    "AsyncMock with spec": lambda: answering(mock.AsyncMock(spec=load_async)),
    "autospec async method": lambda: answering(mock.create_autospec(Store)().load_async),
    "partial of an AsyncMock": lambda: partial(answering(mock.AsyncMock())),
    "proxy of an async def": lambda: Proxy(load_async),
}


@pytest.mark.parametrize("make", PLAIN.values(), ids=PLAIN)
def test_every_pool_calls_a_plain_callable(any_pool, make):
    with any_pool(1) as pool:
        assert pool.submit(make(), 1).result(GUARD) == "value"
        assert list(pool.map(make(), [1])) == ["value"]


def test_every_executor_calls_a_plain_callable_by_every_route(executor):
    for name, make in PLAIN.items():
        fn = make()
        assert executor.submit(fn).result(GUARD) == "value", name
        assert executor.submit_runnable(fn, "given").result(GUARD) == "given", name
        assert executor.invoke_any([fn]) == "value", name
        assert list(executor.map(fn, [1])) == ["value"], name


@pytest.mark.parametrize("make", PLAIN.values(), ids=PLAIN)
def test_a_plain_callable_can_be_a_body_or_a_callback(make, log):
    task = FutureTask(make())
    task.add_done_callback(make())
    task.run()
    FutureTask.from_runnable(make()).run()
    with on_interrupt(make()):
        assert task.result() == "value" and log() == []


@pytest.mark.parametrize("make", ASYNC.values(), ids=ASYNC)
def test_a_stand_in_for_an_async_def_is_still_for_a_loop_only(pool, make):
    with pytest.raises(TypeError, match="async def"):
        pool.submit(make())
    with LoopExecutor.in_thread() as executor:
        assert executor.submit(make()).result(GUARD) == "value"


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int = 1


@dataclasses.dataclass(frozen=True, slots=True)
class FrozenWithSlots(Exception):
    code: int = 1


@dataclasses.dataclass
class Unhashable(Exception):
    code: int = 1


class Empty(Exception):
    def __len__(self):
        return 0


class Unprintable(Exception):
    def __repr__(self):
        raise RuntimeError("no repr")

    __str__ = __repr__


class ReadOnly(BaseException):
    def __setattr__(self, name, value):
        raise AttributeError(name)


ERRORS = [Frozen, FrozenWithSlots, Unhashable, Empty, Unprintable, ReadOnly]


def raised_by(fn, *args):
    try:
        fn(*args)
    except BaseException as error:
        return error


async def raised_in(awaitable):
    try:
        await awaitable
    except BaseException as error:
        return [error]


def fail_in_blocks(error):
    with on_interrupt(int), on_interrupt(int):
        raise error


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize("body", [fail, fail_in_blocks])
def test_an_unusual_exception_arrives_as_itself_by_every_route(executor, body, kind):
    error = kind()
    task = executor.submit(body, error)
    assert task.exception(GUARD) is error and raised_by(task.result) is error
    assert isinstance(wrapper := raised_by(task.get), ExecutionError) and wrapper.__cause__ is error
    assert raised_by(list, executor.map(body, [error])) is error
    assert raised_by(executor.invoke_any, [partial(body, error)]).__cause__.exceptions[0] is error
    for awaitable in (task, executor.run(body, error)):
        assert asyncio.run(raised_in(awaitable))[0] is error
    assert "EXCEPTIONAL" in repr(task)


@pytest.mark.parametrize("kind", [*ERRORS, StopIteration, StopAsyncIteration, GeneratorExit])
def test_on_interrupt_lets_any_exception_out_untouched(pool, kind):
    def body(error):
        with on_interrupt(gate.open):
            gate()
            raise error

    outside, inside, gate = kind(), kind(), Gate(deaf=True)
    assert raised_by(fail_in_blocks, outside) is outside
    task = pool.submit(body, inside)
    assert gate.started.wait(GUARD) and task.interrupt()
    assert task.exception(GUARD) is inside and inside.__context__ is None
    assert traceback.extract_tb(inside.__traceback__)[-1].name == "body"


def test_on_interrupt_still_works_as_a_decorator_and_in_an_exit_stack(pool):
    first, second = Gate(deaf=True), Gate(deaf=True)

    def stacked():
        with ExitStack() as stack:
            stack.enter_context(on_interrupt(second.open))
            return second()

    decorated = on_interrupt(first.open)(lambda: first())
    for gate, body in ((first, decorated), (second, stacked)):
        task = pool.submit(body)
        assert gate.started.wait(GUARD) and task.interrupt()
        assert task.result(GUARD) == "opened"


@pytest.mark.parametrize("kind", ERRORS)
def test_an_unusual_exception_leaves_the_block_of_an_executor_as_itself(executor, kind):
    def block(error):
        with executor:
            raise error

    assert raised_by(block, error := kind()) is error


def test_the_library_does_not_measure_objects_which_pypy_cannot():
    for path in Path(futuretask.__file__).parent.rglob("*.py"):
        source = path.read_text()
        assert "__sizeof__" not in source and "getsizeof" not in source, path
