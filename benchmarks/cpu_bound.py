"""CPU-bound bodies, which threads can only run side by side on a free-threaded Python.

Run as a program, this needs neither aiomisc nor uvloop:  python benchmarks/cpu_bound.py
"""

import concurrent.futures
import os
import platform
import sys

from harness import WORKERS, Effort, print_table, rates

import futuretask

STEPS_IN_A_ROUND = 4_000_000


def crunch(steps):
    """Do arithmetic in pure Python, on nothing that another thread sees."""
    value = 1
    for _ in range(steps):
        value = value * 48271 % 2147483647
    return value


def calls_of(steps):
    wanted = pow(48271, steps, 2147483647)
    return lambda map_calls, count: list(map_calls(crunch, [steps] * count)).count(wanted)


def cpu_bound(effort):
    workers = min(WORKERS, os.cpu_count() or 1)
    rows = []
    with (
        concurrent.futures.ThreadPoolExecutor(workers) as stdlib,
        futuretask.ThreadPoolExecutor(workers) as pool,
    ):
        contenders = {"no pool": map, "stdlib": stdlib.map, "futuretask": pool.map}
        for steps in (200, 2_000, 200_000):
            count = effort.of(STEPS_IN_A_ROUND // steps)
            rate = rates(calls_of(steps), contenders, count, effort.rounds)
            ratios = [
                rate["stdlib"] / rate["no pool"],
                rate["futuretask"] / rate["no pool"],
                rate["futuretask"] / rate["stdlib"],
            ]
            rows.append([f"{1e6 / rate['no pool']:,.0f}", *(f"{each:.2f}" for each in ratios)])
    gil = "with" if getattr(sys, "_is_gil_enabled", lambda: True)() else "without"
    print_table(
        f"CPU-bound calls a second through `map`, on {workers} threads, {gil} the GIL",
        ["µs a call", "stdlib / no pool", "futuretask / no pool", "futuretask / stdlib"],
        rows,
    )


if __name__ == "__main__":
    print(f"Python {platform.python_version()}, {platform.system()}, {os.cpu_count()} CPUs")
    cpu_bound(Effort(rounds=7, scale=1))
