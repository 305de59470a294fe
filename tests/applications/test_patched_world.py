"""Green threads, frozen clocks and mock clocks, and an interpreter that is being torn down."""

import asyncio
from pathlib import Path

import pytest
import trio
import trio.testing
from freezegun import freeze_time
from support import ASYNCIO_LOOPS, GUARD, RUNS, Gate, eventually, finish, output_of, start_python

from futuretask import FutureTask, WaitTimeoutError, as_completed, sleep

GREEN_THREADS = Path(__file__).parent / "programs" / "green_threads.py"
each_library = pytest.mark.parametrize("library", ["gevent", "eventlet"])


def run_green(*arguments):
    # Both libraries warn about things that are not ours, such as their own deprecation.
    result = finish(start_python("-W", "ignore", GREEN_THREADS, *arguments))
    assert result.returncode == 0 and "Traceback" not in result.stderr, (
        result.stdout + result.stderr
    )
    return result.stdout.splitlines()


@each_library
@pytest.mark.parametrize("patch_after", ["nothing", "import", "use"])
def test_results_interrupts_and_the_deadlock_check_work_on_green_threads(library, patch_after):
    assert run_green(library, patch_after, "checks")[-1] == "all passed"


@pytest.mark.parametrize(
    "patch",
    ["from gevent.monkey import patch_all as patch", "from eventlet import monkey_patch as patch"],
)
def test_a_loop_gets_its_thread_if_threads_are_left_unpatched(patch):
    source = f"""{patch}
patch(thread=False)
import asyncio, futuretask
with futuretask.LoopExecutor.in_thread() as loop:
    print(loop.submit(asyncio.sleep, 0.01, 1).get(), loop.submit(asyncio.sleep, 0.01, 2).result())
"""
    result = finish(start_python("-W", "ignore", "-c", source))
    assert (result.returncode, result.stdout) == (0, "1 2\n"), result.stderr


@pytest.mark.parametrize("patch_after", ["nothing", "import"])
def test_the_exit_finishes_the_tasks_under_gevent(patch_after):
    assert run_green("gevent", patch_after, "exit") == ["0", "1", "2"]


@pytest.mark.parametrize("patch_after", ["nothing", "import"])
def test_unfinished_tasks_do_not_hang_the_exit_under_eventlet(patch_after):
    """eventlet drops the hook that finishes them, also for the stdlib's pool."""
    assert run_green("eventlet", patch_after, "exit") in ([], ["0", "1", "2"])


# Each wait gets a pool whose only worker is busy and whose queue has one place, the task that
# keeps it busy, and a timeout. It tells whether it ran out.


def times_out(fn, *args):
    with pytest.raises(WaitTimeoutError):
        fn(*args)
    return True


async def times_out_async(awaitable):
    with pytest.raises(WaitTimeoutError):
        await awaitable
    return True


async def all_cancelled(awaitable):
    return all(task.cancelled() for task in await awaitable)


async def is_false(awaitable):
    return await awaitable is False


BLOCKING = {
    "result": lambda pool, task, t: times_out(task.result, t),
    "exception": lambda pool, task, t: times_out(task.exception, t),
    "get": lambda pool, task, t: times_out(task.get, t),
    "join": lambda pool, task, t: task.join(t) is False,
    "sleep": lambda pool, task, t: sleep(t) is None,
    "as_completed": lambda pool, task, t: times_out(list, as_completed([task], t)),
    "map": lambda pool, task, t: times_out(list, pool.map(abs, [1], timeout=t)),
    "invoke_any": lambda pool, task, t: times_out(pool.invoke_any, [int], t),
    "invoke_any without room": lambda pool, task, t: times_out(pool.invoke_any, [int] * 3, t),
    "invoke_all": lambda pool, task, t: pool.invoke_all([int], t)[0].cancelled(),
    "invoke_all without room": lambda pool, task, t: pool.invoke_all([int] * 3, t)[2].cancelled(),
    "await_termination": lambda pool, task, t: pool.await_termination(t) is False,
}
AWAITED = {
    "get": lambda pool, task, t: times_out_async(task.get(t)),
    "join": lambda pool, task, t: is_false(task.join(t)),
    "as_completed": lambda pool, task, t: times_out_async(anext(as_completed([task], t))),
    "map": lambda pool, task, t: times_out_async(anext(pool.map(abs, [1], timeout=t))),
    "invoke_any": lambda pool, task, t: times_out_async(pool.invoke_any([int], t)),
    "invoke_any without room": lambda pool, task, t: times_out_async(pool.invoke_any([int] * 3, t)),
    "invoke_all": lambda pool, task, t: all_cancelled(pool.invoke_all([int], t)),
    "invoke_all without room": lambda pool, task, t: all_cancelled(pool.invoke_all([int] * 3, t)),
    "await_termination": lambda pool, task, t: is_false(pool.await_termination(t)),
}


@pytest.fixture
def busy(make_pool):
    pool, gate = make_pool(1, queue_capacity=1), Gate(deaf=True)
    yield pool, gate.running_on(pool)
    gate.open()


def test_blocking_waits_run_out_while_the_clock_is_frozen(busy):
    with freeze_time("2020-01-01"):
        for name, wait in BLOCKING.items():
            assert wait(*busy, 0.005), name


def test_blocking_waits_in_a_task_run_out_while_the_clock_is_frozen(busy, pool):
    with freeze_time("2020-01-01"):
        for name, wait in BLOCKING.items():
            assert pool.submit(wait, *busy, 0.005).result(), name


def test_a_long_wait_runs_out_while_the_clock_is_frozen(busy):
    """A wait of this length wakes once on the way, to let signal handlers run."""
    with freeze_time("2020-01-01"):
        assert BLOCKING["result"](*busy, 0.3)


@pytest.mark.parametrize("run", RUNS, ids=ASYNCIO_LOOPS)
def test_awaited_waits_run_out_while_the_clock_is_frozen(busy, run):
    async def main():
        for name, wait in AWAITED.items():
            assert await wait(*busy, 0.005), name

    with freeze_time("2020-01-01", real_asyncio=True):
        run(main())


def test_an_idle_worker_retires_while_the_clock_is_frozen(make_pool):
    with freeze_time("2020-01-01"):
        pool = make_pool(1, keep_alive=0.005)
        pool.submit(int).result()
        eventually(lambda: pool.stats().workers == 0)


def test_moving_a_frozen_clock_does_not_end_a_blocking_wait(any_pool):
    with freeze_time("2020-01-01") as clock, any_pool(1) as pool:
        task = pool.submit(lambda: (clock.tick(10 * GUARD), "value")[1])
        assert task.result(GUARD) == "value"


class StepLimit(trio.abc.Instrument):
    """Cancels its scope if trio takes far more steps than any one wait needs."""

    def __init__(self):
        self.scope, self._steps = trio.CancelScope(), 0

    def before_task_step(self, task):
        self._steps += 1
        if self._steps == 200:
            self.scope.cancel()


def run_on_mock_clock(main, clock):
    async def limited():
        with limit.scope:
            await main()

    limit = StepLimit()
    trio.run(limited, clock=clock, instruments=[limit])
    assert not limit.scope.cancel_called, "the wait spins"


@pytest.mark.parametrize("wait", AWAITED.values(), ids=AWAITED)
def test_a_wait_runs_out_when_a_mock_clock_jumps_by_itself(busy, wait):
    async def main():
        assert await wait(*busy, 3600)
        assert trio.current_time() == pytest.approx(3600, abs=GUARD)

    run_on_mock_clock(main, trio.testing.MockClock(autojump_threshold=0))


@pytest.mark.parametrize("wait", AWAITED.values(), ids=AWAITED)
def test_a_wait_runs_out_when_a_mock_clock_is_moved_past_it(busy, wait):
    clock, ended = trio.testing.MockClock(), []

    async def waiter():
        ended.append(await wait(*busy, 3600))

    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(waiter)
            for expected in ([], [], [True]):
                await trio.testing.wait_all_tasks_blocked()
                assert ended == expected
                clock.jump(2000)

    run_on_mock_clock(main, clock)


def test_a_value_arrives_while_a_mock_clock_stands_still(pool):
    async def main():
        task = FutureTask(str, "value")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pool.run, task.run)
            assert await task.get(3600) == "value"

    run_on_mock_clock(main, trio.testing.MockClock())


def test_a_wait_runs_out_on_an_asyncio_loop_with_a_clock_of_its_own(busy):
    class JumpingLoop(asyncio.SelectorEventLoop):
        now = 0.0

        def time(self):
            return self.now

    async def main(wait):
        waiter = asyncio.ensure_future(wait(*busy, 3600))
        for _ in range(100):
            await asyncio.sleep(0)
        assert not waiter.done()
        asyncio.get_running_loop().now += 3601
        for _ in range(100):
            await asyncio.sleep(0)
        return waiter.done() and waiter.result()

    for name, wait in AWAITED.items():
        with asyncio.Runner(loop_factory=JumpingLoop) as runner:
            assert runner.run(main(wait)), name


def test_timed_waits_run_out_in_a_finalizer_at_the_very_end():
    """Python 3.15 refuses some lock waits while it is being finalized."""
    source = """
        class Client:
            def __init__(self):
                self.pool = ThreadPoolExecutor(1, daemon=True)
                started = threading.Event()
                self.task = self.pool.submit(eval, "started.set(), sleep(None)", {
                    "started": started, "sleep": sleep
                })
                started.wait()

            def __del__(self, write=os.write, late=sys.is_finalizing, sleep=sleep):
                seen = [late(), sleep(0.01), self.task.join(0.01)]
                seen.append(self.pool.await_termination(0.01))
                for wait in (self.task.result, self.task.get, self.task.exception):
                    try:
                        wait(0.01)
                    except TimeoutError:
                        seen.append("timeout")
                write(1, repr(seen).encode())

        client = Client()
    """
    assert output_of(source) == [repr([True, None, False, False, *["timeout"] * 3])]
