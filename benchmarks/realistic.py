"""Bodies that really block, and a loop that has other work.

A round lasts a fixed time, because a busy loop can keep the GIL from any pool for minutes.
"""

import asyncio
import hashlib
import time
from collections import defaultdict
from time import perf_counter

from harness import LOOPS, expect, medians, offloaders, p99, print_table, run_on, turns

MEGABYTE = bytes(2**20)
CALLERS = 16
SECONDS = 0.3


def nap():
    time.sleep(0.001)
    return 1


def digest():
    return hashlib.sha256(MEGABYTE).digest()


def trivial():
    return 1


async def keep_busy(end):
    """Compute for 6 ms, just over the GIL's switch interval, in each turn of the loop."""
    while perf_counter() < end:
        until = perf_counter() + 0.006
        while perf_counter() < until:
            pass
        await asyncio.sleep(0)


async def caller(call, body, wanted, end, latencies):
    while (start := perf_counter()) < end or not latencies:
        expect(await call(body), wanted)
        latencies.append(perf_counter() - start)


async def compare(body, busy, seconds, rounds):
    rates, tails = defaultdict(list), defaultdict(list)
    wanted = body()
    with offloaders() as calls:
        for counts, name, call in turns({n: calls[n] for n in ("stdlib", "get")}, rounds):
            latencies = []
            start = perf_counter()
            end = start + seconds
            callers = [caller(call, body, wanted, end, latencies) for _ in range(CALLERS)]
            await asyncio.gather(*callers, keep_busy(end if busy else start))
            if counts:
                rates[name].append(len(latencies) / (perf_counter() - start))
                tails[name].append(p99(latencies))
    return medians(rates), medians(tails)


def realistic(effort):
    rows = []
    for title, body, busy in [
        ("1 ms sleep", nap, False),
        ("hash 1 MB", digest, False),
        ("trivial body, busy loop", trivial, True),
        ("1 ms sleep, busy loop", nap, True),
    ]:
        for loop in LOOPS:
            rate, tail = run_on(loop, compare(body, busy, SECONDS * effort.scale, effort.rounds))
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
