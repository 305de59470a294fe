"""What it costs a plain thread to call a coroutine on another thread's loop."""

import asyncio
import threading
from contextlib import contextmanager

from harness import LOOPS, print_table, rates

import futuretask

CANCELLATIONS = ("anyio", "native")


async def trivial():
    return 1


@contextmanager
def loop_in_thread(loop_name):
    loop = LOOPS[loop_name]()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextmanager
def submitters(loop_name):
    """Give each way to start an async function, as `submit(fn)`, each on a loop of its own."""

    def executor(cancellation):
        options = {"use_uvloop": loop_name == "uvloop"}
        return futuretask.LoopExecutor.in_thread("asyncio", options, cancellation=cancellation)

    with (
        loop_in_thread(loop_name) as loop,
        executor("anyio") as anyio,
        executor("native") as native,
    ):
        yield {
            "stdlib": lambda fn: asyncio.run_coroutine_threadsafe(fn(), loop),
            "anyio": lambda fn: anyio.submit(fn),
            "native": lambda fn: native.submit(fn),
        }


def one_by_one(submit, count):
    return sum([submit(trivial).result() for _ in range(count)])


def burst(submit, count):
    return sum([task.result() for task in [submit(trivial) for _ in range(count)]])


def bridge(effort):
    rows = []
    for title, workload in [("one at a time", one_by_one), ("submit 2,000, then read them", burst)]:
        for loop in LOOPS:
            with submitters(loop) as contenders:
                rate = rates(workload, contenders, effort.of(2000), effort.rounds)
            ratios = [f"{rate[name] / rate['stdlib']:.2f}" for name in CANCELLATIONS]
            rows.append([title, loop, f"{rate['stdlib']:,.0f}", *ratios])
    ours = [f'`cancellation="{name}"`' for name in CANCELLATIONS]
    header = ["workload", "loop", "stdlib, calls/s", *ours]
    print_table("`LoopExecutor`, as ratios to `run_coroutine_threadsafe`", header, rows)
