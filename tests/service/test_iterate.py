"""`iterate` on the executors that pull a blocking iterable."""

import asyncio
import concurrent.futures
import gc
import io
import itertools
import sqlite3
import threading
import weakref
from contextlib import aclosing, closing, suppress
from contextvars import ContextVar

import anyio
import pytest
from support import (
    GUARD,
    Gate,
    Thing,
    all_of,
    eventually,
    eventually_async,
    in_thread,
    next_of,
    once_freed,
    output_of,
    wait_all_threads_blocked,
)
from support_blocks import THREADED, Lingering, Within, ends_by_itself, stopped_afterwards

from futuretask import (
    CancellationError,
    DeadlockError,
    DirectExecutor,
    ExecutorAdapter,
    ExecutorService,
    Interrupted,
    RejectedExecutionError,
    Stream,
    as_completed,
    is_interrupted,
    on_interrupt,
    sleep,
)

variable = ContextVar("variable", default="unset")
EVERY = {**THREADED, "direct": DirectExecutor}
on_direct_too = pytest.mark.parametrize("service", EVERY, indirect=True)


@pytest.fixture(params=THREADED)
def service(request):
    with stopped_afterwards(EVERY[request.param]()) as service:
        yield service


class Endless:
    """Counts for ever, and notes how far it got and where it was opened and closed."""

    def __init__(self):
        self.made, self.threads, self.closed = 0, [], threading.Event()

    def __iter__(self):
        self.threads.append(threading.current_thread())
        try:
            for number in itertools.count():
                self.made += 1
                yield number
        finally:
            self.threads.append(threading.current_thread())
            self.closed.set()

    def was_closed_where_it_ran(self):
        return self.closed.is_set() and self.threads[0] is self.threads[1]


def first_then(body):
    yield "first"
    yield body()


def broken(error):
    yield from range(3)
    raise error


# Reading


@on_direct_too
@pytest.mark.parametrize("buffersize", [1, 2, 32])
async def test_every_item_comes_once_and_in_order(caller, service, buffersize):
    stream = service.iterate(range(200), buffersize=buffersize)
    assert await all_of(stream) == list(range(200))
    assert await all_of(stream) == await all_of(service.iterate([])) == []


async def test_any_object_can_be_an_item(caller, pool):
    items = [None, False, (), KeyError(), StopIteration(), StopAsyncIteration(), StopIteration]
    assert await all_of(pool.iterate(items)) == items


def test_the_repr_names_the_call_that_made_the_stream(pool):
    assert repr(pool.iterate([])).startswith("<Stream at ")
    assert repr(pool.iterate([])).endswith(" of iterate>")


def test_an_iterable_with_only_getitem_is_pulled(pool):
    class Letters:
        def __getitem__(self, index):
            return "abc"[index]

    assert list(pool.iterate(Letters())) == ["a", "b", "c"]


async def test_every_stream_serves_with_and_gives_itself(caller, pool):
    task = pool.submit(int)
    cases = [(pool.iterate([1]), [1]), (pool.map(abs, [-1]), [1]), (as_completed([task]), [task])]
    for stream, expected in cases:
        async with Within(stream) as entered:
            assert entered is stream and isinstance(stream, Stream)
            assert await all_of(stream) == expected


async def test_one_thread_pulls_from_iter_to_the_end(caller, service):
    threads = []

    class Source:
        def __iter__(self):
            threads.append(threading.current_thread())
            return self

        def __next__(self):
            threads.append(threading.current_thread())
            if len(threads) > 50:
                raise StopIteration

    await all_of(service.iterate(Source(), buffersize=2))
    assert len(set(threads)) == 1 and threading.current_thread() not in threads


def test_the_direct_executor_pulls_on_the_readers_thread_and_only_on_demand():
    source = Endless()
    with DirectExecutor().iterate(source) as stream:
        assert [next(stream), next(stream), source.made] == [0, 1, 2]
    assert source.threads == [threading.current_thread()] * 2


@on_direct_too
async def test_the_source_runs_in_one_copy_of_the_callers_context(caller, service):
    def source():
        yield variable.get()
        token = variable.set("the source's")
        for _ in range(3):
            yield variable.get()
        variable.reset(token)  # This fails in any other context.

    token = variable.set("the caller's")
    items = await all_of(service.iterate(source(), buffersize=1))
    assert items == ["the caller's"] + ["the source's"] * 3
    assert variable.get() == "the caller's"
    variable.reset(token)


async def test_nothing_starts_before_the_first_use(caller, pool):
    source = Endless()
    stream = pool.iterate(source)
    assert (pool.stats().workers, source.threads) == (0, [])
    stream.close()
    assert await all_of(stream) == [] and ends_by_itself(pool) and source.threads == []


@pytest.mark.parametrize("on_full", ["reject", "block", "caller_runs"])
async def test_the_producer_waits_for_room_without_blocking_the_loop(loop, make_pool, on_full):
    pool, gate, items = make_pool(1, queue_capacity=0, on_full=on_full), Gate(), []
    gate.running_on(pool)

    async def read():
        items.extend(await all_of(pool.iterate(range(50), buffersize=2)))

    async with anyio.create_task_group() as group:
        group.start_soon(read)
        await anyio.wait_all_tasks_blocked()
        assert items == []
        gate.open()
    assert items == list(range(50)) and pool.stats().rejected == 0


@pytest.mark.parametrize("on_full", ["reject", "block", "caller_runs"])
def test_a_thread_waits_for_room_too(make_pool, on_full):
    pool, gate = make_pool(1, queue_capacity=0, on_full=on_full), Gate()
    gate.running_on(pool)
    reader = in_thread(list, pool.iterate(range(50), buffersize=2))
    wait_all_threads_blocked(reader)
    gate.open()
    assert reader.result(GUARD) == list(range(50))


@pytest.mark.parametrize(("options", "size"), [({}, 32), *[({"buffersize": n}, n) for n in (1, 5)]])
async def test_the_producer_stays_at_most_a_buffer_ahead(caller, pool, options, size):
    source = Endless()
    async with Within(pool.iterate(source, **options)) as stream:
        for read in range(1, 25):
            await next_of(stream)
            wait_all_threads_blocked()
            assert source.made <= read + size
            assert read > 1 or source.made >= size


async def test_an_item_is_handed_over_while_the_source_waits_for_the_next(caller, service):
    gates = [Gate(number) for number in range(3)]
    stream = service.iterate(gate() for gate in gates)
    for number, gate in enumerate(gates):
        gate.open()
        assert await next_of(stream) == number
    assert await all_of(stream) == []


@on_direct_too
@pytest.mark.parametrize("kind", [KeyError, TimeoutError, SystemExit])
async def test_an_error_comes_as_itself_after_the_items_before_it(caller, service, kind):
    error = kind()
    stream = service.iterate(broken(error))
    assert [await next_of(stream) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(kind) as caught:
        await next_of(stream)
    assert caught.value is error and await all_of(stream) == []


@on_direct_too
async def test_an_error_of_iter_comes_at_the_first_read(caller, service):
    class Unopenable:
        def __iter__(self):
            raise FileNotFoundError

    stream = service.iterate(Unopenable())
    with pytest.raises(FileNotFoundError):
        await next_of(stream)


async def test_a_stray_stop_async_iteration_does_not_pass_for_the_end(loop, pool):
    with pytest.raises(RuntimeError):
        await all_of(pool.iterate(broken(StopAsyncIteration())))


def test_an_error_that_the_reader_got_is_not_logged(pool, log):
    with pytest.raises(KeyError):
        list(pool.iterate(broken(KeyError())))
    pool.shutdown()
    gc.collect()
    assert log() == []


def test_an_error_that_the_reader_never_reached_is_logged(pool, log):
    error = KeyError()
    with pool.iterate(broken(error)) as stream:
        next(stream)
        wait_all_threads_blocked()
    del stream
    pool.shutdown()
    error.__traceback__ = None
    eventually(log)
    assert log() == [error]


@pytest.mark.parametrize("service", ["pool", "direct"], indirect=True)
async def test_async_for_gives_the_loop_a_turn_in_every_buffer(loop, service):
    read, read_at_each_turn = 0, [0]

    async def watch():
        while True:
            read_at_each_turn.append(read)
            await anyio.sleep(0)

    async with anyio.create_task_group() as group:
        group.start_soon(watch)
        async for _ in service.iterate(range(40), buffersize=4):
            read += 1
            wait_all_threads_blocked()  # So that the next item is always ready.
        group.cancel_scope.cancel()
    # trio shuffles each batch of steps, so the reader may go last in one and first in the next.
    assert max(b - a for a, b in itertools.pairwise([*read_at_each_turn, read])) <= 2 * 4


async def test_an_endless_source_stays_in_constant_memory(caller, pool, no_collector):
    alive = weakref.WeakValueDictionary()
    things = (alive.setdefault(number, Thing()) for number in itertools.count())
    async with Within(pool.iterate(things, buffersize=4)) as stream:
        for _ in range(1000):
            await next_of(stream)
            assert once_freed(lambda: len(alive) <= 4 + 1)
    assert once_freed(lambda: len(alive) == 0)


def test_readers_on_several_threads_share_the_items(pool):
    stream = pool.iterate(range(2000), buffersize=3)
    readers = [in_thread(list, stream) for _ in range(3)]
    assert sorted(item for each in readers for item in each.result(GUARD)) == list(range(2000))


def test_readers_that_wait_for_room_together_start_one_producer(make_pool):
    pool, gate = make_pool(2, queue_capacity=0), Gate()
    for _ in range(2):
        pool.submit(gate)
    stream = pool.iterate(range(100), buffersize=3)
    readers = [in_thread(list, stream) for _ in range(2)]
    wait_all_threads_blocked(*readers)
    gate.open()
    assert sorted(item for each in readers for item in each.result(GUARD)) == list(range(100))


async def test_eight_sqlite_cursors_share_two_workers(loop, make_pool):
    pool, closed, totals = make_pool(2), [], []
    query = "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 300) SELECT i FROM n"

    def rows():
        # SQLite itself refuses a read or a close from any other thread.
        with closing(sqlite3.connect(":memory:")) as db, closing(db.execute(query)) as cursor:
            try:
                yield from cursor
            finally:
                closed.append((db.execute("SELECT 1").fetchone(), threading.current_thread()))

    async def read(last):
        total = 0
        async with pool.iterate(rows(), buffersize=4) as stream:
            async for (number,) in stream:
                total += number
                if number == last:
                    break
        totals.append(total)

    async with anyio.create_task_group() as group:
        for last in [10, None] * 4:
            group.start_soon(read, last)
    assert sorted(totals) == [55] * 4 + [45150] * 4
    assert len(closed) == 8 and len({thread for _, thread in closed}) <= 2


# Closing


@on_direct_too
async def test_leaving_the_block_closes_the_generator_where_it_ran(caller, service):
    source = Endless()
    async with Within(service.iterate(source)) as stream:
        await next_of(stream)
    assert source.was_closed_where_it_ran()
    assert await all_of(stream) == [] and ends_by_itself(service)


@on_direct_too
async def test_a_reader_that_fails_keeps_its_error_and_frees_the_worker(caller, service):
    source = Endless()
    with pytest.raises(KeyError):
        async with Within(service.iterate(source)) as stream:
            await next_of(stream)
            raise KeyError
    assert source.was_closed_where_it_ran()


async def test_leaving_the_block_interrupts_the_producer_and_waits_for_it(caller, service):
    body = Lingering().leaves_last()
    async with Within(service.iterate(first_then(body))) as stream:
        await next_of(stream)
        assert body.started.wait(GUARD)
    assert body.left.is_set()


@pytest.mark.parametrize("how", ["async with", "aclose"])
async def test_the_producer_is_waited_for_in_a_cancelled_scope(loop, pool, how):
    body = Lingering().leaves_last()
    stream = pool.iterate(first_then(body))
    await anext(stream)
    assert body.started.wait(GUARD)
    with anyio.CancelScope() as scope:
        scope.cancel()
        if how == "aclose":
            await stream.aclose()
        else:
            async with stream:
                await anext(stream)
    assert body.left.is_set() and scope.cancelled_caught


@pytest.mark.asyncio
async def test_the_producer_is_waited_for_through_repeated_cancels(pool):
    body = Lingering()

    async def read():
        async with pool.iterate(first_then(body)) as stream:
            await all_of(stream)

    reader = asyncio.create_task(read())
    await eventually_async(body.started.is_set)
    for _ in range(3):
        reader.cancel()
        await anyio.wait_all_tasks_blocked()
        assert body.interrupted.wait(GUARD)
        assert not reader.done()
    body.released.set()
    await asyncio.wait([reader], timeout=GUARD)
    assert reader.cancelled() and body.left.is_set()


@pytest.mark.parametrize("how", ["close", "drop"])
async def test_closing_or_dropping_interrupts_without_waiting(caller, pool, how, no_collector):
    body = Lingering()
    stream = pool.iterate(first_then(body))
    await next_of(stream)
    assert body.started.wait(GUARD)
    if how == "close":
        stream.close()
    else:
        del stream
    assert body.interrupted.wait(GUARD) and not body.left.is_set()
    body.released.set()
    assert ends_by_itself(pool)


def test_break_frees_the_worker(make_pool, no_collector):
    pool, source = make_pool(1), Endless()
    for _ in pool.iterate(source):
        break
    assert pool.submit(source.was_closed_where_it_ran).result(GUARD)


async def test_break_in_async_for_frees_the_worker(loop, make_pool, no_collector):
    pool, source = make_pool(1), Endless()
    async for _ in pool.iterate(source):
        break
    assert await pool.submit(source.was_closed_where_it_ran).get(GUARD)


async def test_cancelling_the_reader_interrupts_without_waiting(loop, service):
    body = Lingering()
    stream = service.iterate(first_then(body))
    async with anyio.create_task_group() as group:
        group.start_soon(all_of, stream)
        await eventually_async(body.started.is_set)
        group.cancel_scope.cancel()
    assert body.interrupted.wait(GUARD) and not body.left.is_set()
    body.released.set()


@pytest.mark.parametrize("capacity", [0, None], ids=["waiting for room", "queued"])
async def test_a_producer_whose_reader_gave_up_never_starts(loop, make_pool, capacity):
    pool, gate, source = make_pool(1, queue_capacity=capacity), Gate(), Endless()
    gate.running_on(pool)
    async with anyio.create_task_group() as group:
        group.start_soon(all_of, pool.iterate(source))
        await anyio.wait_all_tasks_blocked()
        group.cancel_scope.cancel()
    gate.open()
    assert ends_by_itself(pool) and source.threads == []


def test_interrupting_a_reader_on_a_thread_frees_the_producers_worker(pool):
    body = Lingering().leaves_at_once()
    stream = pool.iterate(first_then(body))
    reader = pool.submit(list, stream)
    assert body.started.wait(GUARD)
    reader.cancel(True)
    assert body.left.wait(GUARD)


@pytest.mark.parametrize("waits_for", ["an item", "a worker", "room"])
def test_closing_tells_a_waiting_reader_that_its_items_are_not_whole(make_pool, waits_for):
    pool = make_pool(1, queue_capacity=0 if waits_for == "room" else None)
    if waits_for != "an item":
        Gate().running_on(pool)
    stream = pool.iterate(iter(Gate(), None))
    reader = in_thread(list, stream)
    wait_all_threads_blocked(reader)
    stream.close()
    with pytest.raises(CancellationError, match="closed while"):
        reader.result(GUARD)


def test_a_source_that_swallows_the_interrupt_is_stopped_at_its_next_item(pool):
    made, waiting = [], threading.Event()

    def source():
        yield
        with suppress(Interrupted):
            waiting.set()
            sleep(GUARD)
        while True:
            yield made.append(None)

    with pool.iterate(source()) as stream:
        next(stream)
        assert waiting.wait(GUARD)
    assert len(made) == 1


async def test_closing_an_async_generator_waits_for_the_producer_inside_it(loop, pool):
    body = Lingering().leaves_last()

    async def relay():
        async with pool.iterate(first_then(body)) as stream:
            yield await anext(stream)

    async with aclosing(relay()) as items:
        await anext(items)
        assert body.started.wait(GUARD)
    assert body.left.is_set()


def test_closing_reaches_a_source_through_on_interrupt(pool):
    blocked, unblocked = threading.Event(), threading.Event()

    def blocking_call():
        with on_interrupt(unblocked.set):
            blocked.set()
            unblocked.wait(GUARD)

    with pool.iterate(first_then(blocking_call)) as stream:
        next(stream)
        assert blocked.wait(GUARD)
    assert unblocked.is_set()


@on_direct_too
async def test_closing_again_does_nothing(loop, service):
    async with service.iterate(Endless()) as stream:
        await anext(stream)
        stream.close()
        stream.close()
        await stream.aclose()
    assert await all_of(stream) == []


@on_direct_too
def test_a_generator_is_closed_though_its_maker_still_holds_it(service):
    source = Endless()
    generator = iter(source)
    with service.iterate(generator) as stream:
        next(stream)
    assert source.was_closed_where_it_ran()


@on_direct_too
def test_a_file_is_left_open(service):
    file = io.StringIO("line\n" * 100)
    with service.iterate(file) as stream:
        next(stream)
    assert not file.closed


def test_a_failure_in_the_generators_clean_up_is_logged(service, log):
    error = KeyError()

    def source():
        try:
            yield from itertools.count()
        finally:
            raise error

    with service.iterate(source()) as stream:
        next(stream)
    assert ends_by_itself(service) and log() == [error]


def test_a_generators_clean_up_can_still_wait_on_the_library(pool):
    cleaned = []

    def source():
        try:
            yield from itertools.count()
        finally:
            sleep(0.001)
            cleaned.append(pool.submit(int).result(GUARD))

    with pool.iterate(source()) as stream:
        next(stream)
        wait_all_threads_blocked()
    assert cleaned == [0]


# Shutdown and exit


async def test_after_shutdown_a_full_buffer_is_read_and_then_an_error(caller, service):
    source, items = Endless(), []
    stream = service.iterate(source, buffersize=4)
    items.append(await next_of(stream))
    assert ends_by_itself(service) and source.was_closed_where_it_ran()
    with pytest.raises(CancellationError):
        while True:
            items.append(await next_of(stream))
    assert items == list(range(source.made)) and len(items) >= 4


async def test_after_shutdown_a_stream_that_fits_its_buffer_is_whole(caller, service):
    gate = Gate()
    stream = service.iterate(first_then(gate))
    await next_of(stream)
    service.shutdown(wait=False)
    gate.open()
    assert await all_of(stream) == ["opened"]


@pytest.mark.parametrize("source_ends_by", ["raising", "polling", "catching"])
async def test_shutdown_now_never_leaves_a_short_result_that_looks_whole(
    caller, pool, source_ends_by
):
    waiting = threading.Event()

    def source():
        yield "first"
        waiting.set()
        if source_ends_by == "polling":
            eventually(is_interrupted)
            return
        try:
            sleep(GUARD)
        except Interrupted:
            if source_ends_by == "raising":
                raise

    stream = pool.iterate(source())
    await next_of(stream)
    assert waiting.wait(GUARD)
    pool.shutdown_now()
    with pytest.raises(CancellationError):
        await all_of(stream)


@pytest.mark.parametrize(
    ("capacity", "error"), [(None, CancellationError), (0, RejectedExecutionError)]
)
def test_shutdown_now_ends_a_reader_whose_producer_has_not_started(make_pool, capacity, error):
    pool = make_pool(1, queue_capacity=capacity)
    Gate().running_on(pool)
    reader = in_thread(list, pool.iterate(range(3)))
    wait_all_threads_blocked(reader)
    pool.shutdown_now()
    assert isinstance(reader.exception(GUARD), error)


@on_direct_too
async def test_a_stream_first_read_after_shutdown_is_rejected(caller, service):
    stream = service.iterate(range(3))
    service.shutdown()
    with pytest.raises(RejectedExecutionError):
        await next_of(stream)


def test_a_forgotten_stream_does_not_hang_the_executors_block(service):
    source = Endless()
    with service:
        stream = service.iterate(source)
        next(stream)
        wait_all_threads_blocked()
    assert source.was_closed_where_it_ran()


async def test_a_forgotten_stream_does_not_hang_the_executors_async_block(loop, service):
    source = Endless()
    async with service:
        stream = service.iterate(source)
        await anext(stream)
    assert source.was_closed_where_it_ran()


@pytest.mark.parametrize("make", THREADED.values(), ids=THREADED)
def test_a_stream_keeps_its_executor_alive(make):
    assert list(make().iterate(range(100), buffersize=2)) == list(range(100))
    wait_all_threads_blocked()  # Until the worker is idle, it holds the executor too.
    gc.collect()  # An adapter's pool ends when it is collected.


@pytest.mark.parametrize(
    "executor",
    [
        "ThreadPoolExecutor()",
        "ThreadPerTaskExecutor()",
        "ExecutorAdapter(concurrent.futures.ThreadPoolExecutor())",
        "default_executor()",
        "type('Own', (ExecutorService,), {'execute': lambda _, f: Thread(None, f).start()})()",
    ],
)
def test_a_forgotten_stream_does_not_hang_the_exit(executor):
    script = f"""
        import concurrent.futures
        from threading import Thread

        def source():
            try:
                while True:
                    yield
            finally:
                print("closed")

        executor = {executor}
        stream = executor.iterate(source())
        next(stream)
    """
    assert output_of(script) == ["closed"]


# Deadlocks


@pytest.mark.parametrize("capacity", [None, 0])
def test_a_task_that_reads_from_its_own_only_worker_is_a_deadlock(make_pool, capacity):
    pool = make_pool(1, queue_capacity=capacity)
    reader = pool.submit(lambda: list(pool.iterate(range(3))))
    assert isinstance(reader.exception(GUARD), DeadlockError)
    assert list(pool.iterate(range(3))) == [0, 1, 2]


@pytest.mark.parametrize("work", ["a task", "a second stream"])
def test_a_reader_that_blocks_behind_its_paused_producer_is_a_deadlock(make_pool, work):
    pool = make_pool(1)
    with pool.iterate(Endless(), buffersize=2) as stream:
        next(stream)
        wait_all_threads_blocked()
        with pytest.raises(DeadlockError):
            pool.submit(int).result() if work == "a task" else next(pool.iterate([1]))
    assert pool.submit(int).result(GUARD) == 0


def test_a_producer_that_completes_the_deadlock_gets_the_error(make_pool):
    pool, gate = make_pool(1), Gate()

    def read():
        stream = pool.iterate(itertools.chain(first_then(gate), Endless()), buffersize=2)
        next(stream)
        assert pool.submit(int).result() == 0
        list(stream)

    reader = in_thread(read)
    wait_all_threads_blocked(reader)
    gate.open()
    assert isinstance(reader.exception(GUARD), DeadlockError)


def test_a_producer_that_is_run_on_its_readers_thread_is_a_deadlock():
    class Inline(ExecutorService):
        def execute(self, command):
            command()

    with pytest.raises(DeadlockError, match="DirectExecutor"):
        next(Inline().iterate(range(100)))


def test_a_reader_that_waits_for_a_free_worker_is_no_deadlock(make_pool):
    pool = make_pool(2)
    numbers = pool.iterate(range(100), buffersize=2)
    assert [pool.submit(abs, -number).result() for number in numbers] == list(range(100))


def test_a_thread_that_has_handed_its_stream_on_may_wait_behind_it(make_pool):
    pool, gate = make_pool(1), Gate()
    stream = pool.iterate(range(100), buffersize=2)

    def second_reader():
        next(stream)
        gate()
        return len(list(stream))

    def first_reader():
        next(stream)
        rest = in_thread(second_reader)
        assert gate.started.wait(GUARD)
        return pool.submit(int).result(), rest.result()

    reader = in_thread(first_reader)
    wait_all_threads_blocked(reader)
    gate.open()
    assert reader.result(GUARD) == (0, 98)


# Bad arguments


@on_direct_too
def test_bad_arguments_are_refused_at_the_call(service):
    async def asynchronous():
        yield

    for buffersize in (0, -1):
        with pytest.raises(ValueError, match="buffersize"):
            service.iterate([], buffersize=buffersize)
    for buffersize in (2.0, "2", None):
        with pytest.raises(TypeError, match="buffersize"):
            service.iterate([], buffersize=buffersize)
    for thing in (5, None):
        with pytest.raises(TypeError, match="iterable"):
            service.iterate(thing)
    with pytest.raises(TypeError, match="Call it"):
        service.iterate(first_then)
    with pytest.raises(TypeError, match=r"LoopExecutor\.iterate"):
        service.iterate(asynchronous())


def test_a_stream_cannot_cross_processes():
    service = ExecutorAdapter(concurrent.futures.ProcessPoolExecutor(1))
    with service, pytest.raises(TypeError, match="process"):
        service.iterate(range(3))


def test_closing_interrupts_a_producer_that_was_cancelled_without_an_interrupt(pool):
    source = Endless()
    with pool.iterate(source) as stream:
        next(stream)
        pool.running_tasks()[0].task.cancel(False)
    assert source.was_closed_where_it_ran()


def test_an_inline_stream_that_outlives_our_modules_closes_quietly():
    assert not output_of(
        """
        os.stream = DirectExecutor().iterate(range(3))
        next(os.stream)
        """
    )
