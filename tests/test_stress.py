"""Random operations from threads and loops at once, with a thread switch every microsecond.

For a longer run: pytest tests/test_stress.py --stress-rounds 500 --stress-seed 1000
"""

import concurrent.futures
import random
import sys
from contextlib import suppress

import anyio
import pytest
from support import GUARD, LOOPS, drive, either, in_thread, waiters_held_by

from futuretask import (
    CancellationError,
    ExecutionError,
    FutureTask,
    RejectedExecutionError,
    State,
    WaitTimeoutError,
    on_interrupt,
    sleep,
)

STEPS = 300


def pytest_generate_tests(metafunc):
    first = metafunc.config.getoption("stress_seed")
    metafunc.parametrize("seed", range(first, first + metafunc.config.getoption("stress_rounds")))


@pytest.fixture(autouse=True)
def tiny_switch_interval():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


class Recorded(FutureTask):
    def __init__(self, kind):
        super().__init__(self.body, kind)
        self.events = []
        self.add_done_callback(lambda _: self.events.append("callback"))

    def body(self, kind):
        self.events.append("ran")
        with on_interrupt(lambda: self.events.append("interrupted")):
            if kind == "sleeps":
                sleep(0.0002)
        self.events.append("left the block")
        if kind == "raises":
            raise KeyError
        return id(self)

    def on_done(self):
        self.events.append("on_done")


async def act(pool, tasks, rng):
    for _ in range(STEPS):
        task = Recorded(rng.choice(["returns", "raises", "sleeps"]))
        with suppress(RejectedExecutionError):
            pool.execute(task)
            tasks.append(task)
        task = rng.choice(tasks[-8:])
        move = rng.randrange(8)
        with suppress(CancellationError, ExecutionError):
            if move < 2:
                assert await either(task.get(GUARD)) == id(task)
            elif move == 2:
                with suppress(WaitTimeoutError):
                    assert await either(task.get(0.0001)) == id(task)
            elif move == 3:
                assert await either(task.join(GUARD))
            elif move == 4:
                how = rng.choice([(), (False,), (True,)])
                if task.cancel(*how) and how:
                    task.events.append("won")
            elif move == 5:
                rng.choice([task.interrupt, task.run])()
            elif move == 6:
                assert not concurrent.futures.wait(tasks[-3:], GUARD).not_done
            else:
                with suppress(RejectedExecutionError):
                    assert await either(pool.invoke_any([int, int], GUARD)) == 0


def test_mixed_waiters_and_cancels_keep_every_promise(make_pool, seed):
    rng = random.Random(seed)
    capacity = rng.choice([None, 0, 3])
    pool = make_pool(
        rng.randint(1, 4),
        keep_alive=rng.choice([None, 0]),
        queue_capacity=capacity,
        on_full="reject" if capacity is None else rng.choice(["reject", "block", "caller_runs"]),
    )
    tasks = [Recorded("returns")]
    pool.execute(tasks[0])

    def actor(options, rng):
        return (
            anyio.run(act, pool, tasks, rng, **options) if options else drive(act(pool, tasks, rng))
        )

    kinds = [*LOOPS.values(), None, None]
    actors = [in_thread(actor, options, random.Random(rng.random())) for options in kinds]
    actors[0].result(2 * GUARD)
    pool.shutdown_now() if rng.random() < 0.5 else pool.shutdown(wait=False)
    for other in actors:
        other.result(2 * GUARD)
    pool.shutdown()

    assert waiters_held_by(*tasks) == []
    for task in tasks:
        events = task.events
        assert task.join(0)
        assert events.count("on_done") == events.count("callback") == 1
        assert max(map(events.count, ["ran", "won", "interrupted"])) <= 1
        assert "won" not in events or task.cancelled()
        assert task.cancelled() or "ran" in events
        if {"interrupted", "left the block"} <= set(events):
            assert events.index("interrupted") < events.index("left the block")
        if task.state is State.EXCEPTIONAL:
            assert isinstance(task.exception(), KeyError)
