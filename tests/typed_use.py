"""The types that users see. test_package.py has mypy check this file; it is never run."""

import concurrent.futures
from typing import Any, assert_type

import futuretask
from futuretask import FutureTask, LoopExecutor, ThreadPoolExecutor, as_completed


def repeat(text: str, *, times: int) -> str:
    return text * times


def one() -> int:
    return 1


async def fetch(page: int) -> bytes:
    return bytes(page)


async def use(pool: ThreadPoolExecutor, to_loop: LoopExecutor) -> None:
    task = pool.submit(repeat, "a", times=2)
    assert_type(task, FutureTask[str])
    assert_type(FutureTask(repeat, "a", times=2), FutureTask[str])
    # Strict mypy reports an ignore that is not needed, so each of these is a required error.
    pool.submit(repeat, 1, times=2)  # type: ignore[arg-type]
    pool.submit(repeat, "a")  # type: ignore[call-arg]
    FutureTask(repeat, "a", times="2")  # type: ignore[arg-type]
    await pool.run(repeat, "a", times="2")  # type: ignore[arg-type]
    to_loop.submit(fetch, "1")  # type: ignore[arg-type]

    assert_type(await task, str)
    assert_type(task.get(), Any)
    assert_type(task.get_sync(), str)
    assert_type(await task.get_async(), str)
    assert_type(task.result(), str)
    assert_type(task.join_sync(), bool)
    assert_type(await task.join_async(), bool)
    assert_type(FutureTask.from_runnable(one), FutureTask[None])
    assert_type(FutureTask.from_runnable(one, "a"), FutureTask[str])
    assert_type(FutureTask.from_future(concurrent.futures.Future[int]()), FutureTask[int])

    assert_type(await pool.run(repeat, "a", times=2), str)
    assert_type(await pool.submit_async(one), FutureTask[int])
    assert_type(pool.submit_runnable(one, "a"), FutureTask[str])
    assert_type(pool.invoke_all_sync([one]), list[FutureTask[int]])
    assert_type(await pool.invoke_all_async([one]), list[FutureTask[int]])
    assert_type(pool.invoke_any_sync([one]), int)
    assert_type(await pool.invoke_any_async([one]), int)
    assert_type(pool.await_termination_sync(), bool)
    assert_type(await pool.await_termination_async(), bool)
    assert_type(list(pool.map(len, ["a"])), list[int])
    assert_type([size async for size in pool.map(len, ["a"])], list[int])
    assert_type(list(as_completed([task])), list[FutureTask[str]])
    assert_type([done async for done in as_completed([task])], list[FutureTask[str]])

    assert_type(to_loop.submit(fetch, 1), FutureTask[bytes])
    assert_type(await to_loop.run(fetch, 1), bytes)
    assert_type(list(to_loop.map(fetch, [1])), list[bytes])
    with LoopExecutor.in_thread() as threaded, ThreadPoolExecutor() as entered:
        assert_type(threaded, LoopExecutor)
        assert_type(entered, ThreadPoolExecutor)
    async with ThreadPoolExecutor() as entered_async:
        assert_type(entered_async, ThreadPoolExecutor)


def protocols(
    pool: ThreadPoolExecutor,
) -> tuple[futuretask.RunnableFuture[int], futuretask.Executor, concurrent.futures.Executor]:
    return pool.submit(one), pool, pool
