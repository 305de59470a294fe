"""`worker_lifespan`: a context manager around the whole life of each worker."""

import sqlite3
import threading
from concurrent.futures.thread import BrokenThreadPool
from contextlib import asynccontextmanager, closing, contextmanager, nullcontext
from contextvars import ContextVar
from unittest.mock import MagicMock

import pytest
from support import GUARD, Gate, fail, in_thread, needs_fork, output_of, wait_all_threads_blocked

from futuretask import ThreadPoolExecutor, compat

resource = ContextVar("resource", default=None)


class Lifespans:
    """Records what happens on each thread."""

    def __init__(self, on_enter=int, on_exit=int):
        self.steps = {}
        self.left = threading.Semaphore(0)
        self._on_enter, self._on_exit = on_enter, on_exit

    def note(self, step):
        self.steps.setdefault(threading.current_thread(), []).append(step)

    @contextmanager
    def __call__(self):
        self._on_enter()
        self.note("enter")
        yield
        self._on_exit()
        self.note("exit")
        self.left.release()


def test_each_worker_enters_after_the_initializer_and_leaves_on_its_own_thread():
    lifespans, together = Lifespans(), threading.Barrier(3, timeout=GUARD)
    with ThreadPoolExecutor(3, "", lifespans.note, ["init"], worker_lifespan=lifespans) as pool:
        assert not lifespans.steps
        for _ in range(3):
            pool.submit(lambda: (together.wait(), lifespans.note("task")))
    assert list(lifespans.steps.values()) == [["init", "enter", "task", "exit"]] * 3


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, compat.ThreadPoolExecutor])
@pytest.mark.parametrize("copy_context", [True, False])
def test_tasks_use_a_connection_that_only_their_worker_may_touch(kind, copy_context, log):
    connections = []

    @contextmanager
    def connect():
        with closing(sqlite3.connect(":memory:")) as connection:
            token = resource.set(connection)
            yield
            resource.reset(token)
        connections.append(connection)

    def double(n):
        return resource.get().execute("select 2 * ?", [n]).fetchone()[0]

    with kind(2, worker_lifespan=connect, copy_context=copy_context) as pool:
        assert list(pool.map(double, range(20))) == list(range(0, 40, 2))
        assert list(pool.iterate(double(n) for n in range(3))) == [0, 2, 4]
    assert len(connections) in (1, 2)
    assert resource.get() is None and log() == []


def test_a_task_that_submits_does_not_pass_on_its_workers_value(make_pool):
    @contextmanager
    def own_thread():
        resource.set(threading.current_thread())
        yield

    def is_mine():
        return resource.get() is threading.current_thread()

    pool = make_pool(2, worker_lifespan=own_thread)
    assert pool.submit(lambda: pool.submit(is_mine).result()).result(GUARD)


def test_a_failed_task_does_not_reach_the_lifespan():
    factory = MagicMock()
    with ThreadPoolExecutor(1, worker_lifespan=factory) as pool:
        assert pool.submit(fail, KeyError()).exception(GUARD)
    factory.assert_called_once_with()
    factory().__exit__.assert_called_once_with(None, None, None)


def test_an_idle_worker_leaves_when_it_retires_and_the_next_enters_afresh(make_pool):
    lifespans = Lifespans()
    pool = make_pool(1, keep_alive=0, worker_lifespan=lifespans)
    for _ in range(2):
        pool.submit(lifespans.note, "task")
        assert lifespans.left.acquire(timeout=GUARD)
    assert list(lifespans.steps.values()) == [["enter", "task", "exit"]] * 2


def test_a_worker_leaves_when_a_resize_retires_it(make_pool):
    lifespans, gates = Lifespans(), [Gate(), Gate()]
    pool = make_pool(2, worker_lifespan=lifespans)
    for gate in gates:
        gate.running_on(pool)
    pool.resize(1)
    gates[1].open()
    assert lifespans.left.acquire(timeout=GUARD)
    assert list(lifespans.steps.values()) == [["enter"], ["enter", "exit"]]


def test_a_task_that_comes_while_the_only_worker_is_leaving_is_not_stranded(make_pool):
    leaving = Gate()
    pool = make_pool(1, keep_alive=0, worker_lifespan=Lifespans(on_exit=leaving))
    pool.submit(int)
    assert leaving.started.wait(GUARD)
    task = pool.submit(int, 7)
    leaving.open()
    assert task.result(GUARD) == 7


@pytest.mark.parametrize("now", [False, True])
def test_termination_waits_for_the_exit_and_never_interrupts_it(make_pool, now):
    leaving = Gate()
    lifespans = Lifespans(on_exit=leaving)
    pool = make_pool(1, worker_lifespan=lifespans)
    body = Gate()
    body.running_on(pool)
    if now:
        pool.shutdown_now()
    else:
        pool.shutdown(wait=False)
        body.open()
    assert leaving.started.wait(GUARD)
    waiter = in_thread(pool.await_termination)
    wait_all_threads_blocked(waiter)
    assert not pool.is_terminated()
    leaving.open()
    assert waiter.result(GUARD)
    assert list(lifespans.steps.values()) == [["enter", "exit"]]


def test_a_worker_that_was_still_entering_at_shutdown_leaves_too(make_pool):
    entering = Gate()
    lifespans = Lifespans(on_enter=entering)
    pool = make_pool(1, worker_lifespan=lifespans)
    task = pool.submit(int)
    assert entering.started.wait(GUARD)
    assert pool.shutdown_now() == [task] and not pool.is_terminated()
    entering.open()
    assert pool.await_termination(GUARD)
    assert list(lifespans.steps.values()) == [["enter", "exit"]]


def test_the_workers_of_a_dropped_pool_leave():
    lifespans = Lifespans()
    ThreadPoolExecutor(1, worker_lifespan=lifespans).submit(int).result(GUARD)
    assert lifespans.left.acquire(timeout=GUARD)


SCRIPT = """
    from contextlib import contextmanager

    @contextmanager
    def lifespan():
        yield
        print("left on", threading.current_thread().name, flush=True)

    pool = ThreadPoolExecutor(1, "db", worker_lifespan=lifespan)
    pool.submit(int).result()
"""


def test_workers_leave_at_the_exit_of_the_interpreter():
    assert output_of(SCRIPT) == ["left on db_0"]


@needs_fork
def test_the_child_of_a_fork_does_not_leave_the_parents_lifespan():
    fork = "    print(os.waitpid(pool.submit(os.fork).result(), 0)[1], flush=True)"
    assert output_of(SCRIPT + fork) == ["0", "left on db_0"]


@pytest.mark.parametrize("where", ["factory", "enter"])
def test_a_failure_to_enter_breaks_the_pool(make_pool, log, where):
    error, queued = OSError("no database"), Gate()

    def refuse():
        queued()
        raise error

    pool = make_pool(1, worker_lifespan=refuse if where == "factory" else Lifespans(refuse))
    tasks = [pool.submit(int), pool.submit(int)]
    queued.open()
    for task in tasks:
        assert isinstance(task.exception(GUARD), BrokenThreadPool)
        assert task.exception().__cause__ is error
    with pytest.raises(BrokenThreadPool):
        pool.submit(int)
    assert pool.await_termination(GUARD) and log() == [error]


def test_the_other_workers_of_a_broken_pool_still_leave(make_pool):
    lifespans, gate = Lifespans(on_enter=[0].pop), Gate()
    pool = make_pool(2, worker_lifespan=lifespans)
    running = gate.running_on(pool)
    assert isinstance(pool.submit(int).exception(GUARD), BrokenThreadPool)
    gate.open()
    assert running.result(GUARD) == "opened" and pool.await_termination(GUARD)
    assert list(lifespans.steps.values()) == [["enter", "exit"]]


def test_nothing_is_entered_after_a_failed_initializer(make_pool):
    lifespans = Lifespans()
    pool = make_pool(1, "", fail, [OSError()], worker_lifespan=lifespans)
    assert isinstance(pool.submit(int).exception(GUARD), BrokenThreadPool)
    assert pool.await_termination(GUARD) and not lifespans.steps


@pytest.mark.parametrize("error", [OSError(), SystemExit()], ids=repr)
def test_a_failure_in_leaving_is_logged_and_the_pool_goes_on(make_pool, log, error):
    leaving = threading.Event()
    lifespans = Lifespans(on_exit=lambda: (leaving.set(), fail(error)))
    with make_pool(1, keep_alive=0, worker_lifespan=lifespans) as pool:
        pool.submit(int)
        assert leaving.wait(GUARD)
        assert pool.submit(int, 7).result(GUARD) == 7
    assert log() == [error, error]


def bare_generator():
    yield


async def async_generator():
    yield


@pytest.mark.parametrize("factory", [bare_generator, asynccontextmanager(async_generator), int])
def test_a_factory_that_makes_no_context_manager_is_told_the_remedy(make_pool, factory):
    error = make_pool(1, worker_lifespan=factory).submit(int).exception(GUARD)
    assert isinstance(error, BrokenThreadPool) and "contextmanager" in str(error.__cause__)


@pytest.mark.parametrize(
    ("lifespan", "message"),
    [
        (nullcontext(), "Pass the function itself"),
        (contextmanager(bare_generator)(), "Pass the function itself"),
        (async_generator, "plain function"),
        ("connect", "callable"),
    ],
)
def test_what_is_no_factory_is_refused_at_once(lifespan, message):
    with pytest.raises(TypeError, match=message):
        ThreadPoolExecutor(worker_lifespan=lifespan)


def test_it_cannot_go_with_caller_runs():
    with pytest.raises(ValueError, match="caller_runs"):
        ThreadPoolExecutor(queue_capacity=1, on_full="caller_runs", worker_lifespan=nullcontext)
