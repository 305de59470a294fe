"""Whether the cost of one task, one waiter or one cancel stays flat as their number grows."""

import asyncio
import gc
import random
import statistics
import threading
from time import perf_counter

from harness import WORKERS, expect, print_table, run_on

import futuretask


def trivial():
    return 1


def tasks(count):
    with futuretask.ThreadPoolExecutor(WORKERS) as pool:
        start = perf_counter()
        expect(sum([task.get() for task in [pool.submit(trivial) for _ in range(count)]]), count)
        return perf_counter() - start


def waiters(count):
    async def crowd():
        task = futuretask.FutureTask(trivial)
        start = perf_counter()
        waits = [asyncio.create_task(task.get()) for _ in range(count)]
        await asyncio.sleep(0)
        threading.Thread(target=task).start()
        expect(sum(await asyncio.gather(*waits)), count)
        return perf_counter() - start

    return run_on("asyncio", crowd())


def cancels(order):
    def measure(count):
        gate = threading.Event()
        with futuretask.ThreadPoolExecutor(1) as pool:
            pool.submit(gate.wait)
            queued = [pool.submit(trivial) for _ in range(count)]
            order(queued)
            start = perf_counter()
            expect(sum(task.cancel() for task in queued), count)
            seconds = perf_counter() - start
            gate.set()
        return seconds

    return measure


def microseconds_each(measure, count, rounds, collector):
    samples = []
    for _ in range(rounds):
        gc.collect()
        if not collector:
            gc.disable()
        samples.append(measure(count) / count * 1e6)
        gc.enable()
    return f"{statistics.median(samples):.1f}"


def scaling(effort):
    rounds = min(effort.rounds, 3)
    rows = []
    for title, measure, counts in [
        ("task: submit, run, read", tasks, [10_000, 100_000, 1_000_000]),
        ("waiter on one task", waiters, [1_000, 100_000]),
        ("cancel, oldest first", cancels(len), [10_000, 100_000]),
        ("cancel, newest first", cancels(list.reverse), [10_000, 100_000]),
        ("cancel, random order", cancels(random.Random(0).shuffle), [10_000, 100_000]),
    ]:
        counts = [effort.of(count) for count in counts]
        costs = [
            " / ".join(microseconds_each(measure, count, rounds, collector) for count in counts)
            for collector in (True, False)
        ]
        rows.append([title, " / ".join(f"{count:,}" for count in counts), *costs])
    header = ["cost of one", "among", "µs", "µs, cycle collector off"]
    print_table("Scaling", header, rows)
