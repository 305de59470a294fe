"""Loads web_server.py over loopback, from 32 keep-alive connections, for a second a round."""

import asyncio
import socket
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from time import perf_counter

from harness import expect, medians, p99, print_table, run_on, turns

CONNECTIONS = 32
ROUTES = {
    "asyncio": "`asyncio.to_thread`",
    "anyio": "`anyio.to_thread`",
    "ours": "`pool.run`",
    "floor": "no thread",
}


async def client(address, route, key, until, latencies):
    reader, writer = await asyncio.open_connection(*address)
    request = f"GET /{route}/{key} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
    wanted = str(key * key).encode()
    while True:
        start = perf_counter()
        writer.write(request)
        expect((await reader.readuntil(b"\r\n\r\n"))[:12], b"HTTP/1.1 200")
        expect(await reader.readexactly(len(wanted)), wanted)
        latencies.append(perf_counter() - start)
        if start > until:
            break
    writer.close()
    await writer.wait_closed()


async def compare(address, seconds, rounds):
    rates, tails = defaultdict(list), defaultdict(list)
    for counts, route, _ in turns(ROUTES, rounds):
        latencies = []
        start = perf_counter()
        async with asyncio.timeout(seconds + 60):
            await asyncio.gather(
                *(client(address, route, n, start + seconds, latencies) for n in range(CONNECTIONS))
            )
        if counts:
            rates[route].append(len(latencies) / (perf_counter() - start))
            tails[route].append(p99(latencies))
    return medians(rates), medians(tails)


def web(effort):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        fd = listener.fileno()
        command = [sys.executable, Path(__file__).with_name("web_server.py"), str(fd)]
        with subprocess.Popen(command, pass_fds=[fd]) as server:
            try:
                load = compare(listener.getsockname(), effort.scale, effort.rounds)
                rate, tail = run_on("uvloop", load)
            finally:
                server.terminate()
    best = max(rate["asyncio"], rate["anyio"])
    rows = [
        [title, f"{rate[route]:,.0f}", f"{rate[route] / best:.2f}", f"{tail[route] * 1000:.1f}"]
        for route, title in ROUTES.items()
    ]
    print_table("A web handler", ["on", "requests/s", "ratio to better peer", "p99, ms"], rows)
