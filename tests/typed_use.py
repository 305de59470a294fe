"""The types that users see. test_package.py has mypy and pyright check this; it is never run.

Both report an ignore that is not needed, so each one marks a required error.
"""

# pyright: strict, reportUnnecessaryTypeIgnoreComment=error

import asyncio
import concurrent.futures
from collections.abc import AsyncGenerator, Generator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager
from datetime import timedelta
from traceback import StackSummary
from typing import Any, assert_type

import pebble

import futuretask
from futuretask import (
    FutureTask,
    LoopExecutor,
    State,
    Stream,
    TaskGroup,
    TaskInfo,
    TaskReport,
    ThreadPoolExecutor,
    Timeout,
    as_completed,
    compat,
    default_executor,
    run_on_loop,
    to_thread,
)


def repeat(text: str, *, times: int) -> str:
    return text * times


def one() -> int:
    return 1


async def fetch(page: int) -> bytes:
    return bytes(page)


def rows() -> Generator[int]:
    yield 1


async def pages() -> AsyncGenerator[bytes]:
    yield b""


connect = contextmanager(rows)
connect_async = asynccontextmanager(pages)


async def use(pool: ThreadPoolExecutor, to_loop: LoopExecutor) -> None:
    task = pool.submit(repeat, "a", times=2)
    assert_type(task, FutureTask[str])
    assert_type(FutureTask(repeat, "a", times=2), FutureTask[str])
    pool.submit(repeat, 1, times=2)  # type: ignore[arg-type]
    pool.submit(repeat, "a")  # type: ignore[call-arg]
    FutureTask(repeat, "a", times="2")  # type: ignore[arg-type]
    await pool.run(repeat, "a", times="2")  # type: ignore[arg-type]
    to_loop.submit(fetch, "1")  # type: ignore[call-overload]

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


async def plain_functions_on_a_loop(to_loop: LoopExecutor) -> None:
    assert_type(to_loop.submit(repeat, "a", times=2), FutureTask[str])
    assert_type(to_loop.submit(lambda: fetch(1)), FutureTask[bytes])
    assert_type(await to_loop.submit_async(one), FutureTask[int])
    assert_type(await to_loop.submit_async(fetch, 1), FutureTask[bytes])
    assert_type(await to_loop.run(one), int)
    assert_type(to_loop.map(len, ["a"]), Stream[int])
    assert_type(to_loop.invoke_all_sync([one]), list[FutureTask[int]])
    assert_type(to_loop.invoke_all_sync([lambda: fetch(1)]), list[FutureTask[bytes]])
    assert_type(await to_loop.invoke_all_async([lambda: fetch(1)]), list[FutureTask[bytes]])
    assert_type(to_loop.invoke_any_sync([lambda: fetch(1)]), bytes)
    assert_type(await to_loop.invoke_any_async([one]), int)
    to_loop.submit(repeat, "a")  # type: ignore[call-overload]


async def with_asyncio_wait(tasks: list[FutureTask[int]]) -> None:
    futures = [asyncio.wrap_future(task) for task in tasks]
    done, _ = await asyncio.wait(futures)
    assert_type(done, set[asyncio.Future[int]])
    assert_type(await asyncio.gather(*tasks), list[int])
    await asyncio.wait(tasks)  # type: ignore[type-var]


async def streams(pool: ThreadPoolExecutor, to_loop: LoopExecutor) -> None:
    assert_type(pool.iterate(rows(), buffersize=8), Stream[int])
    assert_type(to_loop.iterate(pages(), buffersize=8), Stream[bytes])
    assert_type(pool.map(str, pool.iterate(rows())), Stream[str])
    assert_type(as_completed([pool.submit(one)]), Stream[FutureTask[int]])
    with to_loop.iterate(pages()) as blocking:
        assert_type(blocking, Stream[bytes])
        assert_type(next(blocking), bytes)
        assert_type(list(blocking), list[bytes])
    async with pool.iterate(rows()) as suspending:
        assert_type(suspending, Stream[int])
        assert_type(await anext(suspending), int)
        assert_type([row async for row in suspending], list[int])
    assert_type(await suspending.aclose(), None)
    pool.iterate(pages())  # type: ignore[arg-type]
    pool.iterate(rows)  # type: ignore[arg-type]
    pool.iterate(rows(), 8)  # type: ignore[call-arg]
    to_loop.iterate(rows())  # type: ignore[arg-type]
    suspending.aclose()  # type: ignore[unused-coroutine]


async def entering(to_loop: LoopExecutor) -> bytes:
    assert_type(to_loop.enter(connect_async()), LoopExecutor.Entered[bytes])
    to_loop.enter(connect())  # type: ignore[call-overload]
    assert_type(to_loop.enter(connect_async), LoopExecutor.Entered[bytes])
    with to_loop.enter(connect_async()) as page:
        assert_type(page, bytes)
    async with to_loop.enter(connect_async()) as page:
        return assert_type(page, bytes)


async def single_calls(pool: ThreadPoolExecutor, to_loop: LoopExecutor) -> None:
    assert_type(run_on_loop(fetch, 1), bytes)
    assert_type(run_on_loop(repeat, "a", times=2), str)
    assert_type(await pool.run_and_join(repeat, "a", times=2), str)
    assert_type(await to_loop.run_and_join(fetch, 1), bytes)
    assert_type(await to_loop.run_and_join(one), int)
    assert_type(await to_thread(repeat, "a", times=2), str)
    assert_type(default_executor(), ThreadPoolExecutor)
    run_on_loop(fetch, "1")  # type: ignore[call-overload]
    await pool.run_and_join(repeat, "a", times="2")  # type: ignore[arg-type]
    await to_thread(repeat, "a")  # type: ignore[call-arg]
    pool.run_and_join(one)  # type: ignore[unused-coroutine]
    to_thread(one)  # type: ignore[unused-coroutine]


async def groups(pool: ThreadPoolExecutor, to_loop: LoopExecutor, timeout: Timeout) -> TaskGroup:
    with pool.task_group(timeout) as group:
        assert_type(group, TaskGroup)
        task = group.submit(repeat, "a", times=2)
        group.submit(repeat, 1, times=2)  # type: ignore[arg-type]
    assert_type(task, FutureTask[str])
    async with pool.task_group(timeout=timedelta(seconds=1)) as group:
        assert_type(await group.submit_async(one), FutureTask[int])
        group.submit_async(one)  # type: ignore[unused-coroutine]
        group.cancel()
    with to_loop.task_group() as on_loop:
        assert_type(on_loop.submit(fetch, 1), FutureTask[bytes])
        assert_type(on_loop.submit(one), FutureTask[int])
        assert_type(await on_loop.submit_async(fetch, 1), FutureTask[bytes])
        on_loop.submit(fetch, "1")  # type: ignore[call-overload]
    pool.task_group("1")  # type: ignore[arg-type]
    return on_loop


def record(report: TaskReport) -> None:
    assert_type((report.name, report.state), tuple[str, State])
    assert_type((report.queued_seconds, report.run_seconds), tuple[float, float])
    report.name = "other"  # type: ignore[misc]


def seeing_inside() -> None:
    pool = ThreadPoolExecutor(worker_lifespan=connect, on_task_end=record, copy_context=False)
    ThreadPoolExecutor(on_task_end=lambda report: assert_type(report, TaskReport))
    ThreadPoolExecutor(on_task_end=one)  # type: ignore[arg-type]
    ThreadPoolExecutor(worker_lifespan=rows)  # type: ignore[arg-type]
    ThreadPoolExecutor(worker_lifespan=connect())  # type: ignore[arg-type]
    ThreadPoolExecutor(worker_lifespan=connect_async)  # type: ignore[arg-type]
    pool.resize(2)
    pool.resize(None)  # type: ignore[arg-type]
    info = assert_type(pool.running_tasks(), list[TaskInfo])[0]
    assert_type((info.task, info.name, info.thread), tuple[FutureTask[Any], str, str])
    assert_type((info.seconds, info.stack), tuple[float, StackSummary])
    info.name = "other"  # type: ignore[misc]
    assert_type(futuretask.__version__.split("."), list[str])


def options() -> tuple[ThreadPoolExecutor, concurrent.futures.ThreadPoolExecutor]:
    assert_type(LoopExecutor.in_thread("trio", cancellation="native", daemon=True), LoopExecutor)
    LoopExecutor(cancellation="asyncio")  # type: ignore[arg-type]
    with compat.ThreadPoolExecutor(1.5, queue_capacity=1) as pool:
        assert_type(pool, compat.ThreadPoolExecutor)
        assert_type(pool.submit(repeat, "a", times=2), FutureTask[str])
        pool.submit(repeat, "a")  # type: ignore[call-arg]
        return pool, pool


def factories(to_loop: LoopExecutor) -> None:
    @asynccontextmanager
    async def session(url: str, *, retries: int = 0) -> AsyncGenerator[int]:
        yield len(url) + retries

    async def open_session(url: str) -> AbstractAsyncContextManager[int]:
        return session(url)

    assert_type(to_loop.enter(session, "url", retries=1), LoopExecutor.Entered[int])
    assert_type(to_loop.enter(open_session, "url"), LoopExecutor.Entered[int])
    assert_type(to_loop.enter(async_context_manager=session("url")), LoopExecutor.Entered[int])
    to_loop.enter(session, 1)  # type: ignore[call-overload]


def process_pools() -> None:
    with futuretask.ExecutorAdapter(pebble.ProcessPool(2)) as processes:
        assert_type(processes.submit(repeat, "a", times=2), FutureTask[str])
    futuretask.ExecutorAdapter(pebble.ThreadPool(2))  # type: ignore[arg-type]


def stopping() -> None:
    @futuretask.interruptible
    def numbers(limit: int) -> Generator[int]:
        yield limit

    assert_type(numbers(limit=1), Generator[int])
    assert_type(futuretask.interruptible(repeat)("a", times=2), str)
    futuretask.interruptible(repeat)("a")  # type: ignore[call-arg]
    with futuretask.interruptible(), futuretask.interruptible(by=one), futuretask.uninterruptible():
        pass
    futuretask.interruptible(by=repeat)  # type: ignore[arg-type]
    futuretask.interruptible(one, by=one)  # type: ignore[call-overload]
    ThreadPoolExecutor(interruptible=True)
    ThreadPoolExecutor(interruptible="yes")  # type: ignore[arg-type]


async def less_glue(pool: ThreadPoolExecutor, to_loop: LoopExecutor) -> None:
    class Store:
        @pool.asyncify
        def size(self, key: str) -> int:
            return len(key)

    assert_type(await pool.asyncify(repeat)("a", times=2), str)
    await pool.asyncify(repeat)("a")  # type: ignore[call-arg]
    assert_type(await Store().size("a"), int)
    assert_type(await to_loop.asyncify(fetch)(1), bytes)
    assert_type(await to_loop.asyncify(one)(), int)
    assert_type(pool.iterate(rows(), pinned=False), Stream[int])
    rejection: futuretask.RejectedExecutionError = futuretask.QueueFullError()
    raise rejection


def arguments_of_map(
    pool: ThreadPoolExecutor, to_loop: LoopExecutor, many: list[list[int]]
) -> None:
    def two(text: str, times: int) -> str:
        return text * times

    def add(*numbers: int) -> int:
        return sum(numbers)

    assert_type(pool.map(two, ["a"], [1], buffersize=2), Stream[str])
    assert_type(pool.map(add, [1], [2], [3]), Stream[int])
    assert_type(pool.map(add, [1], [2], [3], [4], [5]), Stream[int])
    assert_type(pool.map(add, *many), Stream[int])
    assert_type(to_loop.map(two, ["a"], [1]), Stream[str])
    pool.map(two, [1], ["a"])  # type: ignore[arg-type]
    pool.map(two, ["a"])  # type: ignore[arg-type]
    to_loop.map(fetch, ["a"])  # type: ignore[arg-type]
