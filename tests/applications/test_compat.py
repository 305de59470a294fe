"""A program that works on the stdlib's pool works the same on `futuretask.compat`'s."""

import asyncio
import concurrent.futures
import contextvars
import inspect
import math
import queue
import sys
import threading
import weakref
from concurrent.futures.thread import BrokenThreadPool
from functools import partial
from importlib import import_module

import pytest
from support import GUARD, Gate, eventually, fail, in_thread

import futuretask
from futuretask import FutureTask

needs_3_14 = pytest.mark.skipif(sys.version_info < (3, 14), reason="new in Python 3.14")


@pytest.fixture
def compat():
    return import_module("futuretask.compat").ThreadPoolExecutor


@pytest.mark.parametrize("kind", [queue.LifoQueue, queue.PriorityQueue])
def test_a_work_queue_with_another_order_is_refused_with_the_remedy(compat, kind):
    with compat(1) as pool:
        with pytest.raises(TypeError, match=f"cannot be a {kind.__name__}.*Assign a plain queue"):
            pool._work_queue = kind()
        assert pool.submit(int).result(GUARD) == 0


def threads_used(pool, width):
    """Make `width` calls meet, and then see whether further calls get further threads."""
    together = threading.Barrier(width + 1, timeout=GUARD)
    go = threading.Event()

    def call(meets):
        if meets:
            together.wait()
        go.wait(GUARD)
        return threading.current_thread()

    tasks = [pool.submit(call, number < width) for number in range(width + 3)]
    together.wait()
    go.set()
    return len({task.result(GUARD) for task in tasks})


def test_it_is_a_futuretask_pool_that_can_still_copy(compat):
    assert issubclass(compat, futuretask.ThreadPoolExecutor)
    assert issubclass(compat, concurrent.futures.ThreadPoolExecutor)
    variable = contextvars.ContextVar("variable")
    variable.set("submitter")
    with compat(1, copy_context=True, queue_capacity=4) as pool:
        task = pool.submit(variable.get)
    assert isinstance(task, FutureTask) and task.get() == "submitter"


# What the constructor and submit take


@pytest.mark.parametrize(("size", "width"), [(1.5, 2), (0.5, 1), (2.0, 2), (True, 1)])
def test_a_size_need_not_be_an_integer(drop_in, size, width):
    with drop_in(size) as pool:
        assert threads_used(pool, width) == width
        assert pool._max_workers == size


def test_a_size_may_be_infinite(drop_in):
    with drop_in(math.inf) as pool:
        assert threads_used(pool, 3) >= 3


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"max_workers": 0}, ValueError),
        ({"max_workers": -0.5}, ValueError),
        ({"max_workers": "2"}, TypeError),
        ({"initializer": "not callable"}, TypeError),
        ({"no_such_option": 1}, TypeError),
    ],
)
def test_bad_arguments_raise_the_same_errors(drop_in, options, error):
    with pytest.raises(error):
        drop_in(**options)


def test_the_default_size_is_the_same(drop_in):
    with drop_in() as pool, concurrent.futures.ThreadPoolExecutor() as reference:
        assert pool._max_workers == reference._max_workers


@pytest.mark.parametrize(
    ("prefix", "start"), [("db", "db_0"), (7, "7_0"), (None, "ThreadPoolExecutor-")]
)
def test_threads_get_the_same_names(drop_in, prefix, start):
    with drop_in(1, prefix) as pool:
        assert pool.submit(threading.current_thread).result(GUARD).name.startswith(start)


def test_initargs_are_not_looked_at_without_an_initializer(drop_in):
    with drop_in(1, initargs=None) as pool:
        assert pool.submit(int).result(GUARD) == 0


async def double(number):
    return 2 * number


class Doubler:
    async def __call__(self, number):
        return 2 * number


@pytest.mark.parametrize(
    "fn", [double, partial(double), Doubler(), Doubler().__call__], ids=lambda fn: type(fn).__name__
)
def test_an_async_def_gives_its_coroutine(drop_in, fn):
    with drop_in(1) as pool:
        assert asyncio.run(pool.submit(fn, 1).result(GUARD)) == 2
        assert [asyncio.run(coroutine) for coroutine in pool.map(fn, [2, 3])] == [4, 6]


def test_an_async_generator_function_gives_its_generator(drop_in):
    async def rows():
        yield

    with drop_in(1) as pool:
        assert inspect.isasyncgen(pool.submit(rows).result(GUARD))


def test_something_that_is_not_callable_fails_in_its_future(drop_in):
    with drop_in(1) as pool:
        assert isinstance(pool.submit(None).exception(GUARD), TypeError)
        results = pool.map(None, [1])
        with pytest.raises(TypeError):
            next(results)
        assert list(pool.map(None, [])) == []


def test_any_keyword_reaches_the_function(drop_in):
    keywords = dict.fromkeys(["fn", "self", "args", "kwargs", "timeout", "context"], 1)
    with drop_in(1) as pool:
        assert pool.submit(dict, **keywords).result(GUARD) == keywords


# Futures, map and the end of the pool


@pytest.mark.parametrize(
    "kind", [SystemExit, KeyboardInterrupt, StopIteration, GeneratorExit, asyncio.CancelledError]
)
def test_any_exception_is_the_failure_of_its_future(drop_in, kind):
    with drop_in(1) as pool:
        future = pool.submit(fail, error := kind())
        assert future.exception(GUARD) is error and not future.cancelled()
        assert pool.submit(int).result(GUARD) == 0


def test_a_future_can_be_labelled_and_referred_to_weakly(drop_in):
    with drop_in(1) as pool:
        future = pool.submit(int)
        future.url = "/a"
        assert weakref.ref(future)().url == "/a"


def test_a_map_that_is_never_read_still_makes_its_calls(drop_in):
    calls = []
    with drop_in(1) as pool:
        pool.map(calls.append, range(20), chunksize=0)
    assert calls == list(range(20))


def test_a_map_that_times_out_lets_its_running_call_finish(drop_in):
    gate, finished = Gate(), []
    with drop_in(1) as pool:
        results = pool.map(lambda item: finished.append((gate(), item)), "ab", timeout=0)
        assert gate.started.wait(GUARD)
        with pytest.raises(TimeoutError):
            next(results)
        gate.open()
    assert finished == [("opened", "a")]


@pytest.mark.parametrize(
    "kind", [ValueError, SystemExit, KeyboardInterrupt, asyncio.CancelledError]
)
def test_leaving_the_block_with_an_exception_finishes_the_queue(drop_in, kind):
    closing = threading.Event()

    class Pool(drop_in):
        def shutdown(self, *args, **kwargs):
            closing.set()
            super().shutdown(*args, **kwargs)

    with pytest.raises(kind), Pool(1) as pool:
        futures = [pool.submit(closing.wait, GUARD), pool.submit(str, "queued")]
        raise kind
    assert [future.result(0) for future in futures] == [True, "queued"]


def test_a_submit_after_the_shutdown_raises_the_same_error(drop_in):
    with drop_in(1) as pool:
        pass
    with pytest.raises(RuntimeError, match="cannot schedule new futures after shutdown"):
        pool.submit(int)


# Subclasses and recipes


def test_map_goes_through_an_overridden_submit(drop_in):
    class Negating(drop_in):
        def submit(self, fn, /, *args, **kwargs):
            return super().submit(lambda: -fn(*args, **kwargs))

    with Negating(1) as pool:
        assert list(pool.map(abs, [1, 2])) == [-1, -2]


@pytest.mark.parametrize("name", ["execute", "run", "stats", "shutdown_now", "is_shutdown"])
def test_a_subclass_may_have_a_method_with_a_name_that_the_stdlib_leaves_free(drop_in, name):
    def call_and_wait(self, fn, argument):
        return self.submit(fn, argument).result(GUARD)

    with type("Pool", (drop_in,), {name: call_and_wait})(1) as pool:
        assert getattr(pool, name)(abs, -1) == 1
        assert list(pool.map(abs, [-2])) == [2]


def test_a_patch_of_the_stdlibs_submit_sees_every_call_once(drop_in, monkeypatch):
    """Tracing libraries instrument thread pools in this way."""
    original = concurrent.futures.ThreadPoolExecutor.submit

    def traced(self, fn, /, *args, **kwargs):
        return original(self, lambda: ("traced", fn(*args, **kwargs)))

    with drop_in(1) as pool:
        with monkeypatch.context() as patch:
            patch.setattr(concurrent.futures.ThreadPoolExecutor, "submit", traced)
            assert pool.submit(abs, -1).result(GUARD) == ("traced", 1)
            assert list(pool.map(abs, [-2])) == [("traced", 2)]
        assert pool.submit(abs, -3).result(GUARD) == 3


@pytest.mark.parametrize("where", ["in a subclass", "from outside"])
def test_a_bounded_work_queue_makes_submit_wait(drop_in, where):
    class Bounded(drop_in):
        def __init__(self, *args):
            super().__init__(*args)
            self._work_queue = queue.Queue(maxsize=2)

    pool = Bounded(1) if where == "in a subclass" else drop_in(1)
    if where == "from outside":
        pool._work_queue = queue.Queue(2)
    gate, accepted, ahead = Gate(deaf=True), [], []

    def produce():
        for number in range(100):
            accepted.append(pool.submit(lambda n: ahead.append(len(accepted) - n), number))

    with pool:
        gate.running_on(pool)
        producer = in_thread(produce)
        try:
            eventually(lambda: len(accepted) >= 2)
            assert not producer.join(0.02) and len(accepted) == 2
            work = pool._work_queue
            assert (work.qsize(), work.maxsize, work.full(), work.empty()) == (2, 2, True, False)
        finally:
            gate.open()
        producer.result(GUARD)
    assert len(ahead) == 100 and max(ahead) <= 3


def test_a_bounded_work_queue_makes_a_loop_wait_too(drop_in):
    async def main(pool):
        call = partial(asyncio.get_running_loop().run_in_executor, pool, abs)
        return await asyncio.gather(*map(call, range(50)))

    with drop_in(1) as pool:
        pool._work_queue = queue.Queue(1)
        assert asyncio.run(main(pool)) == list(range(50))


@pytest.mark.parametrize("make", [queue.Queue, partial(queue.Queue, -1), queue.SimpleQueue])
def test_a_work_queue_without_a_bound_takes_everything(drop_in, make):
    gate = Gate(deaf=True)
    with drop_in(1) as pool:
        pool._work_queue = make()
        gate.running_on(pool)
        futures = [pool.submit(abs, number) for number in range(20)]
        waiting = pool._work_queue.qsize()
        gate.open()
    assert waiting == 20 and [future.result() for future in futures] == list(range(20))


@pytest.mark.parametrize(("before", "after"), [(1, 3), (4, 1)])
def test_the_size_can_be_assigned_before_the_first_submit(drop_in, before, after):
    with drop_in(before) as pool:
        pool._max_workers = after
        assert (threads_used(pool, after), pool._max_workers) == (after, after)


def test_a_busy_pool_can_be_made_larger(drop_in):
    gate = Gate(deaf=True)
    with drop_in(1) as pool:
        busy = gate.running_on(pool)
        pool._max_workers += 1
        pool.submit(gate.open).result(GUARD)
        assert busy.result(GUARD) == "opened"


def test_overriding_how_threads_start_is_refused_at_construction(compat):
    class Eager(compat):
        def _adjust_thread_count(self):
            pass

    class Inherited(Eager):
        pass

    class Mixin:
        def _adjust_thread_count(self):
            pass

    class Mixed(Mixin, compat):
        pass

    for cls in (Eager, Inherited, Mixed):
        with pytest.raises(TypeError, match="_adjust_thread_count"):
            cls(1)


@needs_3_14
def test_prepare_context_gets_the_extra_keywords_and_shapes_each_worker(drop_in):
    events = []

    class Connection:
        def __init__(self, name):
            self.name = name

        def initialize(self):
            events.append(("open", threading.current_thread()))

        def run(self, task):
            fn, args = task
            return fn(self.name, *args)

        def finalize(self):
            events.append(("close", threading.current_thread()))

    class Pool(drop_in):
        @classmethod
        def prepare_context(cls, initializer, initargs, *, database):
            return partial(Connection, database), lambda fn, args, kwargs: (fn, args)

    with Pool(1, database="db") as pool:
        assert pool.submit("{}/{}".format, "a").result(GUARD) == "db/a"
        assert list(pool.map("{}/{}".format, "bc")) == ["db/b", "db/c"]
        worker = pool.submit(lambda _: threading.current_thread()).result(GUARD)
    assert events == [("open", worker), ("close", worker)]


@needs_3_14
def test_prepare_context_can_build_on_the_inherited_one(drop_in):
    calls = []

    class Pool(drop_in):
        @classmethod
        def prepare_context(cls, initializer, initargs):
            create, resolve = super().prepare_context(initializer, initargs)
            return create, lambda fn, args, kwargs: resolve(fn, (*args, 16), kwargs)

    with Pool(1, initializer=calls.append, initargs=("once",)) as pool:
        assert pool.submit(int, "ff").result(GUARD) == 255
    assert calls == ["once"]


@needs_3_14
def test_a_broken_pool_raises_the_error_that_its_class_names(drop_in):
    class NoDatabase(BrokenThreadPool):
        pass

    class Pool(drop_in):
        BROKEN = NoDatabase

    assert drop_in.BROKEN is BrokenThreadPool
    with Pool(1, initializer=fail, initargs=(OSError(),)) as pool:
        assert isinstance(pool.submit(int).exception(GUARD), NoDatabase)
        with pytest.raises(NoDatabase):
            pool.submit(int)


# What monitoring code reads, on both of our pools


def test_the_state_of_a_pool_can_be_read(any_pool):
    gate = Gate(deaf=True)
    with any_pool(1, "db") as pool:
        work = pool._work_queue
        assert (work.qsize(), len(pool._threads), pool._max_workers) == (0, 0, 1)
        assert (pool._shutdown, pool._broken, pool._thread_name_prefix) == (False, False, "db")
        gate.running_on(pool)
        futures = [pool.submit(threading.current_thread) for _ in range(3)]
        waiting, threads = (work.qsize(), work.empty()), set(pool._threads)
        gate.open()
        assert waiting == (3, False) and threads == {futures[-1].result(GUARD)}
        assert (work.qsize(), work.empty()) == (0, True)
    assert pool._shutdown is True


def test_the_default_prefix_can_be_read(any_pool):
    with any_pool(1) as pool:
        name = pool.submit(threading.current_thread).result(GUARD).name
        assert name == f"{pool._thread_name_prefix}_0"


def test_the_threads_can_be_joined_after_a_shutdown_that_does_not_wait(any_pool):
    pool = any_pool(2)
    futures = [pool.submit(abs, number) for number in range(50)]
    pool.shutdown(wait=False)
    for thread in pool._threads:
        thread.join(GUARD)
    assert all(future.done() for future in futures)


def test_no_thread_comes_after_those_that_a_closed_pool_lists(any_pool, monkeypatch):
    listed, run = threading.Event(), threading.Thread.run
    monkeypatch.setattr(threading.Thread, "run", lambda thread: listed.wait(GUARD) and run(thread))
    with any_pool(2) as pool:
        meet = threading.Barrier(2).wait
        futures = [pool.submit(lambda: (meet(GUARD), threading.current_thread())[1]) for _ in "ab"]
        pool.shutdown(wait=False)
        threads = set(pool._threads)
        listed.set()
        assert threads == {future.result(GUARD) for future in futures}


def test_a_broken_pool_says_why(any_pool):
    with any_pool(1, initializer=fail, initargs=(OSError(),)) as pool:
        assert isinstance(pool.submit(int).exception(GUARD), BrokenThreadPool)
        assert "initializer" in pool._broken


def test_the_outcome_of_a_future_can_be_read(any_pool):
    gate, error = Gate(deaf=True), OSError()
    with any_pool(1) as pool:
        futures = [gate.running_on(pool), pool.submit(fail, error), pool.submit(int)]
        futures[2].cancel()
        before = [(future._result, future._exception) for future in futures]
        gate.open()
    after = [(future._result, future._exception) for future in futures]
    assert before == [(None, None)] * 3
    assert after == [("opened", None), (None, error), (None, None)]
    assert futures[1].exception() is error


@pytest.mark.parametrize("module", ["futuretask", "futuretask.compat"])
@pytest.mark.parametrize("early", [True, False], ids=["before __init__", "after __init__"])
@pytest.mark.parametrize(
    "name", ["_work_queue", "_threads", "_shutdown", "_broken", "_thread_name_prefix"]
)
def test_a_pool_subclass_may_use_those_names_for_itself(module, name, early):
    mine = ["mine"]

    class Pool(import_module(module).ThreadPoolExecutor):
        def __init__(self):
            if early:
                setattr(self, name, mine)
            super().__init__(1)
            if not early:
                setattr(self, name, mine)

    with Pool() as pool:
        assert pool.submit(int).result(GUARD) == 0
    assert pool.is_terminated() and getattr(pool, name) is mine and mine == ["mine"]


def test_a_task_subclass_may_use_those_names_for_itself():
    class Task(FutureTask):
        def __init__(self):
            super().__init__(int)
            self._result, self._exception = "my result", "my exception"

    async def wrapped(task):
        return await asyncio.wrap_future(task)

    task = Task()
    task.run()
    assert (task.result(), task.exception(), asyncio.run(wrapped(task))) == (0, None, 0)
    assert (task._result, task._exception) == ("my result", "my exception")
