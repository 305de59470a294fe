"""`iterate(pinned=False)`. For what both kinds of stream do, see test_iterate_unpinned.py."""

import concurrent.futures
import gc
import itertools
import queue
import threading
import time
import weakref
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import anyio
import pytest
from support import (
    FREE_THREADED,
    GUARD,
    Gate,
    Thing,
    all_of,
    current_loop,
    eventually,
    in_thread,
    wait_all_threads_blocked,
)
from support_blocks import THREADED, ends_by_itself, stopped_afterwards

from futuretask import (
    CancellationError,
    DeadlockError,
    DirectExecutor,
    ExecutorAdapter,
    ExecutorService,
    Interrupted,
    LoopExecutor,
    RejectedExecutionError,
    ThreadPoolExecutor,
    check_interrupted,
    interruptible,
    is_interrupted,
    on_interrupt,
    run_on_loop,
    sleep,
    uninterruptible,
)

variable = ContextVar("variable", default="unset")
ONE_WORKER = {
    "pool": lambda: ThreadPoolExecutor(1),
    "bounded": lambda: ThreadPoolExecutor(1, queue_capacity=0, on_full="block"),
    "adapter": lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1)),
}


@pytest.fixture(params=ONE_WORKER)
def one_worker(request):
    with stopped_afterwards(ONE_WORKER[request.param]()) as service:
        yield service


@pytest.fixture
def movable(make_pool):
    """A pool on whose threads a stream cannot stay, since each retires as soon as it is idle."""
    return make_pool(1, keep_alive=0.001)


def unpinned(service, iterable, buffersize=1):
    return service.iterate(iterable, buffersize=buffersize, pinned=False)


def counting(closed):
    try:
        yield from itertools.count()
    finally:
        closed.append(threading.current_thread())


def paused(pool, iterable):
    """Return a stream that has made two items, of which one is read, and that has no thread."""
    stream = unpinned(pool, iterable)
    next(stream)
    wait_all_threads_blocked()
    eventually(lambda: pool.stats().workers == 0)
    return stream


# Sharing the workers


async def test_readers_can_hand_their_rows_to_the_pool_that_makes_them(loop, pool):
    totals = []

    async def request():
        async with unpinned(pool, range(40), 4) as rows:
            totals.append(sum([await pool.run(abs, -row) async for row in rows]))

    with anyio.fail_after(GUARD):
        async with anyio.create_task_group() as group:
            for _ in range(8):
                group.start_soon(request)
    assert totals == [780] * 8


def test_a_full_buffer_frees_the_worker(one_worker):
    with unpinned(one_worker, range(50), 2) as numbers:
        assert [one_worker.submit(abs, -n).result() for n in numbers] == list(range(50))


def test_a_map_can_share_one_worker_with_its_input(one_worker):
    assert list(one_worker.map(str, unpinned(one_worker, range(50), 2))) == [*map(str, range(50))]


@pytest.mark.parametrize("kind", ["pool", "adapter"])
def test_a_producer_with_room_gives_way_to_queued_work_after_one_item(kind):
    gate, events = Gate(), []

    def source():
        yield "first"
        yield gate()
        events.append("next item")

    with stopped_afterwards(ONE_WORKER[kind]()) as service:
        stream = unpinned(service, source(), 100)
        next(stream)
        assert gate.started.wait(GUARD)
        service.submit(events.append, "task")
        gate.open()
        assert list(stream) == ["opened"] and events == ["task", "next item"]


async def test_many_streams_all_advance_on_no_more_threads_than_max_workers(loop, make_pool):
    pool, threads, finished = make_pool(2), set(), []

    def source():
        for number in range(5):
            threads.add(threading.current_thread())
            yield number

    streams = [unpinned(pool, source()) for _ in range(100)]
    assert [await anext(stream) for stream in streams] == [0] * 100

    async def read(stream):
        finished.append(await all_of(stream))

    async with anyio.create_task_group() as group:
        for stream in streams:
            group.start_soon(read, stream)
    assert finished == [[1, 2, 3, 4]] * 100 and len(threads) <= 2


@pytest.mark.parametrize("on_full", ["reject", "block", "caller_runs"])
def test_a_full_queue_never_turns_away_a_stream_that_has_begun(make_pool, on_full):
    pool, gate = make_pool(1, queue_capacity=0, on_full=on_full), Gate()
    stream = unpinned(pool, (threading.current_thread() for _ in range(10)))
    worker = next(stream)
    wait_all_threads_blocked()
    gate.running_on(pool)
    reader = in_thread(list, stream)
    wait_all_threads_blocked(reader)
    gate.open()
    assert reader.result(GUARD) == [worker] * 9 and pool.stats().rejected == 0


def test_a_task_that_reads_on_with_the_only_worker_is_a_deadlock(make_pool):
    pool, closed = make_pool(1), []
    stream = unpinned(pool, counting(closed))
    next(stream)
    assert isinstance(pool.submit(list, stream).exception(GUARD), DeadlockError)
    assert pool.submit(len, closed).result(GUARD) == 1


# One task, on whichever thread


def test_the_context_moves_with_the_producer(movable):
    def source():
        token = variable.set("the source's")
        for _ in range(3):
            yield variable.get(), threading.current_thread()
        variable.reset(token)

    (first, before), (second, after) = paused(movable, source())
    assert first == second == "the source's" and before is not after


def test_the_producer_sees_what_its_present_worker_has_set_up_unless_it_set_its_own(make_pool):
    own = ContextVar("own")

    @contextmanager
    def lifespan():
        variable.set(threading.current_thread())
        own.set("the worker's")
        yield

    def source():
        own.set("the source's")
        for _ in range(3):
            yield variable.get() is threading.current_thread(), own.get()

    pool = make_pool(1, keep_alive=0.001, worker_lifespan=lifespan)
    assert list(paused(pool, source())) == [(True, "the source's")] * 2


async def test_run_on_loop_finds_the_readers_loop_at_every_item(loop, pool):
    loops = await all_of(unpinned(pool, (run_on_loop(current_loop) for _ in range(5))))
    assert loops == [current_loop()] * 5


@pytest.mark.parametrize("block", ["with", "decorator", "option"])
def test_interruptible_holds_across_yields(make_pool, block):
    pool = make_pool(1, keep_alive=0.001, interruptible=block == "option")
    waiting, ended_by = threading.Event(), []

    def source():
        yield from range(2)
        try:
            waiting.set()
            time.sleep(GUARD)
        except Interrupted as error:
            ended_by.append(error)

    def in_a_block():
        with interruptible():
            yield from source()

    make = {"with": in_a_block, "decorator": interruptible(source), "option": source}[block]
    with paused(pool, make()) as stream:
        next(stream)
        assert waiting.wait(GUARD)
    assert len(ended_by) == 1


@pytest.mark.parametrize("block", [on_interrupt, lambda call: interruptible(by=call)])
def test_a_block_with_a_callback_holds_across_yields(movable, block):
    waiting, called = threading.Event(), threading.Event()

    def source():
        with block(called.set):
            yield from range(2)
            waiting.set()
            called.wait(GUARD)

    with paused(movable, source()) as stream:
        next(stream)
        assert waiting.wait(GUARD) and not called.is_set()
    assert called.is_set()


def test_on_interrupt_hears_a_close_while_the_producer_has_no_thread(movable):
    events = []

    def source():
        with on_interrupt(lambda: events.append("callback")):
            yield from counting(events)

    with paused(movable, source()):
        pass
    assert events[0] == "callback" and len(events) == 2


def test_uninterruptible_holds_across_yields_and_inside_the_pools_block(make_pool):
    pool, gate, events = make_pool(1, keep_alive=0.001, interruptible=True), Gate(), []

    def source():
        with uninterruptible():
            yield from range(2)
            events.append((gate(), time.sleep(0.001), is_interrupted()))
        check_interrupted()
        events.append("not interrupted")

    with paused(pool, source()) as stream:
        next(stream)
        assert gate.started.wait(GUARD)
        stream.close()
        gate.open()
    assert events == [("opened", None, True)]


def test_a_stream_that_is_paused_inside_uninterruptible_can_be_closed(movable):
    closed = []

    def source():
        with uninterruptible():
            yield from counting(closed)

    with paused(movable, source()):
        pass
    assert len(closed) == 1


def test_neither_the_blocks_nor_the_context_reach_the_workers_next_task(make_pool):
    def source():
        variable.set("the source's")
        with uninterruptible():
            yield from itertools.count()

    pool = make_pool(1, copy_context=False)
    with unpinned(pool, source()) as stream:
        next(stream)
        assert pool.submit(variable.get).result(GUARD) == "unset"
        task = Gate().running_on(pool)
        task.cancel(True)
        assert task.join(GUARD / 2)


def test_cancelling_the_task_that_the_pool_shows_ends_the_stream(pool):
    gate = Gate()
    reader = in_thread(list, unpinned(pool, iter(gate, None)))
    assert gate.started.wait(GUARD)
    pool.running_tasks()[0].task.cancel(True)
    assert isinstance(reader.exception(GUARD), CancellationError)


# The end


@pytest.mark.parametrize("how", ["shutdown", "shutdown_now"])
def test_a_shutdown_closes_a_thousand_paused_streams_on_the_pools_workers(make_pool, how, log):
    pool, closed = make_pool(2, "own"), []
    streams = [unpinned(pool, counting(closed)) for _ in range(1000)]
    assert not any(map(next, streams))
    wait_all_threads_blocked()
    assert not getattr(pool, how)()
    assert pool.await_termination(GUARD) and log() == []
    assert [thread.name[:3] for thread in closed] == ["own"] * 1000
    with pytest.raises(CancellationError):
        list(streams[-1])


@pytest.mark.parametrize("kind", ["pool", "adapter"])
@pytest.mark.parametrize("cancel_queued", [True, False])
def test_shutdown_now_closes_a_stream_that_waits_its_turn(kind, cancel_queued):
    closed = []
    with stopped_afterwards(ONE_WORKER[kind]()) as service:
        stream = unpinned(service, counting(closed))
        next(stream)
        wait_all_threads_blocked()
        Gate().running_on(service)
        next(stream)
        assert service.shutdown_now(cancel_queued=cancel_queued) == []
    assert len(closed) == 1
    with pytest.raises(CancellationError):
        next(stream)


def test_a_stream_that_waits_its_turn_at_a_shutdown_is_whole_if_it_fits(make_pool):
    pool, gate = make_pool(1), Gate()
    stream = unpinned(pool, (gate() for _ in range(3)), 100)
    reader = in_thread(list, stream)
    assert gate.started.wait(GUARD)
    other = pool.submit(lambda: pool.shutdown(wait=False, cancel_futures=True))
    gate.open()
    assert other.result(GUARD) is None and reader.result(GUARD) == ["opened"] * 3


def test_each_shutdown_now_interrupts_the_producer(pool):
    stages = queue.SimpleQueue()

    def source():
        try:
            yield
            stages.put("working")
            sleep(GUARD)
        finally:
            stages.put("cleaning up")
            sleep(GUARD)

    stream = unpinned(pool, source(), 2)
    next(stream)
    for stage in ["working", "cleaning up"]:
        assert stages.get(timeout=GUARD) == stage
        pool.shutdown_now()
    assert ends_by_itself(pool)


def test_a_pool_that_breaks_closes_the_generator_and_tells_the_reader(make_pool, log):
    error, closed, starts = OSError(), [], itertools.count()

    def fail_after_the_first():
        if next(starts):
            raise error

    pool = make_pool(1, initializer=fail_after_the_first, keep_alive=0.001)
    with pytest.raises(concurrent.futures.BrokenExecutor):
        list(paused(pool, counting(closed)))
    assert len(closed) == 1 and ends_by_itself(pool)
    gc.collect()
    assert log() == [error]


def test_an_executor_that_refuses_to_go_on_gives_the_reader_its_reason():
    class OnlyOnce(ExecutorService):
        threads = 0

        def execute(self, command):
            if self.threads:
                raise RejectedExecutionError("over the quota")
            self.threads += 1
            threading.Thread(target=command).start()

    closed = []
    with OnlyOnce() as service, pytest.raises(RejectedExecutionError, match="quota"):
        list(unpinned(service, counting(closed)))
    assert len(closed) == 1


def test_a_stream_that_is_collected_inside_a_submit_does_not_submit_there():
    """The stdlib's pool holds a plain lock in `submit`, and a collection can come at any time."""

    class Engine(concurrent.futures.ThreadPoolExecutor):
        lock = threading.Lock()

        def submit(self, fn):
            assert self.lock.acquire(timeout=GUARD / 10)
            streams.clear()
            gc.collect()
            self.lock.release()
            return super().submit(fn)

    streams, closed = [], []
    with ExecutorAdapter(Engine(1, "engine")) as service:
        stream = unpinned(service, counting(closed))
        next(stream)
        wait_all_threads_blocked()
        streams.append(stream)
        del stream
        service.submit(int).result(GUARD)
        eventually(lambda: closed)
    assert closed[0].name.startswith("engine")


@pytest.mark.parametrize("kind", THREADED)
@pytest.mark.parametrize("ending", ["read", "failed", "closed", "dropped", "never read"])
def test_a_stream_that_has_ended_leaves_nothing_behind(kind, ending, no_collector):
    def source(thing):
        variable.set(thing)
        yield from range(5)
        if ending == "failed":
            raise KeyError

    thing = Thing()
    alive = weakref.ref(thing)
    with stopped_afterwards(THREADED[kind]()) as service:
        stream = unpinned(service, source(thing))
        if ending == "read":
            list(stream)
        elif ending == "failed":
            with suppress(KeyError):
                list(stream)
        elif ending != "never read":
            next(stream)
        if ending == "closed":
            stream.close()
        del stream, thing
        # A failure that has been raised is in a cycle with the frames of its traceback.
        # Without a GIL, what a worker has made is freed only when it wakes, or by a collection.
        needs_collection = ending == "failed" or FREE_THREADED
        eventually(lambda: (needs_collection and gc.collect(), alive())[1] is None)


# Executors that hold no worker for a stream


def test_the_option_makes_no_difference_where_no_worker_is_held():
    async def numbers():
        yield 1

    assert list(unpinned(DirectExecutor(), [1])) == [1]
    with LoopExecutor.in_thread() as service:
        assert list(unpinned(service, numbers())) == [1]
        with pytest.raises(TypeError, match="pinned"):
            service.iterate(numbers(), pinned="no")


def test_pinned_must_be_true_or_false(pool):
    with pytest.raises(TypeError, match="pinned must be True or False"):
        pool.iterate([], pinned=None)


@pytest.mark.parametrize("then_shut_down", [False, True], ids=["", "and then a shutdown"])
@pytest.mark.parametrize("is_queued", [False, True], ids=["paused", "queued"])
def test_a_closed_stream_cleans_up_ahead_of_the_queue(make_pool, is_queued, then_shut_down):
    pool, gate, order = make_pool(1), Gate(), []

    def rows():
        try:
            yield from itertools.count()
        finally:
            order.append("connection returned")

    stream = pool.iterate(rows(), buffersize=4, pinned=False)
    next(stream)
    wait_all_threads_blocked()
    gate.running_on(pool)
    queued = pool.submit(order.append, "queued task")
    while is_queued and pool.stats().queued < 2:
        next(stream)
    stream.close()
    if then_shut_down:
        ending = in_thread(pool.shutdown)
        wait_all_threads_blocked()
    gate.open()
    assert queued.join(GUARD) and order == ["connection returned", "queued task"]
    if then_shut_down:
        ending.result(GUARD)


def test_on_task_end_hears_of_every_task_of_the_stream(make_pool):
    reports = []
    with make_pool(1, on_task_end=reports.append) as pool:
        stream = pool.iterate(range(8), buffersize=2, pinned=False)
        assert next(stream) == 0
        wait_all_threads_blocked()  # Its first task has ended, at a full buffer.
        assert list(stream) == list(range(1, 8))
    assert len(reports) == pool.stats().completed > 1
