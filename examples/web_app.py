"""Blocking SQLite work behind Starlette, on a bounded pool. Needs the `examples` extra.

    POST   /notes?text=...    store a note
    GET    /notes?text=...    find the notes that contain a text
    GET    /count/{n}         count to n in SQL; a request that takes too long stops its query
    POST   /jobs/{n}          count to n in the background, and get the job's id
    GET    /jobs              the progress that workers have reported
    GET    /jobs/{id}         wait for a job; any number of requests may
    DELETE /jobs/{id}         cancel a job
    GET    /stats             the pool's counts

A full queue gives 503, and a timeout 504.
"""

import argparse
import dataclasses
import itertools
import re
import signal
import socket
import sqlite3
import tempfile
from contextlib import asynccontextmanager, closing, suppress
from contextvars import ContextVar
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.routing import Route

from futuretask import (
    CancellationError,
    LoopExecutor,
    RejectedExecutionError,
    ThreadPoolExecutor,
    on_interrupt,
)

COUNT = """WITH RECURSIVE c(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM c WHERE i < ?)
           SELECT max(i) FROM c"""
JOB_STEPS = 10
JOBS_KEPT = 100

connection = ContextVar("connection")


# These run on workers.


def connect(path, connections):
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    connections.append(db)
    db.execute("CREATE TABLE IF NOT EXISTS notes (text TEXT)")
    connection.set(db)  # The tasks of this worker will see it.


def query(sql, *parameters):
    db = connection.get()
    # SQLite forgets an interrupt unless a statement is open. This one keeps it for the query.
    with closing(db.execute("VALUES (1), (2)")), on_interrupt(db.interrupt):
        return [row[0] for row in db.execute(sql, parameters)]


def count_in_steps(n, report):
    total = 0
    for step in range(JOB_STEPS):
        report(100 * step // JOB_STEPS)
        total += query(COUNT, (n + step) // JOB_STEPS)[0]
    report(100)
    return total


# These run on the loop.


async def timed_query(state, sql, *parameters):
    task = state.pool.submit(query, sql, *parameters)  # Unlike run(), this rejects when full.
    try:
        return await task.get(state.timeout)
    finally:
        task.cancel(True)  # Waiting never cancels by itself.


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
        await timed_query(request.app.state, "INSERT INTO notes VALUES (?)", text)
        return JSONResponse({"stored": text}, 201)
    sql = "SELECT text FROM notes WHERE instr(text, ?)"
    return JSONResponse({"notes": await timed_query(request.app.state, sql, text)})


async def count(request):
    (total,) = await timed_query(request.app.state, COUNT, number_in(request))
    return JSONResponse({"count": total})


async def start_job(request):
    state = request.app.state
    id = next(state.ids)

    async def record(percent):  # On the loop, so `progress` needs no lock.
        state.progress[id] = percent

    def report(percent):
        state.to_loop.submit(record, percent).get()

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
    # The pool ends first, since its tasks report through the loop executor.
    async with LoopExecutor() as app.state.to_loop, app.state.pool:
        yield


app = Starlette(
    routes=[
        Route("/notes", notes, methods=["GET", "POST"]),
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
    options = parser.parse_args()
    try:
        listener = socket.create_server(("127.0.0.1", options.port))
    except (OSError, OverflowError) as error:
        parser.error(f"cannot listen on port {options.port} ({error}); pick another --port")

    state, connections = app.state, []
    state.timeout, state.jobs, state.progress = options.timeout, {}, {}
    state.ids = itertools.count(1)
    with listener, tempfile.TemporaryDirectory() as folder:
        arguments = (Path(folder, "notes.db"), connections)
        state.pool = ThreadPoolExecutor(2, "db", connect, arguments, queue_capacity=2)
        print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
        # uvicorn raises the signal again once it has stopped. Have SIGTERM unwind as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            Server(uvicorn.Config(app, loop="uvloop", log_level="warning")).run([listener])
        for db in connections:
            db.close()
    print(f"stopped; terminated: {state.pool.is_terminated()}")


if __name__ == "__main__":
    main()
