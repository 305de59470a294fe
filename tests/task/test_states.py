import concurrent.futures
import threading
from contextvars import ContextVar
from functools import partial
from unittest.mock import AsyncMock

import pytest
from support import GUARD, Gate, either, fail, in_thread

import futuretask
from futuretask import (
    CancellationError,
    ExecutionError,
    FutureTask,
    Interrupted,
    State,
    WaitTimeoutError,
    is_interrupted,
    on_interrupt,
)

ERRORS = {
    State.NEW: WaitTimeoutError,
    State.EXCEPTIONAL: ExecutionError,
    State.CANCELLED: CancellationError,
    State.INTERRUPTED: CancellationError,
}


async def check(task, state, value=None):
    """Check everything that can be seen of a task at rest."""
    assert task.state is state
    assert state.name in repr(task)
    assert task.done() is task.is_done() is (state is not State.NEW)
    assert task.cancelled() is task.is_cancelled() is (state >= State.CANCELLED)
    assert (task in concurrent.futures.wait([task], 0).done) is task.done()
    if state is State.NORMAL:
        assert await either(task.get(0)) == task.result() == value
        assert task.exception() is None
    else:
        with pytest.raises(ERRORS[state]):
            await either(task.get(0))
    if task.done():
        assert not (task.running() or task.cancel(True) or task.cancel(False))
        assert task.cancel() is task.cancelled()
        assert task.state is state


def test_states_have_javas_numbers():
    names = [
        "NEW",
        "COMPLETING",
        "NORMAL",
        "EXCEPTIONAL",
        "CANCELLED",
        "INTERRUPTING",
        "INTERRUPTED",
    ]
    assert [(state.value, state.name) for state in State] == list(enumerate(names))


async def test_a_value_ends_normal(caller):
    task = FutureTask(lambda *args, **kwargs: (args, kwargs), 1, fn=2, self=3)
    await check(task, State.NEW)
    assert task() is None
    await check(task, State.NORMAL, ((1,), {"fn": 2, "self": 3}))


async def test_a_failure_ends_exceptional(caller):
    error = KeyError("k")
    task = FutureTask(fail, error)
    task.run()
    await check(task, State.EXCEPTIONAL)
    assert task.exception() is error
    assert "KeyError" in repr(task)


@pytest.mark.parametrize(
    ("how", "state"),
    [((), State.CANCELLED), ((False,), State.CANCELLED), ((True,), State.INTERRUPTED)],
)
async def test_a_task_cancelled_before_it_starts_never_runs(caller, how, state):
    ran = []
    task = FutureTask(ran.append, 1)
    assert task.cancel(*how)
    task.run()
    await check(task, state)
    assert await either(task.join(0))
    assert ran == []
    with pytest.raises(CancellationError):
        task.exception()


@pytest.mark.parametrize(("interrupt", "state"), [(0, State.CANCELLED), (1, State.INTERRUPTED)])
async def test_javas_cancel_wins_over_a_running_body_and_join_waits(caller, interrupt, state):
    gate = Gate(deaf=True)
    task = gate.running_on()
    assert task.running() and "running" in repr(task)
    assert not task.cancel()
    await check(task, State.NEW)
    assert task.cancel(bool(interrupt))
    await check(task, state)
    assert await either(task.join(0.001)) is False
    gate.open()
    assert await either(task.join()) is True
    await check(task, state)


def test_a_task_is_interrupting_while_its_interrupt_is_delivered():
    gate, seen = Gate(deaf=True), []

    def body():
        with on_interrupt(lambda: seen.append(task.state)):
            gate()

    task = in_thread(body)
    gate.started.wait(GUARD)
    task.cancel(True)
    assert (seen, task.state) == ([State.INTERRUPTING], State.INTERRUPTED)
    gate.open()


def test_cancel_false_sends_no_interrupt():
    seen = []
    task = FutureTask(lambda: seen.extend([task.cancel(False), is_interrupted()]))
    task.run()
    assert seen == [True, False]


async def test_an_escaped_interrupt_ends_interrupted(caller):
    task = FutureTask(fail, Interrupted())
    task.run()
    await check(task, State.INTERRUPTED)


def race(*moves):
    barrier = threading.Barrier(len(moves), timeout=GUARD)
    racers = [in_thread(lambda move=move: (barrier.wait(), move())[1]) for move in moves]
    return [racer.get(GUARD) for racer in racers]


def test_racing_runs_run_the_body_once():
    for _ in range(30):
        ran = []
        task = FutureTask(ran.append, 1)
        race(*[task.run] * 4)
        assert ran == [1]


def test_a_body_that_calls_run_does_not_run_again():
    ran = []
    task = FutureTask(lambda: (ran.append(1), task.run()))
    task.run()
    assert ran == [1]


def test_one_of_completion_and_two_cancels_wins():
    for _ in range(30):
        task = FutureTask(int)
        _, quiet, loud = race(task.run, partial(task.cancel, False), partial(task.cancel, True))
        winners = {(0, 0): State.NORMAL, (1, 0): State.CANCELLED, (0, 1): State.INTERRUPTED}
        assert task.state is winners[quiet, loud]


def test_from_runnable_ignores_the_value():
    tasks = [FutureTask.from_runnable(int), FutureTask.from_runnable(int, "result")]
    for task in tasks:
        task.run()
    assert [task.get() for task in tasks] == [None, "result"]


def test_the_body_runs_in_a_copy_of_the_makers_context():
    variable = ContextVar("variable")
    variable.set("before")
    task = FutureTask(lambda: (variable.get(), variable.set("body"))[0])
    variable.set("after")
    task.run()
    assert (task.get(), variable.get()) == ("before", "after")


async def coroutine_function():
    pass


async def async_generator():
    yield


class AsyncCallable:
    async def __call__(self):
        pass


@pytest.mark.parametrize("make", [FutureTask, FutureTask.from_runnable])
@pytest.mark.parametrize(
    "fn",
    [
        coroutine_function,
        async_generator,
        partial(coroutine_function),
        AsyncCallable(),
        AsyncCallable().__call__,
        AsyncMock(),
    ],
)
def test_an_async_def_is_refused_with_the_remedy(make, fn):
    with pytest.raises(TypeError, match="LoopExecutor"):
        make(fn)


def test_a_non_callable_is_refused():
    with pytest.raises(TypeError, match="int object is not callable"):
        FutureTask(3)
    coroutine = coroutine_function()
    with pytest.raises(TypeError, match="LoopExecutor"):
        FutureTask(coroutine)
    coroutine.close()


def test_a_class_with_an_async_call_method_can_be_constructed():
    task = FutureTask(AsyncCallable)
    task.run()
    assert isinstance(task.get(), AsyncCallable)


def test_the_protocols_and_bases(pool):
    task = FutureTask[int](int)
    for base in (futuretask.Future, futuretask.RunnableFuture, concurrent.futures.Future):
        assert isinstance(task, base)
    assert isinstance(pool, futuretask.Executor)
    assert not isinstance(concurrent.futures.Future(), futuretask.Future)
    assert not isinstance(task, futuretask.Executor)
