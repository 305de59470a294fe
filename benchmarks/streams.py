"""How fast the items of a blocking generator reach a coroutine."""

import concurrent.futures
from functools import partial

import aiomisc
from harness import LOOPS, WORKERS, awaited_rates, print_table, run_on
from starlette.concurrency import iterate_in_threadpool

import futuretask

BUFFER = 32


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
            "ours": lambda count: pool.iterate(ones(count), buffersize=BUFFER),
        }
        return await awaited_rates(read_all, contenders, count, rounds)


def streams(effort):
    rows = []
    for loop in LOOPS:
        rate = run_on(loop, compare(effort.of(10000), effort.rounds))
        speeds = [f"{rate[name]:,.0f}" for name in ("starlette", "aiomisc", "ours")]
        ratios = [f"{rate['ours'] / rate[name]:.2f}" for name in ("starlette", "aiomisc")]
        rows.append([loop, *speeds, *ratios])
    header = ["loop", "Starlette", "aiomisc", "`iterate`", "ours / Starlette", "ours / aiomisc"]
    print_table(f"Items a second from a blocking generator, buffer of {BUFFER}", header, rows)
