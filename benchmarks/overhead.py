"""What a call costs when its body costs nothing."""

import asyncio
import concurrent.futures
import gc
import threading
import tracemalloc
from collections import defaultdict
from time import perf_counter

from harness import LOOPS, WORKERS, expect, medians, offloaders, print_table, run_on, turns

import futuretask

POOLS = {"stdlib": concurrent.futures.ThreadPoolExecutor, "ours": futuretask.ThreadPoolExecutor}


def trivial():
    return 1


async def in_a_row(call, count):
    total = 0
    for _ in range(count):
        total += await call(trivial)
    return total


async def many_coroutines(call, count):
    return sum(await asyncio.gather(*(in_a_row(call, count // 64) for _ in range(64))))


async def one_gather(call, count):
    return sum(await asyncio.gather(*(call(trivial) for _ in range(count))))


async def no_thread(fn):
    """The floor: suspend on a future that the loop itself resolves, as `get()` would."""
    loop = asyncio.get_running_loop()
    future = loop.create_future()
    loop.call_soon(future.set_result, None)
    await future
    return fn()


async def compare(workload, count, rounds):
    rates = defaultdict(list)
    with offloaders() as calls:
        calls["floor"] = lambda fn: no_thread(fn)
        for counts, name, call in turns(calls, rounds):
            start = perf_counter()
            expect(await workload(call, count), count)
            if counts:
                rates[name].append(count / (perf_counter() - start))
    return medians(rates)


def awaited(effort):
    workloads = [
        ("64 coroutines", many_coroutines, 64 * effort.of(100)),
        ("`gather` of 4,000", one_gather, effort.of(4000)),
        ("one at a time", in_a_row, effort.of(2000)),
    ]
    shown = ["anyio", "aiomisc", "get", "run", "floor"]
    rows = []
    for title, workload, count in workloads:
        for loop in LOOPS:
            rate = run_on(loop, compare(workload, count, effort.rounds))
            ratios = [f"{rate[name] / rate['stdlib']:.2f}" for name in shown]
            lead = rate["get"] / max(rate["stdlib"], rate["anyio"], rate["aiomisc"])
            rows.append([title, loop, f"{rate['stdlib']:,.0f}", *ratios, f"{lead:.2f}"])
    header = ["workload", "loop", "stdlib, calls/s", *shown, "get / best peer"]
    print_table("Awaited calls, as ratios to the stdlib", header, rows)


def burst(pool, count):
    return sum([task.result() for task in [pool.submit(trivial) for _ in range(count)]])


def one_by_one(pool, count):
    return sum([pool.submit(trivial).result() for _ in range(count)])


def blocked(effort):
    rows = []
    for title, workload, count in [
        ("submit 15,000, then read them", burst, effort.of(15000)),
        ("one at a time", one_by_one, effort.of(3000)),
    ]:
        rates = defaultdict(list)
        with POOLS["stdlib"](WORKERS) as stdlib, POOLS["ours"](WORKERS) as ours:
            for counts, name, pool in turns({"stdlib": stdlib, "ours": ours}, effort.rounds):
                start = perf_counter()
                expect(workload(pool, count), count)
                if counts:
                    rates[name].append(count / (perf_counter() - start))
        rate = medians(rates)
        rows.append([title, f"{rate['stdlib']:,.0f}", f"{rate['ours'] / rate['stdlib']:.2f}"])
    print_table("Plain threads", ["workload", "stdlib, calls/s", "ours / stdlib"], rows)


def bytes_per_queued_task(make_pool, count):
    gate = threading.Event()
    with make_pool(1) as pool:
        pool.submit(gate.wait)
        gc.collect()
        tracemalloc.start()
        tasks = [pool.submit(trivial) for _ in range(count)]
        size, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        gate.set()
        expect(sum(task.result() for task in tasks), count)
    return size / count


def memory(effort):
    size = {name: bytes_per_queued_task(pool, effort.of(20000)) for name, pool in POOLS.items()}
    row = [f"{size['stdlib']:,.0f}", f"{size['ours']:,.0f}", f"{size['stdlib'] / size['ours']:.1f}"]
    print_table("Bytes per queued task", ["stdlib", "ours", "stdlib / ours"], [row])
