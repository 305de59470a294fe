"""`iterate` on a `LoopExecutor`, which pulls an async iterable."""

import itertools
import threading
from contextlib import suppress
from contextvars import ContextVar

import anyio
import pytest
from support import (
    GUARD,
    LOOPS,
    all_of,
    current_loop,
    next_of,
    output_of,
    wait_all_threads_blocked,
)
from support_blocks import Within, ends_by_itself, once_all_is_blocked, stopped_afterwards

from futuretask import (
    CancellationError,
    DeadlockError,
    FutureTask,
    LoopExecutor,
    RejectedExecutionError,
)

variable = ContextVar("variable", default="unset")
KINDS = {**LOOPS, "native": {"cancellation": "native"}}


@pytest.fixture(params=KINDS)
def executor(request):
    with stopped_afterwards(LoopExecutor.in_thread(**KINDS[request.param])) as executor:
        yield executor


async def numbers(count, error=None):
    for number in range(count):
        yield number
    if error is not None:
        raise error


class Endless:
    """Counts for ever without waiting. Its clean-up awaits `latch`."""

    def __init__(self):
        self.made, self.tasks = 0, []
        self.closing, self.closed = threading.Event(), threading.Event()
        self.latch = FutureTask(int)

    async def __aiter__(self):
        self.tasks.append(anyio.get_current_task().id)
        try:
            for number in itertools.count():
                self.made += 1
                yield number
        finally:
            self.closing.set()
            await self.latch
            self.tasks.append(anyio.get_current_task().id)
            self.closed.set()

    def closes_at_once(self):
        self.latch.run()
        return self

    def was_closed_where_it_ran(self):
        return self.closed.is_set() and self.tasks[0] == self.tasks[1]


@pytest.mark.parametrize("buffersize", [1, 32])
async def test_every_item_comes_once_and_in_order(caller, executor, buffersize):
    assert await all_of(executor.iterate(numbers(100), buffersize=buffersize)) == list(range(100))


async def test_it_works_on_the_current_loop_and_from_its_workers(loop, pool):
    async with LoopExecutor() as executor:
        assert await all_of(executor.iterate(numbers(100))) == list(range(100))
        assert await pool.run(list, executor.iterate(numbers(100))) == list(range(100))


def test_one_task_pulls_an_iterator_that_is_no_generator(executor):
    places = []

    class Source:
        def __aiter__(self):
            return self

        async def __anext__(self):
            places.append((current_loop(), anyio.get_current_task().id, variable.get()))
            if len(places) > 20:
                raise StopAsyncIteration

    token = variable.set("the caller's")
    assert list(executor.iterate(Source(), buffersize=2)) == [None] * 20
    variable.reset(token)
    [(loop, _, value)] = set(places)
    assert (loop, value) == (executor.submit(current_loop).result(GUARD), "the caller's")


async def test_an_error_comes_as_itself_after_the_items_before_it(caller, executor):
    error = KeyError()
    stream = executor.iterate(numbers(3, error))
    assert [await next_of(stream) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(KeyError) as caught:
        await next_of(stream)
    assert caught.value is error


async def test_an_item_is_handed_over_while_the_source_waits_for_the_next(caller, executor):
    async def source():
        yield "first"
        await anyio.sleep_forever()

    async with Within(executor.iterate(source())) as stream:
        assert await next_of(stream) == "first"
    assert ends_by_itself(executor)


def test_the_producer_starts_at_the_first_read_and_stays_a_buffer_ahead(executor):
    source = Endless().closes_at_once()
    with executor.iterate(source, buffersize=4) as stream:
        assert executor.submit(lambda: source.made).result(GUARD) == 0
        for read in range(1, 12):
            next(stream)
            wait_all_threads_blocked()
            assert source.made <= read + 4


async def test_leaving_closes_the_generator_in_its_task_and_waits(caller, executor, log):
    source = Endless()
    once_all_is_blocked(source.closing, source.latch)
    async with Within(executor.iterate(source)) as stream:
        await next_of(stream)
    assert source.was_closed_where_it_ran() and log() == []


def test_dropping_closes_the_generator_without_waiting(executor, no_collector):
    source = Endless()
    next(executor.iterate(source))
    assert source.closing.wait(GUARD) and not source.closed.is_set()
    source.latch.run()
    assert source.closed.wait(GUARD)


@pytest.mark.parametrize("ending", ["the end", "close", "shutdown"])
def test_the_generator_may_own_a_task_group(executor, ending, log):
    stopped = threading.Event()

    async def child():
        try:
            await anyio.sleep_forever()
        finally:
            stopped.set()

    async def source():
        async with anyio.create_task_group() as group:
            group.start_soon(child)
            await anyio.wait_all_tasks_blocked()
            for number in range(20):
                yield number
            group.cancel_scope.cancel()

    with executor.iterate(source(), buffersize=2) as stream:
        next(stream)
        if ending == "the end":
            assert list(stream) == list(range(1, 20))
        elif ending == "shutdown":
            executor.shutdown()
            with pytest.raises(CancellationError):
                list(stream)
    assert stopped.is_set() and ends_by_itself(executor) and log() == []


def test_a_failure_of_the_generators_child_reaches_the_reader(executor):
    latch = FutureTask(int)

    async def child():
        await latch
        raise KeyError

    async def source():
        async with anyio.create_task_group() as group:
            group.start_soon(child)
            while True:
                yield

    stream = executor.iterate(source(), buffersize=2)
    next(stream)
    wait_all_threads_blocked()
    latch.run()
    with pytest.RaisesGroup(KeyError):
        list(stream)


def test_a_source_that_swallows_its_cancellation_is_stopped_at_its_next_item(executor):
    async def source():
        while True:
            yield
            with suppress(anyio.get_cancelled_exc_class()):
                await anyio.sleep_forever()

    with executor.iterate(source()) as stream:
        next(stream)
        wait_all_threads_blocked()
    assert ends_by_itself(executor)


def test_a_failure_in_the_generators_clean_up_is_logged(executor, log):
    error = KeyError()

    async def source():
        try:
            while True:
                yield
        finally:
            raise error

    with executor.iterate(source()) as stream:
        next(stream)
    assert ends_by_itself(executor) and log() == [error]


def test_after_shutdown_a_full_buffer_is_read_and_then_an_error(executor):
    source = Endless().closes_at_once()
    stream = executor.iterate(source, buffersize=4)
    items = [next(stream)]
    assert ends_by_itself(executor) and source.was_closed_where_it_ran()
    with pytest.raises(CancellationError):
        items.extend(stream)
    assert items == list(range(source.made))
    with pytest.raises(RejectedExecutionError):
        next(executor.iterate(source))


async def test_a_forgotten_stream_does_not_hang_the_executors_block(loop):
    source = Endless().closes_at_once()
    async with LoopExecutor() as executor:
        stream = executor.iterate(source)
        await anext(stream)
    assert source.was_closed_where_it_ran()


@pytest.mark.parametrize("daemon", [False, True])
def test_at_exit_a_stream_hangs_nothing_and_a_daemons_can_still_be_read(daemon):
    script = f"""
        import atexit

        async def source():
            for number in range(100):
                yield number

        def read():
            try:
                print(len(list(stream)))
            except CancellationError:
                print("cut short")

        stream = LoopExecutor.in_thread(daemon={daemon}).iterate(source())
        next(stream)
        atexit.register(read)
    """
    assert output_of(script) == ["99" if daemon else "cut short"]


async def test_for_on_the_executors_own_loop_is_a_deadlock(loop):
    async with LoopExecutor() as executor:
        with pytest.raises(DeadlockError):
            next(executor.iterate(numbers(3)))


async def test_the_producer_gives_its_loop_a_turn_in_every_buffer(loop):
    started, made = anyio.Event(), []

    async def source():
        yield
        await started.wait()
        for number in range(1000):
            yield made.append(number)
            next(stream)  # So the buffer never fills, and nothing else makes the producer wait.

    async with LoopExecutor() as executor, executor.iterate(source(), buffersize=4) as stream:
        await anext(stream)
        started.set()
        while not made:
            await anyio.sleep(0)
        assert len(made) <= 2 * 4  # trio shuffles each batch of steps.


def test_bad_arguments_are_refused_at_the_call(executor):
    with pytest.raises(ValueError, match="buffersize"):
        executor.iterate(Endless(), buffersize=0)
    with pytest.raises(TypeError, match=r"ThreadPoolExecutor\.iterate"):
        executor.iterate([1])
    with pytest.raises(TypeError, match="Call it first"):
        executor.iterate(numbers)
    with pytest.raises(TypeError, match="not iterable"):
        executor.iterate(5)
