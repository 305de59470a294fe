"""Interleaved rounds, medians and Markdown tables, for every section of the benchmark."""

import asyncio
import concurrent.futures
import gc
import statistics
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter

import anyio.to_thread

import futuretask

WORKERS = 4


# uvloop and aiomisc are imported at their first use, so that `cpu_bound` runs without them.
def new_uvloop():
    import uvloop

    return uvloop.new_event_loop()


LOOPS = {"asyncio": asyncio.new_event_loop, "uvloop": new_uvloop}


@dataclass
class Effort:
    rounds: int
    scale: float

    def of(self, count):
        return max(1, int(count * self.scale))


@dataclass
class Headline:
    """One group of bars in the chart: each contender's rate as a ratio to the stdlib's."""

    workload: str
    ratios: dict[str, float]


@contextmanager
def offloaders():
    """Give each way to call a function on 4 threads, as `call(fn, *args)` on the running loop."""
    import aiomisc

    loop = asyncio.get_running_loop()
    limiter = anyio.CapacityLimiter(WORKERS)
    with (
        concurrent.futures.ThreadPoolExecutor(WORKERS) as stdlib,
        aiomisc.ThreadPoolExecutor(WORKERS) as misc,
        futuretask.ThreadPoolExecutor(WORKERS) as pool,
    ):
        # Each is behind one lambda, so that none is charged less for the call.
        yield {
            "stdlib": lambda *call: loop.run_in_executor(stdlib, *call),
            "anyio": lambda *call: anyio.to_thread.run_sync(*call, limiter=limiter),
            "aiomisc": lambda *call: misc.submit(*call),
            "get": lambda *call: pool.submit(*call).get(),
            "run": lambda *call: pool.run(*call),
        }


def turns(contenders, rounds):
    """Yield (counts, name, contender). One warm-up round comes first, and the order rotates."""
    names = list(contenders)
    for number in range(rounds + 1):
        shift = number % len(names)
        for name in names[shift:] + names[:shift]:
            gc.collect()
            yield number > 0, name, contenders[name]


def medians(samples):
    return {name: statistics.median(values) for name, values in samples.items()}


def rates(workload, contenders, count, rounds):
    """Give each contender's median rate. `workload(contender, count)` must return `count`."""
    samples = defaultdict(list)
    for counts, name, contender in turns(contenders, rounds):
        start = perf_counter()
        expect(workload(contender, count), count)
        if counts:
            samples[name].append(count / (perf_counter() - start))
    return medians(samples)


async def awaited_rates(workload, contenders, count, rounds):
    """As `rates`, for an async workload."""
    samples = defaultdict(list)
    for counts, name, contender in turns(contenders, rounds):
        start = perf_counter()
        expect(await workload(contender, count), count)
        if counts:
            samples[name].append(count / (perf_counter() - start))
    return medians(samples)


def p99(values):
    return sorted(values)[int(len(values) * 0.99)]


def expect(actual, wanted):
    """Check a result. Unlike `assert`, this survives `python -O`."""
    if actual != wanted:
        raise SystemExit("a contender gave a wrong result")


def run_on(loop_name, coroutine):
    with asyncio.Runner(loop_factory=LOOPS[loop_name]) as runner:
        return runner.run(coroutine)


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|", flush=True)
