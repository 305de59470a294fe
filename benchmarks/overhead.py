"""What a call costs when its body costs nothing."""

import asyncio
import concurrent.futures
import gc
import threading
import tracemalloc
from contextlib import contextmanager
from functools import partial
from queue import SimpleQueue

from harness import (
    LOOPS,
    WORKERS,
    Headline,
    awaited_rates,
    expect,
    offloaders,
    print_table,
    rates,
    run_on,
)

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


@contextmanager
def bare_pool():
    """The ceiling: a pool with no errors, cancels, context, bounds or safety against signals."""
    loop, queue = asyncio.get_running_loop(), SimpleQueue()

    def work():
        for future, fn in iter(queue.get, None):
            loop.call_soon_threadsafe(future.set_result, fn())

    def submit(fn):
        queue.put((future := loop.create_future(), fn))
        return future

    threads = [threading.Thread(target=work, daemon=True) for _ in range(WORKERS)]
    for thread in threads:
        thread.start()
    try:
        yield submit
    finally:
        for _ in threads:
            queue.put(None)
        for thread in threads:
            thread.join()


async def compare(workload, count, rounds):
    with offloaders() as calls, bare_pool() as submit:
        calls["ceiling"] = lambda *call: submit(*call)
        calls["floor"] = lambda *call: no_thread(*call)
        return await awaited_rates(workload, calls, count, rounds)


def awaited(effort):
    workloads = [
        ("64 coroutines", many_coroutines, 64 * effort.of(100)),
        ("`gather` of 4,000", one_gather, effort.of(4000)),
        ("one at a time", in_a_row, effort.of(2000)),
    ]
    shown = ["anyio", "aiomisc", "get", "run", "ceiling", "floor"]
    charted = {"futuretask": "get", "aiomisc": "aiomisc", "anyio": "anyio"}
    rows, headlines = [], []
    for title, workload, count in workloads:
        for loop in LOOPS:
            rate = run_on(loop, compare(workload, count, effort.rounds))
            ratio = {name: rate[name] / rate["stdlib"] for name in shown}
            best_peer = max(rate["stdlib"], rate["anyio"], rate["aiomisc"])
            figures = [*ratio.values(), rate["get"] / best_peer, rate["run"] / best_peer]
            rows.append([title, loop, f"{rate['stdlib']:,.0f}", *(f"{x:.2f}" for x in figures)])
            bars = {label: ratio[name] for label, name in charted.items()}
            headlines.append(Headline(f"{title}\n{loop}", bars))
    header = ["workload", "loop", "stdlib, calls/s", *shown, "get / best peer", "run / best peer"]
    print_table("Awaited calls, as ratios to the stdlib", header, rows)
    return headlines


async def compare_bounded(count, rounds):
    """Each side lets 20 calls in at a time: 4 that run and 16 that are queued."""
    capacity = 16
    loop, semaphore = asyncio.get_running_loop(), asyncio.Semaphore(WORKERS + capacity)
    with (
        POOLS["stdlib"](WORKERS) as stdlib,
        POOLS["ours"](WORKERS, queue_capacity=capacity) as ours,
    ):

        async def behind_semaphore(fn):
            async with semaphore:
                return await loop.run_in_executor(stdlib, fn)

        calls = {"stdlib": behind_semaphore, "ours": ours.run}
        return await awaited_rates(many_coroutines, calls, count, rounds)


def bounded(effort):
    rows = []
    for loop in LOOPS:
        rate = run_on(loop, compare_bounded(64 * effort.of(100), effort.rounds))
        rows.append([loop, f"{rate['stdlib']:,.0f}", f"{rate['ours'] / rate['stdlib']:.2f}"])
    header = ["loop", "stdlib behind `Semaphore(20)`, calls/s", "`run` / stdlib"]
    print_table("64 coroutines on a pool with `queue_capacity=16`", header, rows)


def burst(pool, count):
    return sum([task.result() for task in [pool.submit(trivial) for _ in range(count)]])


def one_by_one(pool, count):
    return sum([pool.submit(trivial).result() for _ in range(count)])


def one_by_one_with_timeout(pool, count):
    return sum([pool.submit(trivial).result(60) for _ in range(count)])


def wait_for_all(pool, count):
    done, _ = concurrent.futures.wait([pool.submit(trivial) for _ in range(count)])
    return sum([task.result() for task in done])


def compare_on_a_thread(title, workloads, effort):
    """Print a row for each workload, and return its ratio by its name."""
    rows, ratios = [], {}
    for name, workload, count in workloads:
        with POOLS["stdlib"](WORKERS) as stdlib, POOLS["ours"](WORKERS) as ours:
            pools = {"stdlib": stdlib, "ours": ours}
            rate = rates(workload, pools, effort.of(count), effort.rounds)
        ratios[name] = rate["ours"] / rate["stdlib"]
        rows.append([name, f"{rate['stdlib']:,.0f}", f"{ratios[name]:.2f}"])
    print_table(title, ["workload", "stdlib, calls/s", "ours / stdlib"], rows)
    return ratios


def blocked(effort):
    workloads = [
        ("submit 15,000, then read them", burst, 15000),
        ("one at a time", one_by_one, 3000),
    ]
    return [
        Headline(f"{name}\nplain thread", {"futuretask": ratio})
        for name, ratio in compare_on_a_thread("Plain threads", workloads, effort).items()
    ]


def waits(effort):
    workloads = [
        ("submit 4,000, `concurrent.futures.wait`, read them", wait_for_all, 4000),
        ("`result(timeout)`, one at a time", one_by_one_with_timeout, 3000),
    ]
    compare_on_a_thread("The stdlib's ways to wait", workloads, effort)


def use_briefly(make_pool, count, *, calls):
    total = 0
    for _ in range(count // calls):
        with make_pool(WORKERS) as pool:
            total += burst(pool, calls)
    return total


def lifetime(effort):
    rows = []
    for calls in 1, 4, 16:
        workload = partial(use_briefly, calls=calls)
        rate = rates(workload, POOLS, calls * effort.of(150), effort.rounds)
        ratio = rate["ours"] / rate["stdlib"]
        rows.append([str(calls), f"{rate['stdlib'] / calls:,.0f}", f"{ratio:.2f}"])
    header = ["calls", "stdlib, pools/s", "ours / stdlib"]
    print_table("Make a pool, run a few calls, shut it down", header, rows)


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
