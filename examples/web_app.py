"""A FastAPI service over a blocking database driver, to copy. Needs the `examples` extra.

    python examples/web_app.py                              with SQLite, in ./notes.db
    DATABASE=postgresql:///notes python examples/web_app.py

    POST /notes/{id}?text=...    store a note
    GET  /notes/{id}             read it
    GET  /count/{n}              count to n in SQL, which is slow for a large n
    GET  /export                 stream every note, as lines of JSON

A timeout, a client that hangs up and the end of the grace period each stop the query itself.
"""

import asyncio
import json
import os
from contextlib import asynccontextmanager, contextmanager
from typing import Annotated

import uvicorn
from fastapi import Depends, FastAPI, HTTPException, Path, Query, Request
from fastapi.responses import JSONResponse, StreamingResponse
from psycopg_pool import PoolTimeout
from web_app_database import connection_pool

from futuretask import CancellationError, QueueFullError, Stream, ThreadPoolExecutor, interruptible

DATABASE = os.environ.get("DATABASE", "notes.db")
PORT = int(os.environ.get("PORT", 8000))
TIMEOUT = float(os.environ.get("TIMEOUT", 5))  # Seconds for a request, with its time in the queue.
GRACE = int(os.environ.get("GRACE", 10))  # Seconds that open requests get after SIGTERM.
WORKERS = 8  # Queries that run at once.
QUEUE = 32  # Queries that may wait for a worker.
EXPORTS = 4  # Exports that may be open at once.

Number = Annotated[int, Path(ge=0, lt=2**63)]
Text = Annotated[str, Query(pattern=r"^[^\x00]*$")]  # PostgreSQL cannot store a NUL.


@asynccontextmanager
async def lifespan(app):
    # A pool cannot be reopened, so each start of the app makes its own. Exports get a second one,
    # so that slow clients and slow queries cannot hold each other up.
    with connection_pool(DATABASE, WORKERS + EXPORTS) as app.state.database:
        async with (
            ThreadPoolExecutor(WORKERS, "query", queue_capacity=QUEUE) as app.state.pool,
            ThreadPoolExecutor(EXPORTS, "export") as app.state.export_pool,
        ):
            app.state.exports = asyncio.Semaphore(EXPORTS)
            await app.state.pool.run(transact, create_table)
            yield


app = FastAPI(lifespan=lifespan)


# These block, and run on workers.


@contextmanager
def transaction():
    """Lend a connection whose query is cancelled if the task is interrupted."""
    # The inner block ends first, so that no cancel can hit the rollback or the next borrower.
    with app.state.database.connection() as db, interruptible(by=db.cancel_safe):
        yield db


def transact(work, *args):
    with transaction() as db:
        return work(db, *args)


def create_table(db):
    db.execute("CREATE TABLE IF NOT EXISTS notes (id BIGINT PRIMARY KEY, text TEXT NOT NULL)")


def insert_note(db, id, text):
    sql = "INSERT INTO notes VALUES (%s, %s) ON CONFLICT DO NOTHING"
    if db.execute(sql, [id, text]).rowcount == 0:
        raise HTTPException(409, f"note {id} exists already")
    return {"id": id, "text": text}


def select_note(db, id):
    if (row := db.execute("SELECT text FROM notes WHERE id = %s", [id]).fetchone()) is None:
        raise HTTPException(404, f"there is no note {id}")
    return {"id": id, "text": row[0]}


def count_to(db, n):
    sql = """WITH RECURSIVE c(i) AS (SELECT CAST(0 AS BIGINT) UNION ALL
             SELECT i + 1 FROM c WHERE i < %s) SELECT max(i) FROM c"""
    return {"count": db.execute(sql, [n]).fetchone()[0]}


def all_notes():
    with transaction() as db, db.cursor("export") as cursor:  # A name keeps the rows on the server.
        yield ""  # This tells `open_export` that there is a connection.
        cursor.execute("SELECT id, text FROM notes ORDER BY id")
        while rows := cursor.fetchmany(100):
            yield "".join(json.dumps({"id": id, "text": text}) + "\n" for id, text in rows)
    # The 200 has long been sent, and HTTP middleware ends even a failed response in good order.
    yield '{"complete": true}\n'


# These run on the event loop.


async def query(request, work, *args):
    """Run `work(db, *args)` in a transaction, for as long as the client waits for it."""
    task = app.state.pool.submit(transact, work, *args)  # `run` would wait if the queue is full.
    watcher = asyncio.create_task(cancel_on_hang_up(request, task))
    try:
        async with asyncio.timeout(TIMEOUT):
            return await task  # This raises the worker's exception as itself.
    finally:
        task.cancel(True)  # However the wait has ended, nobody needs the query now.
        watcher.cancel()


async def cancel_on_hang_up(request, task):
    """FastAPI lets a handler run on when its client has left. This discards any unread body."""
    while (await request.receive())["type"] != "http.disconnect":
        pass
    task.cancel(True)


async def open_export():
    """FastAPI leaves this block when the response has ended, and that closes the cursor."""
    if app.state.exports.locked():
        raise HTTPException(503, "too many exports; try again later")
    async with app.state.exports, app.state.export_pool.iterate(all_notes()) as chunks:
        await anext(chunks)  # Up to here, a failure can still set the status.
        yield chunks


@app.post("/notes/{id}", status_code=201)
async def add_note(request: Request, id: Number, text: Text):
    return await query(request, insert_note, id, text)


@app.get("/notes/{id}")
async def get_note(request: Request, id: Number):
    return await query(request, select_note, id)


@app.get("/count/{n}")
async def count(request: Request, n: Number):
    return await query(request, count_to, n)


@app.get("/export")
async def export(chunks: Annotated[Stream[str], Depends(open_export)]):
    return StreamingResponse(chunks, media_type="application/x-ndjson")


def answer(kind, status, detail):
    @app.exception_handler(kind)
    async def handler(request, error):
        return JSONResponse({"detail": detail}, status)


# A pool that is shut down raises a plain RejectedExecutionError, which is a bug and stays a 500.
answer(QueueFullError, 503, "too busy; try again later")
answer(PoolTimeout, 503, "the database is unavailable")
answer(TimeoutError, 504, "the query took too long")
answer(CancellationError, 499, "the client has left")  # Only the logs ever see this one.

if __name__ == "__main__":
    # After the grace period uvicorn cancels the handlers, and each then cancels its task.
    uvicorn.run(app, port=PORT, timeout_graceful_shutdown=GRACE)
