"""Blocking SQLite work behind Starlette, on a bounded pool. Needs the `examples` extra.

    POST   /notes?text=...    store a note
    GET    /notes?text=...    find the notes that contain a text
    GET    /export            stream every note, as lines of JSON
    GET    /count/{n}         count to n in SQL, which is slow for a large n
    POST   /jobs/{n}          count to n in the background, and get the job's id
    GET    /jobs              the progress that workers have reported
    GET    /jobs/{id}         wait for a job; any number of requests may
    DELETE /jobs/{id}         cancel a job
    GET    /stats             the pool's counts

A full queue gives 503, and a timeout 504. A timeout stops its query, and so does a client that
hangs up.
"""

import argparse
import asyncio
import dataclasses
import itertools
import json
import re
import signal
import socket
import sqlite3
import tempfile
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse, StreamingResponse
from starlette.routing import Route

from futuretask import (
    CancellationError,
    RejectedExecutionError,
    ThreadPoolExecutor,
    interruptible,
    run_on_loop,
)

COUNT = """WITH RECURSIVE c(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM c WHERE i < ?)
           SELECT max(i) FROM c"""
JOB_STEPS = 10
JOBS_KEPT = 100

connection: ContextVar[sqlite3.Connection] = ContextVar("connection")


# These run on workers.


@contextmanager
def connect(path):
    """Give a worker a connection for its whole life, opened and closed on its own thread."""
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        connection.set(db)  # The tasks of this worker will see it.
        yield


@contextmanager
def execute(sql, *parameters):
    """Give a cursor whose query stops when the task is interrupted."""
    db = connection.get()
    with db, interruptible(by=db.interrupt), closing(db.execute(sql, parameters)) as cursor:
        yield cursor


def query(sql, *parameters):
    with execute(sql, *parameters) as cursor:
        return [row[0] for row in cursor]


def exported_notes():
    with execute("SELECT rowid, text FROM notes ORDER BY rowid") as cursor:
        while rows := cursor.fetchmany(100):
            yield "".join(json.dumps({"id": id, "text": text}) + "\n" for id, text in rows)


def count_in_steps(n, report):
    total = 0
    for step in range(JOB_STEPS):
        run_on_loop(report, 100 * step // JOB_STEPS)
        total += query(COUNT, (n + step) // JOB_STEPS)[0]
    run_on_loop(report, 100)
    return total


# These run on the loop.


async def query_for(request, sql, *parameters):
    """Run a query for as long as its client waits. If you need the body, read it first."""
    state = request.app.state
    task = state.pool.submit(query, sql, *parameters)  # Unlike run(), this rejects when full.

    async def cancel_on_hang_up():  # Neither uvicorn nor Starlette cancels a handler for that.
        while (await request.receive())["type"] != "http.disconnect":
            pass
        task.cancel(True)

    watcher = asyncio.create_task(cancel_on_hang_up())
    try:
        return await task.get(state.options.timeout)
    finally:
        task.cancel(True)  # Waiting never cancels by itself.
        watcher.cancel()


def number_in(request, name="n"):
    if not re.fullmatch("[0-9]{1,18}", text := request.path_params[name]):
        raise HTTPException(400, f"{name} must be a whole number of at most 18 digits")
    return int(text)


def job_in(request):
    if (job := request.app.state.jobs.get(number_in(request, "id"))) is None:
        raise HTTPException(404, "no such job")
    return job


async def notes(request):
    if (text := request.query_params.get("text")) is None:
        raise HTTPException(400, "add ?text=... to the address")
    if request.method == "POST":
        await query_for(request, "INSERT INTO notes VALUES (?)", text)
        return JSONResponse({"stored": text}, 201)
    sql = "SELECT text FROM notes WHERE instr(text, ?)"
    return JSONResponse({"notes": await query_for(request, sql, text)})


async def export(request):
    async def response(scope, receive, send):
        # The cursor stays on one worker. Starlette does not close what it streams, so this block
        # is what frees the worker when the client hangs up.
        async with request.app.state.export_pool.iterate(exported_notes()) as chunks:
            await StreamingResponse(chunks, media_type="application/x-ndjson")(scope, receive, send)

    return response


async def count(request):
    (total,) = await query_for(request, COUNT, number_in(request))
    return JSONResponse({"count": total})


async def start_job(request):
    state = request.app.state
    id = next(state.ids)

    def report(percent):  # On the loop, so `progress` needs no lock.
        state.progress[id] = percent

    state.jobs[id] = state.pool.submit(count_in_steps, number_in(request), report)
    for old in [old for old, job in state.jobs.items() if job.done()][:-JOBS_KEPT]:
        del state.jobs[old]
        state.progress.pop(old, None)
    return JSONResponse({"id": id}, 202)


async def list_jobs(request):
    return JSONResponse(request.app.state.progress)


async def job(request):
    if request.method == "DELETE":
        return JSONResponse({"cancelled": job_in(request).cancel(True)})
    return JSONResponse({"count": await job_in(request).get()})


async def stats(request):
    return JSONResponse(dataclasses.asdict(request.app.state.pool.stats()))


def reply(status, message):
    async def handler(request, error):
        return JSONResponse({"error": message}, status)

    return handler


@asynccontextmanager
async def lifespan(app):
    state, options = app.state, app.state.options
    state.jobs, state.progress, state.ids = {}, {}, itertools.count(1)
    connected = partial(connect, options.database)
    state.pool = ThreadPoolExecutor(
        options.workers, "db", queue_capacity=options.queue, worker_lifespan=connected
    )
    # An export holds its worker while the client reads, so slow clients get a pool of their own.
    state.export_pool = ThreadPoolExecutor(2, "export", worker_lifespan=connected)
    async with state.pool, state.export_pool:
        yield


app = Starlette(
    routes=[
        Route("/notes", notes, methods=["GET", "POST"]),
        Route("/export", export),
        Route("/count/{n}", count),
        Route("/jobs", list_jobs),
        Route("/jobs/{n}", start_job, methods=["POST"]),
        Route("/jobs/{id}", job, methods=["GET", "DELETE"]),
        Route("/stats", stats),
    ],
    exception_handlers={
        RejectedExecutionError: reply(503, "too busy; try again later"),
        TimeoutError: reply(504, "the query took too long, and was stopped"),
        CancellationError: reply(410, "the work was cancelled"),
    },
    lifespan=lifespan,
)


class Server(uvicorn.Server):
    async def shutdown(self, sockets=None):
        # uvicorn waits for open requests, so first end the work that they wait for.
        for job in app.state.jobs.values():
            job.cancel(True)
        app.state.pool.shutdown(wait=False, cancel_futures=True)
        await super().shutdown(sockets)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--port", type=int, default=8000, help="0 picks a free one")
    parser.add_argument("--timeout", type=float, default=2, help="seconds for a request's query")
    parser.add_argument("--workers", type=int, default=4, help="queries that run at once")
    parser.add_argument("--queue", type=int, default=64, help="queries that may wait")
    parser.add_argument("--database", help="an SQLite file; by default, a temporary one")
    options = app.state.options = parser.parse_args()
    if options.workers < 1 or options.queue < 0:
        parser.error("--workers must be at least 1, and --queue at least 0")
    try:
        listener = socket.create_server(("127.0.0.1", options.port))
    except (OSError, OverflowError) as error:
        parser.error(f"cannot listen on port {options.port} ({error}); pick another --port")

    with listener, tempfile.TemporaryDirectory() as folder:
        options.database = options.database or Path(folder, "notes.db")
        try:
            with closing(sqlite3.connect(options.database)) as db:
                db.execute("PRAGMA journal_mode = WAL")  # An export must not lock writers out.
                db.execute("CREATE TABLE IF NOT EXISTS notes (text TEXT)")
        except sqlite3.Error as error:
            parser.error(f"cannot use {options.database} ({error}); pick another --database")
        print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
        # uvicorn raises the signal again once it has stopped. Have SIGTERM unwind as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        config = uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=10)
        with suppress(KeyboardInterrupt):
            Server(config).run([listener])
    print("stopped; terminated:", app.state.pool.is_terminated())


if __name__ == "__main__":
    main()
