"""Where the time of a call goes when 64 coroutines await calls in a row."""

import asyncio
import resource
from collections import defaultdict
from time import perf_counter

from harness import LOOPS, WORKERS, expect, medians, print_table, run_on, turns
from overhead import many_coroutines, no_thread

import futuretask


def on_the_loop():
    """Make a `call` whose tasks are run by the loop itself, a batch in each turn."""
    loop, batch = asyncio.get_running_loop(), []

    def run_batch():
        for task in batch:
            task.run()
        batch.clear()

    def call(fn):
        if not batch:
            loop.call_soon(run_batch)
        batch.append(task := futuretask.FutureTask(fn))
        return task.get()

    return call


def thread_sleeps():
    return resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw


async def compare(batches, rounds):
    costs, sleeps = defaultdict(list), defaultdict(list)
    with futuretask.ThreadPoolExecutor(WORKERS) as pool:
        calls = {
            "floor": lambda fn: no_thread(fn),
            "tasks": on_the_loop(),
            "pool": lambda fn: pool.submit(fn).get(),
        }
        for counts, name, call in turns(calls, rounds):
            slept, start = thread_sleeps(), perf_counter()
            expect(await many_coroutines(call, 64 * batches), 64 * batches)
            if counts:
                costs[name].append((perf_counter() - start) / (64 * batches) * 1e6)
                sleeps[name].append((thread_sleeps() - slept) / batches)
    return medians(costs), medians(sleeps)["pool"]


def breakdown(effort):
    rows = []
    for loop in LOOPS:
        cost, sleeps = run_on(loop, compare(effort.of(100), effort.rounds))
        parts = [cost["floor"], cost["tasks"] - cost["floor"], cost["pool"] - cost["tasks"]]
        rows.append([loop, *(f"{value:.1f}" for value in (*parts, cost["pool"], sleeps))])
    header = ["loop", "floor", "task and mailbox", "pool and threads", "total", "sleeps per 64"]
    print_table("Microseconds per call, from 64 coroutines", header, rows)
