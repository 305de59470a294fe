"""How fast a blocking generator feeds a coroutine, and how many streams can be open at once."""

import asyncio
import concurrent.futures
import gc
import statistics
import sys
import tracemalloc
from functools import partial

import aiomisc
from harness import LOOPS, WORKERS, awaited_rates, expect, print_table, run_on
from starlette.concurrency import iterate_in_threadpool

import futuretask

BUFFER = 32
ITEMS_EACH = 100


def ones(count):
    for _ in range(count):
        yield 1


async def read_all(open_stream, count):
    total = 0
    async for item in open_stream(count):
        total += item
    return total


async def compare(count, rounds):
    with (
        concurrent.futures.ThreadPoolExecutor(WORKERS) as stdlib,
        futuretask.ThreadPoolExecutor(WORKERS) as pool,
    ):
        contenders = {
            # Starlette's has no buffer to set: it crosses to a thread for each item.
            "starlette": lambda count: iterate_in_threadpool(ones(count)),
            "aiomisc": lambda count: aiomisc.IteratorWrapper(
                partial(ones, count), max_size=BUFFER, executor=stdlib
            ),
            "pinned": lambda count: pool.iterate(ones(count), buffersize=BUFFER),
            "unpinned": lambda count: pool.iterate(ones(count), buffersize=BUFFER, pinned=False),
        }
        return await awaited_rates(read_all, contenders, count, rounds)


def one_stream(effort):
    rows = []
    for loop in LOOPS:
        rate = run_on(loop, compare(effort.of(10000), effort.rounds))
        for ours in ("pinned", "unpinned"):
            speeds = [f"{rate[name]:,.0f}" for name in ("starlette", "aiomisc", ours)]
            ratios = [f"{rate[ours] / rate[name]:.2f}" for name in ("starlette", "aiomisc")]
            rows.append([loop, ours, *speeds, *ratios])
    header = ["loop", "stream", "Starlette", "aiomisc", "`iterate`"]
    header += ["ours / Starlette", "ours / aiomisc"]
    print_table(f"Items a second from a blocking generator, buffer of {BUFFER}", header, rows)


def endless(pool):
    return pool.iterate(ones(sys.maxsize), buffersize=BUFFER, pinned=False)


async def progress(count, items_each):
    """Read `count` streams at once until they average `items_each`, and list what each has got."""
    got, left = [0] * count, count * items_each

    async def read(number):
        nonlocal left
        async with endless(pool) as stream:
            async for item in stream:
                if left <= 0:
                    break
                left -= item
                got[number] += item

    async with futuretask.ThreadPoolExecutor(WORKERS) as pool:
        await asyncio.gather(*map(read, range(count)))
    expect(sum(got), count * items_each)
    return got


def bytes_for_each(count):
    """Measure streams that have begun, and now wait for their readers with full buffers."""
    with futuretask.ThreadPoolExecutor(WORKERS) as pool:
        list(pool.map(futuretask.sleep, [0.01] * WORKERS))  # The threads are not to be counted.
        gc.collect()
        tracemalloc.start()
        opened = [endless(pool) for _ in range(count)]
        for stream in opened:
            expect(next(stream), 1)
        while (stats := pool.stats()).active or stats.queued:
            futuretask.sleep(0.01)
        gc.collect()
        size, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    return size / count


def many_streams(effort):
    count, rows = effort.of(1000), []
    for loop in LOOPS:
        got = run_on(loop, progress(count, ITEMS_EACH))
        rows.append([loop, f"{min(got):,}", f"{statistics.median(got):,.0f}", f"{max(got):,}"])
    title = f"{count:,} open unpinned streams on {WORKERS} workers: items read from each"
    print_table(f"{title}, {ITEMS_EACH} on average", ["loop", "least", "median", "most"], rows)
    counts = [effort.of(count) for count in (100, 1000, 10000)]
    rows = [[f"{count:,}", f"{bytes_for_each(count):,.0f}"] for count in counts]
    print_table("Memory of open unpinned streams", ["streams", "bytes for each"], rows)


def streams(effort):
    one_stream(effort)
    many_streams(effort)
