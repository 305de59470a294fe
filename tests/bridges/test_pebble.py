"""`ExecutorAdapter` on a `pebble.ProcessPool`."""

import asyncio
import multiprocessing
import operator
import os
import random
import signal
import textwrap
import threading
import time
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial

import pebble
import pytest
from support import (
    GUARD,
    WINDOWS,
    all_of,
    either,
    eventually,
    finish,
    output_of,
    start_python,
    start_script,
)

from futuretask import ExecutorAdapter, RejectedExecutionError, State

pytestmark = pytest.mark.skipif(WINDOWS, reason="these tests use fork, signals and symbolic links")

# Other processes cannot import the tests, so the bodies are functions of the stdlib.
HOLD = """
import os, time
os.symlink(str(os.getpid()), path + ".pid")
while not os.path.exists(path):
    time.sleep(0.005)
"""


class Held:
    """A call that runs until it is released, and tells which process it is in."""

    def __init__(self, path, first="", then=""):
        self.release = path.touch
        self._link = path.with_name(path.name + ".pid")
        self.has_started = self._link.is_symlink
        self.call = partial(exec, first + HOLD + then, {"path": str(path)})

    def pid(self):
        eventually(self.has_started)
        return int(os.readlink(self._link))

    def running_on(self, executor):
        task = executor.submit(self.call)
        self.pid()
        return task

    def is_gone(self):
        try:
            os.kill(self.pid(), 0)
        except ProcessLookupError:
            return True
        return False


@contextmanager
def adapter_on(pool):
    """Also checks that the adapter leaves no process and no thread behind."""
    children, threads = set(multiprocessing.active_children()), set(threading.enumerate())
    with ExecutorAdapter(pool) as adapter:
        try:
            yield adapter
        finally:
            adapter.shutdown_now()
    assert set(multiprocessing.active_children()) <= children
    assert set(threading.enumerate()) <= threads


def process_pool(workers, **options):
    return pebble.ProcessPool(workers, context=multiprocessing.get_context("spawn"), **options)


@pytest.fixture(scope="module")
def shared():
    with ExecutorAdapter(process_pool(2)) as adapter:
        yield adapter
        adapter.shutdown_now()


@pytest.fixture
def two(shared, tmp_path):
    """Two processes, shared between tests because they are slow to start."""
    yield shared
    # Wait for any that replaces a dead one, or the next `adapter_on` could take it for a leak.
    calls = [Held(tmp_path / f"roll call {number}") for number in range(2)]
    tasks = [call.running_on(shared) for call in calls]
    for call, task in zip(calls, tasks, strict=True):
        call.release()
        task.result(GUARD)


@pytest.fixture
def every_thread_ends():
    """The shared adapter keeps its threads, so `adapter_on` makes this check."""


@pytest.fixture
def held(tmp_path):
    return Held(tmp_path / "held")


@pytest.fixture
def other(tmp_path):
    return Held(tmp_path / "other")


async def test_the_whole_interface_works(caller, two):
    assert await either(two.submit(os.getpid).get()) != os.getpid()
    assert await either(two.submit_runnable(int, "result").get()) == "result"
    keywords = {"timeout": 1, "function": 2, "args": 3}
    assert await either(two.submit(dict, **keywords).get()) == keywords
    assert await either(two.invoke_any([partial(int, "x"), partial(int, "1")])) == 1
    for options in ({}, {"chunksize": 4}, {"chunksize": 3, "buffersize": 1}):
        results = two.map(operator.mul, range(10), range(10), **options)
        assert await all_of(results) == [number**2 for number in range(10)]
    with pytest.raises(TypeError, match="iterate needs threads"):
        two.iterate([])


@pytest.mark.parametrize("stop", [lambda task: task.cancel(True), lambda task: task.interrupt()])
def test_an_interrupt_kills_one_process_and_join_waits_until_it_is_gone(two, held, other, stop):
    task, bystander = held.running_on(two), other.running_on(two)
    queued = two.submit(int, "7")
    assert stop(task) and task.join(GUARD)
    assert held.is_gone() and task.state is State.INTERRUPTED
    assert queued.result(GUARD) == 7
    other.release()
    assert bystander.result(GUARD) is None


def test_a_process_that_ignores_sigterm_is_killed_too(two, tmp_path, monkeypatch):
    monkeypatch.setattr(pebble.CONSTS, "term_timeout", 0.2)
    deaf = Held(tmp_path / "deaf", "import signal; signal.signal(signal.SIGTERM, signal.SIG_IGN)")
    task = deaf.running_on(two)
    assert task.cancel(True) and task.join(GUARD) and deaf.is_gone()


def test_a_cancel_without_an_interrupt_lets_a_running_call_finish(two, tmp_path):
    held = Held(tmp_path / "held", then="open(path + '.ended', 'w').close()")
    task = held.running_on(two)
    assert task.running() and not task.cancel()
    assert task.cancel(False) and not task.join(0.3)  # pebble would have struck within 0.1 s.
    held.release()
    assert task.join(GUARD) and (tmp_path / "held.ended").exists()


def test_a_queued_call_that_is_cancelled_never_starts(two, held, other, tmp_path):
    running = held.running_on(two), other.running_on(two)
    for how in ((), (False,), (True,)):
        task = two.submit((tmp_path / "ran").touch)
        assert not task.running() and task.cancel(*how) and task.join(0)
    last = two.submit(int)
    held.release()
    assert last.result(GUARD) == 0 and not (tmp_path / "ran").exists()
    other.release()
    assert [task.result(GUARD) for task in running] == [None, None]


def test_the_first_failure_of_a_group_kills_the_other_calls(two, held):
    with pytest.RaisesGroup(ValueError), two.task_group() as group:
        held.running_on(group)
        group.submit(int, "x")
    assert held.is_gone()


def test_invoke_any_kills_the_losers(two, held, other):
    threading.Thread(target=lambda: (held.pid(), other.release())).start()
    assert two.invoke_any([held.call, other.call]) is None
    eventually(held.is_gone)


def test_closing_a_map_kills_its_calls(two, held):
    with two.map(operator.call, [held.call]):
        held.pid()
    eventually(held.is_gone)


def test_a_timeout_kills_the_call(two, held):
    async def main():
        async with asyncio.timeout(None) as timeout:
            call = asyncio.ensure_future(two.run_and_join(held.call))
            await asyncio.to_thread(held.pid)
            timeout.reschedule(0)
            await call

    with pytest.raises(TimeoutError):
        asyncio.run(main())
    assert held.is_gone()


def test_kills_at_random_moments_strand_nothing_and_mix_up_no_results(two):
    chance = random.Random(0)
    for number in range(12):
        victim = two.submit(time.sleep, chance.choice([0, 0.002, 0.05, GUARD]))
        time.sleep(chance.choice([0, 0.001, 0.003]))
        victim.cancel(True)
        assert victim.join(GUARD) and two.submit(abs, -number).result(GUARD) == number


def test_a_failure_shows_where_it_was_raised(two):
    error = two.submit(exec, "def deep(): raise KeyError(1)\ndeep()", {}).exception(GUARD)
    assert type(error) is KeyError and "in deep" in str(error.__cause__)
    assert type(two.submit(exec, "raise SystemExit").exception(GUARD)) is SystemExit


BOMB = "type('Bomb', (Exception,), {'__reduce__': lambda self: (int, ('x',))})()"


@pytest.mark.parametrize(
    ("make_call", "error"),
    [
        (lambda: (id, threading.Lock()), TypeError),
        (lambda: (id, multiprocessing.Lock()), RuntimeError),
        (lambda: (id, eval(BOMB)), ValueError),
        (lambda: (threading.Lock,), TypeError),
        (lambda: (eval, BOMB, {}), ValueError),
        (lambda: (exec, "import threading; raise KeyError(threading.Lock())", {}), TypeError),
        (lambda: (exec, f"raise {BOMB}", {"__name__": "bombs"}), ValueError),
    ],
)
def test_what_cannot_make_the_trip_fails_only_its_own_task(two, make_call, error):
    assert type(two.submit(*make_call()).exception(GUARD)) is error
    assert two.submit(int).result(GUARD) == 0


@pytest.mark.parametrize("death", ["os._exit(0)", "os._exit(1)", "os.kill(os.getpid(), 9)"])
def test_a_process_that_dies_fails_only_its_own_task(two, tmp_path, other, death):
    doomed = Held(tmp_path / "doomed", then=death)
    task = doomed.running_on(two)
    # Messages come in order, so by this result pebble has learnt which process has that call.
    assert two.submit(int).result(GUARD) == 0
    bystander = other.running_on(two)
    doomed.release()
    assert isinstance(task.exception(GUARD), pebble.ProcessExpired)
    other.release()
    assert bystander.result(GUARD) is None and two.submit(int).result(GUARD) == 0


def test_processes_that_retire_lose_no_result():
    with adapter_on(process_pool(1, max_tasks=1)) as adapter:
        assert len({adapter.submit(os.getpid).result(GUARD) for _ in range(2)}) == 2


def test_shutdown_finishes_the_queue_and_ends_every_process(held):
    with adapter_on(process_pool(1)) as adapter:
        tasks = held.running_on(adapter), adapter.submit(int)
        adapter.shutdown(wait=False)
        with pytest.raises(RejectedExecutionError):
            adapter.submit(int)
        held.release()
        assert adapter.await_termination(GUARD) and held.is_gone()
        assert [task.result(0) for task in tasks] == [None, 0]


def test_shutdown_now_kills_what_runs_and_hands_back_the_rest(held, pool):
    with adapter_on(process_pool(1)) as adapter:
        running = held.running_on(adapter)
        queued = [adapter.submit(int, number) for number in range(3)]
        assert adapter.shutdown_now(cancel_queued=False) == queued
    assert running.state is State.INTERRUPTED and held.is_gone()
    for task in queued:
        pool.execute(task)
    assert [task.result(GUARD) for task in queued] == [0, 1, 2]


def test_an_adapter_that_was_never_used_shuts_down():
    with adapter_on(process_pool(1)) as adapter:
        adapter.shutdown()
        assert adapter.is_terminated()


def test_a_pool_that_is_stopped_behind_the_adapter_strands_nothing(held):
    pool = process_pool(1)
    with adapter_on(pool) as adapter:
        tasks = held.running_on(adapter), adapter.submit(int)
        pool.stop()
        assert {type(task.exception(GUARD)) for task in tasks} == {BrokenProcessPool}
        with pytest.raises(BrokenProcessPool, match="Make a new pool"):
            adapter.submit(int)


def test_a_failing_initializer_strands_nothing(tmp_path):
    failing = Held(tmp_path / "failing", then="int('x')")
    with adapter_on(process_pool(1, initializer=failing.call)) as adapter:
        task = adapter.submit(int)
        failing.release()
        assert type(task.exception(GUARD)) is BrokenProcessPool


def test_pebbles_thread_pool_is_refused():
    with pytest.raises(TypeError, match=r"use futuretask\.ThreadPoolExecutor"):
        ExecutorAdapter(pebble.ThreadPool())


def test_pebble_is_not_imported_for_other_executors():
    source = "ExecutorAdapter(DirectExecutor()).shutdown(); print('pebble' in sys.modules)"
    assert output_of(source) == ["False"]


def with_forked_pool(source):
    prelude = """
    import multiprocessing, pebble, signal, time
    adapter = ExecutorAdapter(pebble.ProcessPool(1, context=multiprocessing.get_context("fork")))
    started = multiprocessing.get_context("fork").Semaphore(0)

    def sleep_for_long():
        started.release()
        time.sleep(600)
    """
    return textwrap.dedent(prelude) + textwrap.dedent(source)


def test_the_exit_finishes_the_calls_of_an_adapter_that_was_left_open():
    source = """
    adapter.submit(time.sleep, 0.2)
    adapter.submit(print, "finished", flush=True)
    """
    assert output_of(with_forked_pool(source)) == ["finished"]


def test_a_kill_ends_only_once_the_process_is_replaced_so_that_the_exit_finds_it():
    source = """
    task = adapter.submit(sleep_for_long)
    started.acquire()
    os.register_at_fork(after_in_parent=lambda: time.sleep(0.3))
    print(task.cancel(True), task.join(), len(multiprocessing.active_children()))
    """
    assert output_of(with_forked_pool(source)) == ["True True 1"]


@pytest.mark.parametrize("block", ["with adapter", "if True"])
def test_ctrl_c_kills_the_calls_and_ends_the_program(block):
    source = f"""
    def spin():
        print(os.getpid(), flush=True)
        while True:
            pass

    signal.signal(signal.SIGINT, signal.default_int_handler)
    {block}:
        tasks = [adapter.submit(spin) for _ in range(3)]
        print("submitted", file=sys.stderr, flush=True)
        tasks[0].result()
    """
    process = start_script(with_forked_pool(source))
    pid = int(process.stdout.readline())
    assert process.stderr.readline() == "submitted\n"
    process.send_signal(signal.SIGINT)
    result = finish(process)
    # Early releases of Python 3.12 go on to report that pebble cannot fork during the exit.
    assert result.stdout == "" and "KeyboardInterrupt" in result.stderr.splitlines()
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


@pytest.mark.parametrize("seconds_to_start", [0, 0.5])  # The shutdown stops the replacement too.
def test_the_loop_does_not_take_the_kill_of_a_worker_for_its_own_sigterm(seconds_to_start):
    source = f"""
    import asyncio

    os.register_at_fork(after_in_child=lambda: time.sleep({seconds_to_start}))

    async def main():
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, print, "SIGTERM")
        async with adapter:
            task = adapter.submit(sleep_for_long)
            started.acquire()
            print(task.cancel(True))

    asyncio.run(main())
    print(signal.SIGTERM in signal.pthread_sigmask(signal.SIG_BLOCK, []))
    """
    assert output_of(with_forked_pool(source)) == ["True", "False"]


def test_a_forked_worker_runs_its_initializer_and_blocks_no_signal():
    source = """
    def blocked():
        return signal.pthread_sigmask(signal.SIG_BLOCK, []), os.environ["SET_UP"]

    signal.pthread_sigmask(signal.SIG_SETMASK, [])  # Whatever started the tests may block some.
    pool = pebble.ProcessPool(
        1, 0, os.environ.__setitem__, ["SET_UP", "yes"], multiprocessing.get_context("fork")
    )
    with ExecutorAdapter(pool) as other:
        print(*other.submit(blocked).result())
    """
    assert output_of(with_forked_pool(source)) == ["set() yes"]


# A process runs this file before it opens the pool's locks. The replacement waits there for the
# signal that stops it, and then goes on, as if that signal had come a moment later.
SLOW_TO_START = """
import multiprocessing, os, pebble, signal, time
from pathlib import Path
from futuretask import ExecutorAdapter

def wait_for(name):
    while not os.path.exists(name):
        time.sleep(0.005)

def sleep_for_long():
    Path("running").touch()
    time.sleep(600)

if __name__ == "__main__":
    pool = pebble.ProcessPool(1, context=multiprocessing.get_context("spawn"))
    with ExecutorAdapter(pool) as adapter:
        task = adapter.submit(sleep_for_long)
        wait_for("running")
        task.cancel(True)
        wait_for("starting")
elif os.path.exists("running"):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    Path("starting").touch()
    signal.sigwait([signal.SIGTERM])
"""


def test_a_replacement_that_is_still_starting_at_the_shutdown_prints_nothing(tmp_path):
    (tmp_path / "app.py").write_text(SLOW_TO_START)
    result = finish(start_python("app.py", cwd=tmp_path))
    assert (result.returncode, result.stderr) == (0, "")
