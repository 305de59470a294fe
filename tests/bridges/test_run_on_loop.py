import asyncio
import threading
from contextvars import ContextVar

import anyio
import pytest
import trio
from support import GUARD, LOOPS, Gate, current_loop, eventually_async, fail, in_thread, output_of
from support_blocks import THREADED, ends_by_itself, once_all_is_blocked, stopped_afterwards

from futuretask import (
    DeadlockError,
    DirectExecutor,
    FutureTask,
    Interrupted,
    LoopExecutor,
    run_on_loop,
)

variable = ContextVar("variable", default="unset")


@pytest.fixture(params=THREADED)
def service(request):
    with stopped_afterwards(THREADED[request.param]()) as service:
        yield service


async def where(*args, **kwargs):
    await anyio.sleep(0)
    return current_loop(), args, kwargs


async def test_a_function_runs_on_the_submitters_loop_and_its_value_is_awaited(loop, service):
    def body():
        return [
            run_on_loop(where, 1, fn=2),
            run_on_loop(lambda: where()),
            run_on_loop(current_loop),
        ]

    here = current_loop()
    assert await service.run(body) == [(here, (1,), {"fn": 2}), (here, (), {}), here]


async def test_every_way_to_submit_remembers_the_loop(loop, make_pool):
    pool = make_pool(2, queue_capacity=0)

    def body(_=None):
        return run_on_loop(current_loop)

    async with pool.task_group() as group:
        found = [await (await group.submit_async(body))]
    found += [await pool.run_and_join(body), await pool.invoke_any([body])]
    found += [each async for each in pool.map(body, range(5))]
    found += [each async for each in pool.iterate(map(body, range(5)))]
    assert found == [current_loop()] * 13


def test_one_pool_serves_several_loops(pool):
    async def main():
        return await pool.run(run_on_loop, current_loop) is current_loop()

    runs = [in_thread(lambda each=each: anyio.run(main, **each)) for each in LOOPS.values()]
    assert all(run.result(GUARD) for run in runs)


async def test_the_call_sees_the_bodys_context(loop, pool):
    def body():
        variable.set("the body's")
        return run_on_loop(variable.get)

    assert await pool.run(body) == "the body's"


@pytest.mark.parametrize("kind", [KeyError, TimeoutError, SystemExit])
async def test_a_failure_is_raised_as_itself_and_the_loop_goes_on(loop, pool, kind):
    error = kind()

    async def failing():
        raise error

    def body():
        for call in [failing], [fail, error]:
            with pytest.raises(kind) as caught:
                run_on_loop(*call)
            assert caught.value is error

    await pool.run(body)


async def test_an_interrupt_cancels_the_coroutine_and_waits_for_its_clean_up(loop, service, log):
    started, cleaning, latch, events = anyio.Event(), threading.Event(), FutureTask(int), []

    async def coroutine():
        try:
            started.set()
            await anyio.sleep_forever()
        finally:
            cleaning.set()
            # On asyncio the cancellation is native, so the clean-up needs no shield.
            with anyio.CancelScope(
                shield=not isinstance(current_loop(), asyncio.AbstractEventLoop)
            ):
                await latch
            events.append("cleaned")

    def body():
        try:
            run_on_loop(coroutine)
        except Interrupted:
            events.append("interrupted")
            events.append(run_on_loop(str, "called again"))

    task = service.submit(body)
    await started.wait()
    task.interrupt()
    await eventually_async(cleaning.is_set)
    task.interrupt()
    once_all_is_blocked(cleaning, latch)
    await task
    assert events == ["cleaned", "interrupted", "called again"] and log() == []


async def test_a_body_that_is_already_interrupted_starts_nothing(loop, pool):
    gate, ran = Gate(deaf=True), []
    task = pool.submit(lambda: (gate(), run_on_loop(ran.append, 1)))
    assert gate.started.wait(GUARD) and task.interrupt()
    gate.open()
    assert await task.join(GUARD) and task.cancelled() and ran == []


async def test_a_failure_in_the_clean_up_is_logged(loop, pool, log):
    started, error = anyio.Event(), KeyError()

    async def coroutine():
        try:
            started.set()
            await anyio.sleep_forever()
        finally:
            raise error

    task = pool.submit(run_on_loop, coroutine)
    await started.wait()
    assert task.cancel(True) and await task.join(GUARD) and log() == [error]


@pytest.mark.parametrize("child_fails", [False, True])
@pytest.mark.parametrize("how", ["by hand", "in a dropped generator"])
def test_a_nursery_that_the_call_leaves_open_does_not_end_trio(pool, how, child_fails, log):
    async def child(task_status):
        try:
            task_status.started()
            await trio.sleep_forever()
        finally:
            if child_fails:
                raise KeyError

    async def generator():
        async with trio.open_nursery() as nursery:
            yield await nursery.start(child)

    async def call():
        if how == "by hand":
            await (await trio.open_nursery().__aenter__()).start(child)
        else:
            await anext(generator())
        return "the value"

    assert trio.run(pool.run, run_on_loop, call) == "the value"
    assert len(log()) == child_fails


# Without a loop to go back to


def test_outside_a_task_the_error_says_so():
    with pytest.raises(RuntimeError, match="outside a task"):
        run_on_loop(int)


def test_in_a_task_from_a_plain_thread_the_error_says_so(service):
    with pytest.raises(RuntimeError, match="not submitted from a loop"):
        service.submit(run_on_loop, int).result(GUARD)


@pytest.mark.parametrize("backend", LOOPS)
@pytest.mark.parametrize("is_kept", [True, False], ids=["kept", "collected"])
def test_after_the_loops_end_the_error_says_so(pool, backend, is_kept):
    gate = Gate()

    async def main():
        return pool.submit(lambda: (gate(), run_on_loop(int))), is_kept and current_loop()

    task, _kept = anyio.run(main, **LOOPS[backend])
    gate.open()
    with pytest.raises(RuntimeError, match="has ended"):
        task.result(GUARD)


@pytest.mark.parametrize("backend", LOOPS)
def test_a_loop_that_ends_during_the_call_sets_the_body_free(pool, backend):
    async def main():
        async def endless():
            started.set()
            await anyio.sleep_forever()

        started = anyio.Event()
        task = pool.submit(run_on_loop, endless)
        await started.wait()
        return [task]

    [task] = anyio.run(main, **LOOPS[backend])
    with pytest.raises(RuntimeError, match="has ended"):
        task.result(GUARD)


def test_a_loop_that_is_closed_without_cancelling_sets_the_body_free(pool):
    loop, started = asyncio.new_event_loop(), asyncio.Event()
    loop.set_exception_handler(lambda *_: None)  # It reports the task that it has dropped.

    async def main():
        task = pool.submit(run_on_loop, lambda: started.set() or loop.create_future())
        await started.wait()
        return task

    task = loop.run_until_complete(main())
    loop.close()
    with pytest.raises(RuntimeError, match="has ended"):
        task.result(GUARD)
    assert ends_by_itself(pool)


async def test_a_loop_that_blocks_for_the_body_is_a_deadlock(loop, pool):
    task = pool.submit(run_on_loop, int)
    with pytest.raises(DeadlockError):
        task.result()
    await task.join(GUARD)
    task.exception()


async def test_a_body_on_the_loops_own_thread_is_a_deadlock(loop):
    ran = []
    with pytest.raises(DeadlockError):
        await DirectExecutor().run(run_on_loop, ran.append, 1)
    await anyio.wait_all_tasks_blocked()
    assert ran == []


def test_a_coroutine_of_a_loop_executor_is_a_submitter_too(pool):
    with LoopExecutor.in_thread() as executor:
        found = executor.submit(pool.run, run_on_loop, current_loop).result(GUARD)
        assert found is executor.submit(current_loop).result(GUARD)


def test_what_cannot_be_called_is_refused():
    with pytest.raises(TypeError, match="not callable"):
        run_on_loop(5)


def test_a_loop_that_has_stopped_during_the_call_does_not_hang_the_exit():
    script = """
        import asyncio, logging

        logging.disable()  # asyncio complains of the task that it has left unfinished.
        loop = asyncio.new_event_loop()

        async def stop_the_loop():
            loop.stop()
            await asyncio.sleep(3600)

        def body():
            try:
                run_on_loop(stop_the_loop)
            except RuntimeError as error:
                print("not running" in str(error))

        loop.call_soon(default_executor().submit, body)
        loop.run_forever()
    """
    assert output_of(script) == ["True"]
