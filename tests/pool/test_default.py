"""`to_thread`, and the shared pool behind it."""

import asyncio
import concurrent.futures
import threading
import weakref
from contextvars import ContextVar

import anyio
import pytest
from support import GUARD, Gate, eventually_async, fail, in_thread, needs_fork, output_of

from futuretask import ThreadPoolExecutor, default_executor, run_on_loop, to_thread

variable = ContextVar("variable")


@pytest.fixture(autouse=True)
def stop_the_shared_pool():
    yield
    pool = default_executor()
    pool.shutdown_now()
    assert pool.await_termination(GUARD)


async def test_the_call_runs_on_the_shared_pool_with_its_arguments_and_context(loop):
    def body(*args, **kwargs):
        (info,) = default_executor().running_tasks()
        return info.thread == threading.current_thread().name, variable.get(), args, kwargs

    variable.set("mine")
    assert await to_thread(body, 1, fn=2, self=3) == (True, "mine", (1,), {"fn": 2, "self": 3})


async def test_a_failure_is_raised_as_itself(loop):
    with pytest.raises(KeyError) as caught:
        await to_thread(fail, error := KeyError())
    assert caught.value is error and error.__context__ is None


async def test_a_cancelled_caller_interrupts_the_body(loop):
    gate = Gate()
    async with anyio.create_task_group() as group:
        group.start_soon(to_thread, gate)
        await eventually_async(gate.started.is_set)
        (info,) = default_executor().running_tasks()
        group.cancel_scope.cancel()
    assert info.task.cancelled() and await info.task.join_async(GUARD)


async def test_the_body_can_call_back_into_the_loop(loop):
    assert await to_thread(run_on_loop, threading.current_thread) is threading.current_thread()


async def test_an_async_def_is_refused(loop):
    with pytest.raises(TypeError, match="LoopExecutor"):
        await to_thread(anyio.sleep, 0)


def test_there_is_one_pool_and_it_has_the_default_size():
    pool = default_executor()
    assert type(pool) is ThreadPoolExecutor and in_thread(default_executor).result(GUARD) is pool
    assert pool._max_workers == concurrent.futures.ThreadPoolExecutor()._max_workers


def test_it_is_made_anew_once_shut_down_and_the_old_one_is_let_go():
    with default_executor() as pool:
        old = weakref.ref(pool)
    assert default_executor() is not pool
    del pool
    assert old() is None
    assert asyncio.run(to_thread(int, 7)) == 7


def test_it_survives_being_the_default_executor_of_a_loop():
    async def main():
        asyncio.get_running_loop().set_default_executor(default_executor())
        return await asyncio.to_thread(int, 1) + await to_thread(int, 2)

    assert [asyncio.run(main()), asyncio.run(main())] == [3, 3]


def test_threads_that_race_to_make_it_get_the_same_one():
    for _ in range(20):
        default_executor().shutdown()
        together = threading.Barrier(4, timeout=GUARD)
        calls = [in_thread(lambda b=together: (b.wait(), default_executor())[1]) for _ in range(4)]
        assert {call.result(GUARD) for call in calls} == {default_executor()}


@needs_fork
def test_it_is_made_at_first_use_works_after_a_fork_and_refuses_at_exit():
    assert output_of("""
        import asyncio, atexit, gc

        def at_exit():
            try:
                asyncio.run(to_thread(int))
            except RejectedExecutionError as error:
                print(error)

        print(any(type(each) is ThreadPoolExecutor for each in gc.get_objects()))
        print(asyncio.run(to_thread(int, 1)), flush=True)
        if (child := os.fork()) == 0:
            print(asyncio.run(to_thread(int, 2)))
            sys.exit()
        os.waitpid(child, 0)
        atexit.register(at_exit)
    """) == ["False", "1", "2", "cannot schedule new futures after interpreter shutdown"]
