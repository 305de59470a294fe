"""A body that fails after it was cancelled has no waiter left to tell, so it is logged."""

import asyncio
import concurrent.futures
import dataclasses
import gc
import logging
import sqlite3
import threading
from functools import partial

import anyio
import pytest
from support import GUARD, LOOPS, Gate, in_thread

from futuretask import (
    CancellationError,
    ExecutorAdapter,
    FutureTask,
    LoopExecutor,
    ThreadPerTaskExecutor,
    ThreadPoolExecutor,
    check_interrupted,
    on_interrupt,
    sleep,
)

EXECUTORS = {
    "pool": partial(ThreadPoolExecutor, 1),
    "pool without copies": partial(ThreadPoolExecutor, 1, copy_context=False),
    "thread per task": ThreadPerTaskExecutor,
    "adapter": lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1)),
}


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen(Exception):
    pass


@pytest.fixture
def logged(caplog):
    """Returns the level and the exception of each record that has one."""
    gc.collect(1)
    caplog.set_level(logging.DEBUG, "futuretask")
    caplog.clear()
    return lambda: [
        (record.levelname, record.exc_info[1])
        for record in caplog.records
        if record.name == "futuretask" and record.exc_info
    ]


def failing_clean_up(gate, error):
    try:
        gate()
    finally:
        raise error


def cancel_once_started(task, gate, interrupt=True):
    assert gate.started.wait(GUARD) and task.cancel(interrupt)
    gate.open()
    assert task.join(GUARD)


@pytest.mark.parametrize("interrupt", [True, False])
@pytest.mark.parametrize("make", EXECUTORS.values(), ids=EXECUTORS)
def test_a_failure_after_a_cancel_is_logged_once_by_the_time_of_join(logged, make, interrupt):
    gate, error = Gate(), OSError("rollback failed")
    with make() as executor:
        task = executor.submit(failing_clean_up, gate, error)
        cancel_once_started(task, gate, interrupt)
        assert logged() == [("ERROR", error)]
        with pytest.raises(CancellationError):
            task.result()
    del task
    gc.collect(1)
    assert logged() == [("ERROR", error)]


@pytest.mark.parametrize("kind", [OSError, TimeoutError, SystemExit, Frozen])
def test_any_kind_of_failure_is_logged_without_an_executor_too(logged, kind):
    gate, error = Gate(), kind()
    cancel_once_started(in_thread(failing_clean_up, gate, error), gate)
    assert logged() == [("ERROR", error)]


def test_a_body_that_cancels_itself_and_fails_is_logged(logged):
    error = OSError()
    task = FutureTask(failing_clean_up, lambda: task.cancel(True), error)
    task.run()
    assert logged() == [("ERROR", error)]


@pytest.mark.parametrize("deaf", [False, True], ids=["lets the interrupt out", "returns"])
def test_a_cancelled_body_that_ends_well_is_not_logged(logged, pool, deaf):
    gate = Gate(deaf=deaf)
    cancel_once_started(pool.submit(lambda: (gate(), deaf or sleep(GUARD))), gate)
    assert logged() == []


@pytest.mark.parametrize("canceller", ["invoke_any", "map", "run"])
def test_it_is_logged_when_the_library_cancels(logged, canceller):
    gate, error = Gate(), OSError()
    loser = partial(failing_clean_up, gate, error)
    winner = partial(gate.started.wait, GUARD)

    async def give_up():
        call = asyncio.ensure_future(pool.run(loser))
        await pool.run(winner)
        call.cancel()
        await asyncio.wait([call])

    with ThreadPoolExecutor(2) as pool:
        if canceller == "invoke_any":
            pool.invoke_any([loser, winner])
        elif canceller == "map":
            results = pool.map(lambda fn: fn(), [winner, loser])
            next(results)
            results.close()
        else:
            asyncio.run(give_up())
    assert logged() == [("ERROR", error)]


def test_a_failure_after_a_mere_interrupt_is_the_outcome_and_is_not_logged(logged, pool):
    gate, error = Gate(), OSError()
    task = pool.submit(failing_clean_up, gate, error)
    assert gate.started.wait(GUARD) and task.interrupt()
    assert task.exception(GUARD) is error and logged() == []


@pytest.mark.parametrize("cancellation", [{}, {"cancellation": "native"}], ids=["anyio", "native"])
@pytest.mark.parametrize("backend", LOOPS)
@pytest.mark.parametrize("ending", ["fails", "fails in a group", "is cancelled"])
def test_the_clean_up_of_a_coroutine_is_logged_if_it_fails(logged, backend, cancellation, ending):
    started, error = threading.Event(), OSError()

    async def body():
        try:
            started.set()
            await anyio.sleep_forever()
        finally:
            if ending != "is cancelled":
                raise error

    async def in_a_group():
        async with anyio.create_task_group() as group:
            group.start_soon(body)

    with LoopExecutor.in_thread(**LOOPS[backend], **cancellation) as executor:
        task = executor.submit(in_a_group if ending == "fails in a group" else body)
        assert started.wait(GUARD) and task.cancel(True) and task.join(GUARD)
        records = logged()
    if ending == "fails in a group":
        [(level, group)] = records
        assert level == "ERROR" and error in group.exceptions
    else:
        assert records == ([("ERROR", error)] if ending == "fails" else [])


def test_a_call_in_another_process_that_fails_after_its_cancel_is_logged(logged):
    class Remote(concurrent.futures.Executor):
        def submit(self, fn, /, *args, **kwargs):
            return future

    future, error = concurrent.futures.Future(), OSError()
    with ExecutorAdapter(Remote()) as executor:
        task = executor.submit(int)
        assert future.set_running_or_notify_cancel() and task.cancel(True)
        future.set_exception(error)
        assert task.join(GUARD) and logged() == [("ERROR", error)]


# The exception that an on_interrupt callback provokes is expected.


def test_an_interrupted_query_is_logged_for_debugging_only(logged, pool):
    endless = (
        "WITH RECURSIVE n(i) AS (SELECT started() UNION ALL SELECT i FROM n) SELECT max(i) FROM n"
    )
    started = threading.Event()

    def query():
        db = sqlite3.connect(":memory:")
        db.create_function("started", 0, started.set)
        try:
            with on_interrupt(db.interrupt):
                db.execute(endless).fetchall()
        finally:
            db.close()

    task = pool.submit(query)
    assert started.wait(GUARD) and task.cancel(True) and task.join(GUARD)
    [(level, error)] = logged()
    assert level == "DEBUG" and isinstance(error, sqlite3.OperationalError)


def out_of_the_block(gate, error):
    with on_interrupt(int):
        failing_clean_up(gate, error)


def out_of_two_blocks(gate, error):
    with on_interrupt(int):
        out_of_the_block(gate, error)


def out_of_a_block_entered_late(gate, error):
    gate()
    with on_interrupt(int):
        raise error


def raised_again_by_a_handler(gate, error):
    try:
        out_of_the_block(gate, error)
    except Exception:
        raise


def wrapped_by_a_client(gate, error):
    try:
        out_of_the_block(gate, ConnectionError())
    except ConnectionError as provoked:
        raise error from provoked


def after_the_block(gate, error):
    with on_interrupt(int):
        gate()
    raise error


def from_a_clean_up_around_the_block(gate, error):
    failing_clean_up(partial(out_of_the_block, gate, ConnectionError()), error)


def after_the_provoked_one_was_handled(gate, error):
    try:
        out_of_the_block(gate, ConnectionError())
    except ConnectionError:
        pass
    raise error


def out_of_a_block_whose_callback_was_not_called(gate, error):
    gate()
    try:
        check_interrupted()
    finally:
        with on_interrupt(int):
            raise error


@pytest.mark.parametrize("kind", [OSError, Frozen])
@pytest.mark.parametrize(
    ("body", "level"),
    [
        (out_of_the_block, "DEBUG"),
        (out_of_two_blocks, "DEBUG"),
        (out_of_a_block_entered_late, "DEBUG"),
        (raised_again_by_a_handler, "DEBUG"),
        (wrapped_by_a_client, "DEBUG"),
        (after_the_block, "ERROR"),
        (from_a_clean_up_around_the_block, "ERROR"),
        (after_the_provoked_one_was_handled, "ERROR"),
        (out_of_a_block_whose_callback_was_not_called, "ERROR"),
    ],
)
def test_only_what_leaves_a_block_after_its_callback_is_expected(logged, pool, body, level, kind):
    gate, error = Gate(deaf=True), kind()
    cancel_once_started(pool.submit(body, gate, error), gate)
    [record] = logged()
    assert record[0] == level and record[1] is error


def test_a_cancel_without_an_interrupt_provokes_nothing(logged, pool):
    gate, error = Gate(deaf=True), OSError()
    cancel_once_started(pool.submit(out_of_the_block, gate, error), gate, interrupt=False)
    assert logged() == [("ERROR", error)]
