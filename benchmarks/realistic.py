"""Bodies that really block, and a loop that has other work."""

import asyncio
import hashlib
import time
from collections import defaultdict
from time import perf_counter

from harness import LOOPS, expect, medians, offloaders, p99, print_table, run_on, turns

MEGABYTE = bytes(2**20)
CALLERS = 16


def nap():
    time.sleep(0.001)
    return 1


def digest():
    return hashlib.sha256(MEGABYTE).digest()


def trivial():
    return 1


async def keep_busy():
    """Compute for 0.2 ms in each turn of the loop."""
    while True:
        until = perf_counter() + 0.0002
        while perf_counter() < until:
            pass
        await asyncio.sleep(0)


async def caller(call, body, wanted, count, latencies):
    for _ in range(count):
        start = perf_counter()
        expect(await call(body), wanted)
        latencies.append(perf_counter() - start)


async def compare(body, busy, count, rounds):
    rates, tails = defaultdict(list), defaultdict(list)
    wanted = body()
    background = asyncio.create_task(keep_busy() if busy else asyncio.sleep(0))
    with offloaders() as calls:
        for counts, name, call in turns({n: calls[n] for n in ("stdlib", "get")}, rounds):
            latencies = []
            start = perf_counter()
            await asyncio.gather(
                *(caller(call, body, wanted, count, latencies) for _ in range(CALLERS))
            )
            if counts:
                rates[name].append(len(latencies) / (perf_counter() - start))
                tails[name].append(p99(latencies))
    background.cancel()
    return medians(rates), medians(tails)


def realistic(effort):
    rows = []
    for title, body, busy, count in [
        ("1 ms sleep", nap, False, 50),
        ("hash 1 MB", digest, False, 40),
        ("trivial body, busy loop", trivial, True, 100),
        ("1 ms sleep, busy loop", nap, True, 40),
    ]:
        for loop in LOOPS:
            rate, tail = run_on(loop, compare(body, busy, effort.of(count), effort.rounds))
            rows.append(
                [
                    title,
                    loop,
                    f"{rate['stdlib']:,.0f}",
                    f"{rate['get'] / rate['stdlib']:.2f}",
                    f"{tail['stdlib'] * 1000:.1f}",
                    f"{tail['get'] / tail['stdlib']:.2f}",
                ]
            )
    header = ["workload", "loop", "stdlib, calls/s", "our rate", "stdlib p99, ms", "our p99"]
    print_table(f"Real work from {CALLERS} coroutines, as ratios to the stdlib", header, rows)
