"""What a task sees of its submitter's context, and what it leaves behind."""

import asyncio
import concurrent.futures
import contextvars
import decimal
import threading
from decimal import Decimal
from functools import partial

import anyio
import pytest
from support import GUARD, ROOT, finish, start_python

from futuretask import (
    DirectExecutor,
    ExecutorAdapter,
    FutureTask,
    LoopExecutor,
    ThreadPerTaskExecutor,
    ThreadPoolExecutor,
)

user = contextvars.ContextVar("user", default="nobody")

COPYING = {
    "pool": partial(ThreadPoolExecutor, 2),
    "pool with an initializer": partial(ThreadPoolExecutor, 2, initializer=partial(user.set, "w")),
    "thread per task": ThreadPerTaskExecutor,
    "direct": DirectExecutor,
    "adapter": lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(2)),
    "asyncio": LoopExecutor.in_thread,
    "trio": partial(LoopExecutor.in_thread, "trio"),
}
ROUTES = {
    "submit": lambda pool, fn: pool.submit(fn).result(GUARD),
    "map": lambda pool, fn: next(pool.map(lambda _: fn(), [0])),
    "lazy map": lambda pool, fn: next(pool.map(lambda _: fn(), [0], buffersize=1)),
    "invoke_all": lambda pool, fn: pool.invoke_all([fn])[0].result(),
    "invoke_any": lambda pool, fn: pool.invoke_any([fn]),
    "run": lambda pool, fn: asyncio.run(pool.run(fn)),
    "submit_async": lambda pool, fn: asyncio.run(pool.submit_async(fn)).result(GUARD),
    "submit_runnable": lambda pool, fn: by_side_effect(pool.submit_runnable, fn),
    "execute": lambda pool, fn: by_side_effect(pool.execute, fn),
}


def by_side_effect(start, fn):
    value = concurrent.futures.Future()
    start(lambda: value.set_result(fn()))
    return value.result(GUARD)


def swap_user(name):
    before = user.get()
    user.set(name)
    return before


def swap_precision(digits):
    context = decimal.getcontext()
    before, context.prec = context.prec, digits
    return before


@pytest.fixture(autouse=True)
def submitter():
    token = user.set("submitter")
    with decimal.localcontext(decimal.Context(prec=20)):
        yield
    user.reset(token)


@pytest.fixture(params=COPYING)
def copying(request):
    with COPYING[request.param]() as executor:
        yield executor


@pytest.mark.parametrize("options", [{}, {"copy_context": True}], ids=["default", "explicit"])
@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_each_task_gets_its_own_copy_of_variables_and_of_decimal(make_pool, route, options):
    pool = make_pool(1, **options)
    for _ in range(2):
        assert route(pool, lambda: (swap_user("task"), swap_precision(3))) == ("submitter", 20)
    assert (user.get(), decimal.getcontext().prec) == ("submitter", 20)


def test_the_copy_is_shallow(pool):
    user.set(shared := [])
    pool.submit(lambda: user.get().append("from the task")).result(GUARD)
    assert shared == ["from the task"]


def test_no_decimal_setting_or_flag_of_a_task_reaches_its_submitter(copying):
    def meddle():
        context = decimal.getcontext()
        context.prec, context.rounding = 2, decimal.ROUND_UP
        context.traps[decimal.DivisionByZero] = False
        return str(Decimal(1) / 3), str(Decimal(1) / 0)

    before = repr(decimal.getcontext())
    assert copying.submit(meddle).result(GUARD) == ("0.34", "Infinity")
    assert repr(decimal.getcontext()) == before
    assert copying.submit(lambda: repr(decimal.getcontext())).result(GUARD) == before


def test_a_task_starts_with_the_decimal_settings_of_its_submitter(copying):
    with decimal.localcontext(prec=4, rounding=decimal.ROUND_DOWN):
        task = copying.submit(lambda: str(Decimal(2) / 3))
    assert task.result(GUARD) == "0.6666"


def test_decimal_settings_are_taken_at_the_submit_and_not_at_the_start(make_pool):
    pool, go = make_pool(1), threading.Event()
    pool.submit(go.wait, GUARD)
    queued = pool.submit(swap_precision, 3)
    decimal.getcontext().prec = 7
    go.set()
    assert queued.result(GUARD) == 20


def test_tasks_that_run_together_each_keep_their_precision(any_pool):
    together = threading.Barrier(3, timeout=GUARD)

    def seventh(digits):
        swap_precision(digits)
        together.wait()
        return str(Decimal(1) / 7)

    with any_pool(3) as pool:
        assert list(pool.map(seventh, [1, 3, 5])) == ["0.1", "0.143", "0.14286"]
    assert decimal.getcontext().prec == 20


def test_a_task_that_is_run_by_hand_has_its_own_decimal_context():
    task = FutureTask(swap_precision, 3)
    task.run()
    assert (task.result(), decimal.getcontext().prec) == (20, 20)


def test_a_task_that_its_caller_runs_has_its_own_decimal_context(make_pool):
    pool, go = make_pool(1, queue_capacity=1, on_full="caller_runs"), threading.Event()
    pool.submit(go.wait, GUARD)
    pool.submit(int)
    task = pool.submit(swap_precision, 3)
    go.set()
    assert (task.result(0), decimal.getcontext().prec) == (20, 20)


def test_a_subtask_does_not_change_the_precision_of_its_parent(pool):
    def parent():
        swap_precision(9)
        return pool.submit(swap_precision, 3).result(GUARD), decimal.getcontext().prec

    assert pool.submit(parent).result(GUARD) == (9, 9)


def test_tasks_do_not_share_the_decimal_context_of_their_initializer(make_pool):
    pool = make_pool(1, initializer=swap_precision, initargs=(6,))
    submit = partial(contextvars.Context().run, pool.submit)
    assert [submit(swap_precision, 3).result(GUARD) for _ in range(2)] == [6, 6]


@pytest.mark.parametrize("module", ["decimal", "_pydecimal"])
def test_decimal_may_be_imported_after_the_first_task(module):
    source = f"""
import sys, futuretask
with futuretask.ThreadPoolExecutor(1) as pool:
    pool.submit(int).result()
    if {module!r} == "_pydecimal":
        sys.modules["_decimal"] = None  # As on an interpreter without the C module.
    import decimal
    decimal.getcontext().prec = 9
    pool.submit(lambda: setattr(decimal.getcontext(), "prec", 3)).result()
    print(decimal.getcontext().prec)
"""
    result = finish(start_python("-c", source))
    assert (result.stdout, result.stderr) == ("9\n", "")


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_without_a_copy_every_route_runs_in_the_context_of_the_worker(make_pool, route):
    pool = make_pool(1, copy_context=False)
    assert [route(pool, partial(swap_user, name)) for name in "ab"] == ["nobody", "a"]
    assert user.get() == "submitter"


def test_without_a_copy_a_custom_task_class_runs_in_the_context_of_the_worker():
    class Traced(FutureTask):
        pass

    class Pool(ThreadPoolExecutor):
        def new_task_for(self, fn, /, *args, **kwargs):
            return Traced(fn, *args, **kwargs)

    with Pool(1, copy_context=False) as pool:
        tasks = [pool.submit(swap_user, name) for name in "ab"]
    assert [(type(task), task.result()) for task in tasks] == [(Traced, "nobody"), (Traced, "a")]


def test_a_task_that_was_made_elsewhere_keeps_its_copy(make_pool):
    pool, task = make_pool(1, copy_context=False), FutureTask(swap_user, "task")
    pool.execute(task)
    assert task.result(GUARD) == "submitter"
    assert pool.submit(user.get).result(GUARD) == "nobody"


def test_what_the_initializer_or_a_task_sets_stays_for_the_next(uncopied):
    with uncopied(1, initializer=user.set, initargs=("initializer",)) as pool:
        assert list(pool.map(swap_user, "abc")) == ["initializer", "a", "b"]
        assert list(pool.map(swap_precision, [3, 4])) == [decimal.DefaultContext.prec, 3]
    assert (user.get(), decimal.getcontext().prec) == ("submitter", 20)


def test_workers_do_not_share_a_context(uncopied):
    together = threading.Barrier(2, timeout=GUARD)

    def keep(name):
        user.set(name)
        together.wait()
        return user.get()

    with uncopied(2) as pool:
        assert list(pool.map(keep, "ab")) == ["a", "b"]


def test_a_token_from_one_task_resets_the_variable_in_the_next(uncopied):
    with uncopied(1) as pool:
        token = pool.submit(user.set, "first").result(GUARD)
        pool.submit(user.reset, token).result(GUARD)
        assert pool.submit(user.get).result(GUARD) == "nobody"


def test_a_generator_that_is_stepped_on_one_worker_keeps_its_variables(uncopied):
    def thirds():
        token = user.set("generator")
        with decimal.localcontext(prec=2):
            for number in (1, 2):
                yield user.get(), str(Decimal(number) / 3)
        user.reset(token)

    async def main(pool, source):
        step = partial(asyncio.get_running_loop().run_in_executor, pool, next, source, "end")
        return [await step() for _ in range(3)]

    with uncopied(1) as pool:
        steps = asyncio.run(main(pool, thirds()))
    assert steps == [("generator", "0.33"), ("generator", "0.67"), "end"]


def test_a_context_that_the_caller_passes_by_hand_is_used(uncopied):
    async def main():
        asyncio.get_running_loop().set_default_executor(uncopied(1))
        return await asyncio.to_thread(user.get)

    assert asyncio.run(main()) == "submitter"


def test_a_done_callback_on_the_worker_sees_what_the_task_set(uncopied):
    go, seen = threading.Event(), []
    with uncopied(1) as pool:
        task = pool.submit(lambda: (go.wait(GUARD), user.set("task")))
        task.add_done_callback(lambda _: seen.append(user.get()))
        go.set()
    assert seen == ["task"]


async def test_a_task_without_a_copy_can_start_a_loop_of_its_own(loop, make_pool):
    pool = make_pool(1, copy_context=False)
    assert await pool.run(anyio.run, anyio.sleep, 0) is None


def test_no_thread_keeps_the_context_of_its_first_submitter():
    """From Python 3.14, this option makes a new thread inherit its starter's context."""
    source = """
import contextvars, gc, weakref
import futuretask, futuretask.compat
from support import wait_all_threads_blocked

request = contextvars.ContextVar("request", default=None)
class Request: ...

def first_use(make):
    request.set(Request())
    executor = make()
    executor.submit(int).join()
    return executor, weakref.ref(request.get())

for make in (
    lambda: futuretask.ThreadPoolExecutor(1),
    lambda: futuretask.ThreadPoolExecutor(1, initializer=int),
    lambda: futuretask.ThreadPoolExecutor(1, copy_context=False),
    futuretask.LoopExecutor.in_thread,
):
    executor, reference = contextvars.Context().run(first_use, make)
    with executor:
        seen = [executor.submit(request.get).result() for _ in range(2)]
        wait_all_threads_blocked()  # The thread that started the worker has ended by then.
        gc.collect()
        print(seen == [None, None], reference() is None)
"""
    options = ["-X", "thread_inherit_context=1"]
    result = finish(start_python(*options, "-c", source, cwd=ROOT / "tests"))
    assert (result.stdout, result.stderr) == ("True True\n" * 4, "")
