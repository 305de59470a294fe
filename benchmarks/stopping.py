"""What `interruptible` costs, how soon it stops a body, and what that gains.

Its hooks stay for the life of a process. So everything is measured in two child processes that
take turns: one uses the feature, and the other, which also runs the peers, never does.
"""

import asyncio
import concurrent.futures
import itertools
import multiprocessing
import queue
import select
import socket
import socketserver
import sqlite3
import statistics
import subprocess
import sys
import threading
import time
from collections import defaultdict
from contextlib import closing, contextmanager, suppress
from functools import partial
from operator import truediv
from time import perf_counter

import anyio
import requests
from harness import expect, medians, print_table, turns

from futuretask import Interrupted, ThreadPoolExecutor, interruptible

WORKERS = 8
ANSWER, TIMEOUT, STALL = 0.01, 0.1, 1  # In seconds.
WINDOW = 2
SLEEPER = [sys.executable, "-c", "import time; time.sleep(60)"]
ENDLESS = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n"


class Upstream(socketserver.StreamRequestHandler):
    """Answers `GET /n` after n seconds. It does little, so as not to hide the client's cost."""

    def handle(self):
        with suppress(ConnectionError):
            while request := self.rfile.readline():
                while self.rfile.readline().strip():
                    pass
                delay = float(request.split()[1][1:])
                if delay and select.select([self.connection], [], [], delay)[0]:
                    return  # The client has hung up.
                self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128


@contextmanager
def upstream():
    with Server(("127.0.0.1", 0), Upstream) as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def new_session():
    session = requests.Session()
    session.trust_env = False
    session.mount("http://", requests.adapters.HTTPAdapter(pool_maxsize=100))
    return session


# The cost of a call that nobody interrupts.


def socket_call(count):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        start = perf_counter()
        for _ in range(count):
            ours.send(b"x")
            received = theirs.recv(1)
        seconds = perf_counter() - start
    expect(received, b"x")
    return seconds / (2 * count)


def keep_alive_get(url, count):
    with new_session() as session:
        session.get(f"{url}/0")  # This one connects.
        times = []
        for _ in range(count):
            start = perf_counter()
            expect(session.get(f"{url}/0").content, b"ok")
            times.append(perf_counter() - start)
    return statistics.median(times)  # One pause of the machine would outweigh the hooks in a mean.


def as_task(workload, in_block):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(interruptible(workload) if in_block else workload).result()


def cost(plain, hooked, url, effort):
    hooked.submit(as_task, int, True).result()  # The first use installs the hooks.
    places = {"bare": (plain, False), "outside": (hooked, False), "inside": (hooked, True)}
    rows = []
    for title, workload in {
        "a one-byte `send` or `recv`": partial(socket_call, effort.of(10_000)),
        "a keep-alive `requests` GET": partial(keep_alive_get, url, effort.of(50)),
    }.items():
        samples = defaultdict(list)
        # Many short rounds, because a difference of a few percent is easily lost in drift.
        for counts, name, (process, in_block) in turns(places, 3 * effort.rounds):
            seconds = process.submit(as_task, workload, in_block).result()
            if counts:
                samples[name].append(seconds)
        bare = samples.pop("bare")
        # Each time is compared with the bare one of its own round, which cancels most drift.
        ratios = medians({name: map(truediv, times, bare) for name, times in samples.items()})
        microseconds = f"{statistics.median(bare) * 1e6:,.2f}"
        rows.append([title, microseconds, f"{ratios['outside']:.2f}", f"{ratios['inside']:.2f}"])
    header = ["call", "without hooks, µs", "outside a block", "in a block"]
    print_table("A call's time with the hooks in, as ratios to the bare call", header, rows)


# The time that a body takes to leave.


def read_socket():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.recv(1)


def query():
    with closing(sqlite3.connect(":memory:")) as db, interruptible(by=db.interrupt):
        db.execute(ENDLESS).fetchall()


BLOCKED = {
    "`time.sleep`": lambda: time.sleep(60),
    "`Queue.get`": lambda: queue.Queue().get(),
    "a socket's `recv`": read_socket,
    "`subprocess.run`": lambda: subprocess.run(SLEEPER),
    "an SQLite query, with `by=`": query,
}


def time_to_leave(name, settle):
    started, left = threading.Event(), []

    def body():
        try:
            started.set()
            BLOCKED[name]()
        except Interrupted:
            left.append(perf_counter())

    with ThreadPoolExecutor(1, interruptible=True) as pool:
        task = pool.submit(body)
        started.wait()
        time.sleep(settle)  # Let the call block.
        start = perf_counter()
        task.cancel(True)
    expect(len(left), 1)
    return left[0] - start


def latency(hooked, effort):
    rows = []
    for name in BLOCKED:
        # The moment varies, so that a wait which polls is not always caught in the same phase.
        settles = [(0.05 + 0.05 * n / effort.rounds) * effort.scale for n in range(effort.rounds)]
        times = [hooked.submit(time_to_leave, name, settle).result() for settle in settles]
        rows.append([name, f"{statistics.median(times) * 1000:.2f}", f"{max(times) * 1000:.2f}"])
    header = ["blocked in", "median, ms", "worst, ms"]
    print_table("From `cancel(True)` until the body has left", header, rows)


# Answers a second from an upstream that sometimes stalls.


@contextmanager
def on_futuretask():
    with ThreadPoolExecutor(WORKERS, interruptible=True) as pool:
        yield lambda get: asyncio.wait_for(pool.run(get), TIMEOUT)


@contextmanager
def on_asyncio():
    asyncio.get_running_loop().set_default_executor(concurrent.futures.ThreadPoolExecutor(WORKERS))
    yield lambda get: asyncio.wait_for(asyncio.to_thread(get), TIMEOUT)


@contextmanager
def on_anyio(abandon):
    limiter = anyio.CapacityLimiter(WORKERS)

    async def call(get):
        with anyio.fail_after(TIMEOUT):
            return await anyio.to_thread.run_sync(get, limiter=limiter, abandon_on_cancel=abandon)

    yield call


OURS = "futuretask, `interruptible=True`"
# Each has its way to make a call under a timeout, and the timeout that it gives to requests.
CONTENDERS = {
    OURS: (on_futuretask, None),
    "`asyncio.to_thread`": (on_asyncio, None),
    "`asyncio.to_thread`, and requests' own timeout": (on_asyncio, TIMEOUT),
    "anyio": (partial(on_anyio, False), None),
    "anyio, and requests' own timeout": (partial(on_anyio, False), TIMEOUT),
    "anyio, `abandon_on_cancel=True`": (partial(on_anyio, True), None),
}


def answers(name, url, seconds):
    """Give the answers a second, and the most threads that were in a request at once."""
    offloader, own_timeout = CONTENDERS[name]
    numbers = itertools.count(1)
    changed = threading.Condition()
    busy = most_busy = answered = 0

    def get():
        nonlocal busy, most_busy
        with changed:
            busy += 1
            most_busy = max(most_busy, busy)
            delay = ANSWER if next(numbers) % 10 else STALL
        try:
            return session.get(f"{url}/{delay}", timeout=own_timeout).content
        finally:
            with changed:
                busy -= 1
                changed.notify()

    async def caller(call, end):
        nonlocal answered
        while perf_counter() < end:
            with suppress(TimeoutError, requests.Timeout):
                expect(await call(get), b"ok")
                answered += perf_counter() < end

    async def main():
        with offloader() as call:
            end = perf_counter() + seconds
            await asyncio.gather(*(caller(call, end) for _ in range(WORKERS)))

    with new_session() as session:
        asyncio.run(main())
        with changed:  # An abandoned request must not run into the next contender's turn.
            changed.wait_for(lambda: not busy)
    return answered / seconds, most_busy


def gain(plain, hooked, url, effort):
    rates, threads = defaultdict(list), defaultdict(int)
    processes = dict.fromkeys(CONTENDERS, plain) | {OURS: hooked}
    # A round must outlast a stall, so there are fewer of them, and the warm-up is short.
    for counts, name, process in turns(processes, max(1, effort.rounds // 5)):
        seconds = WINDOW * effort.scale if counts else ANSWER
        rate, most_busy = process.submit(answers, name, url, seconds).result()
        if counts:
            rates[name].append(rate)
            threads[name] = max(threads[name], most_busy)
    rate = medians(rates)
    rows = []
    for name in CONTENDERS:
        ratio = f"{rate[name] / rate[OURS]:.2f}" if rate[OURS] else ""  # A smoke run can be idle.
        rows.append([name, f"{rate[name]:,.0f}", ratio, str(threads[name])])
    title = (
        f"{WORKERS} callers and a pool of {WORKERS}, under a timeout of {TIMEOUT} s: an answer "
        f"takes {ANSWER} s, but one in ten takes {STALL} s"
    )
    header = ["contender", "answers/s", "ratio to ours", "most threads in a request"]
    print_table(title, header, rows)


def stopping(effort):
    child = partial(concurrent.futures.ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))
    with upstream() as url, child() as plain, child() as hooked:
        cost(plain, hooked, url, effort)
        latency(hooked, effort)
        gain(plain, hooked, url, effort)
