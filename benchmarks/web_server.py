"""One SQLite handler behind three ways to reach a thread. Usage: web_server.py SOCKET_FD"""

import asyncio
import concurrent.futures
import socket
import sqlite3
import sys
import threading
from contextlib import asynccontextmanager

import anyio.to_thread
import uvicorn
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

import futuretask

WORKERS = 4
worker = threading.local()


def look_up(key):
    if not hasattr(worker, "db"):
        worker.db = sqlite3.connect(":memory:")
        worker.db.execute("CREATE TABLE squares (n INTEGER PRIMARY KEY, square INTEGER)")
        worker.db.executemany(
            "INSERT INTO squares VALUES (?, ?)", [(n, n * n) for n in range(1000)]
        )
    return worker.db.execute("SELECT square FROM squares WHERE n = ?", (key,)).fetchone()[0]


def route(name, call):
    async def handler(request):
        return PlainTextResponse(str(await call(look_up, request.path_params["key"])))

    return Route(f"/{name}/{{key:int}}", handler)


async def on_the_loop(fn, key):
    return fn(key)


@asynccontextmanager
async def lifespan(app):
    asyncio.get_running_loop().set_default_executor(concurrent.futures.ThreadPoolExecutor(WORKERS))
    anyio.to_thread.current_default_thread_limiter().total_tokens = WORKERS
    yield


def main():
    pool = futuretask.ThreadPoolExecutor(WORKERS)
    calls = {
        "asyncio": asyncio.to_thread,
        "anyio": anyio.to_thread.run_sync,
        "ours": pool.run,
        "floor": on_the_loop,
    }
    # Routes are tried in order, so the peers, which come first, have a slight edge.
    app = Starlette(routes=[route(*entry) for entry in calls.items()], lifespan=lifespan)
    config = uvicorn.Config(app, loop="uvloop", http="httptools", log_level="error")
    uvicorn.Server(config).run([socket.socket(fileno=int(sys.argv[1]))])


if __name__ == "__main__":
    main()
