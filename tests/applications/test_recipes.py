"""Runs the recipes of docs/web-apps.md, as they stand on that page."""

import asyncio
import gc
import random
import threading
from contextlib import aclosing
from pathlib import Path
from queue import Queue
from typing import Annotated

import pytest
from fastapi import Depends, FastAPI
from fastapi.responses import StreamingResponse
from support import GUARD, Gate, eventually, eventually_async, finish, start_python
from support_web import from_the_guide, read_until, send, serving

PING = ": ping\n\n"

with_heartbeat = from_the_guide("with_heartbeat").with_heartbeat
next_job = from_the_guide("next_job").next_job


def test_a_background_consumer_works_and_lets_the_server_stop(caplog):
    recipe, done = from_the_guide("consume"), Queue()
    recipe.print = done.put
    with serving(FastAPI(lifespan=recipe.lifespan_with_consumer)):
        recipe.jobs.put("job")
        assert done.get(timeout=GUARD) == "job"
    assert [record.message for record in caplog.records if record.levelname == "ERROR"] == []


@pytest.mark.asyncio
@pytest.mark.parametrize("pinned", [True, False])
async def test_heartbeats_fill_a_pause_and_no_event_is_lost(pool, pinned):
    pause, received = Gate("last"), []

    def events():
        yield "first"
        yield ""
        yield pause()

    async for event in with_heartbeat(pool.iterate(events(), pinned=pinned), 0.001):
        received.append(event)
        if received[-4:] == ["", PING, PING, PING]:
            pause.open()
    assert [event for event in received if event != PING] == ["first", "", "last"]


@pytest.mark.asyncio
async def test_a_failure_gets_through_the_heartbeat(pool):
    with pytest.raises(ZeroDivisionError):
        async for _ in with_heartbeat(pool.iterate(str(1 / n) for n in (1, 0)), 0.001):
            pass


@pytest.mark.parametrize("middleware", [False, True])
@pytest.mark.parametrize("seconds", [0, 0.01])  # It leaves during a send, or during the wait.
def test_a_client_that_leaves_between_heartbeats_stops_the_source(
    pool, middleware, seconds, no_collector, caplog
):
    app, pause, closed = FastAPI(), Gate(), threading.Event()
    if middleware:
        app.middleware("http")(lambda request, call_next: call_next(request))

    def events():
        try:
            yield pause()
        finally:
            closed.set()

    async def open_events():
        async with aclosing(with_heartbeat(pool.iterate(events()), seconds)) as chunks:
            yield chunks

    @app.get("/")
    async def watch(chunks: Annotated[object, Depends(open_events)]):
        return StreamingResponse(chunks)

    with serving(app) as client:
        with send(client, "/") as connection:
            read_until(connection, PING)
            assert pause.started.wait(GUARD)
        eventually(lambda: pool.stats().active == 0)
        assert closed.is_set()
    gc.collect()  # A read that was left behind would be reported now.
    assert [record.message for record in caplog.records if record.levelname == "ERROR"] == []


def test_django_streams_and_closes_the_source_when_its_client_leaves():
    result = finish(start_python(Path(__file__).parent / "programs" / "django_stream.py"))
    assert (result.returncode, result.stderr) == (0, "")
    closed = [f"{kind} closed: True" for kind in ("slow", "endless", "throttled")]
    assert result.stdout.splitlines() == [*closed, "first row", "last row"]


@pytest.mark.asyncio
async def test_a_job_is_put_back_unless_its_block_succeeds(pool):
    jobs = Queue()
    jobs.put("job")
    with pytest.raises(ConnectionError):
        async with next_job(pool, jobs):
            raise ConnectionError
    async with asyncio.timeout(GUARD), next_job(pool, jobs) as job:
        assert job == "job"
    assert jobs.empty()


async def consume(pool, jobs, done):
    while True:
        async with next_job(pool, jobs) as job:
            await asyncio.sleep(0)
            done.append(job)


@pytest.mark.asyncio
async def test_a_consumer_that_is_cancelled_while_it_waits_frees_its_worker(pool):
    consumer = asyncio.create_task(consume(pool, Queue(), []))
    await eventually_async(lambda: pool.stats().active == 1)
    consumer.cancel()
    await asyncio.wait([consumer])
    assert consumer.cancelled() and pool.stats().active == 0


@pytest.mark.asyncio
async def test_a_job_that_was_taken_just_before_a_cancel_is_put_back(pool):
    loop = asyncio.get_running_loop()

    class Jobs(Queue):
        def get(self):
            job = super().get()
            loop.call_soon_threadsafe(consumer.cancel)
            return job

    jobs, done = Jobs(), []
    jobs.put("job")
    consumer = asyncio.create_task(consume(pool, jobs, done))
    await asyncio.wait([consumer])
    assert (done, list(jobs.queue)) == ([], ["job"])


@pytest.mark.asyncio
async def test_consumers_that_are_cancelled_at_any_moment_do_each_job_once(pool):
    chance, jobs, done = random.Random(0), Queue(), []
    for job in range(200):
        jobs.put(job)
        consumer = asyncio.create_task(consume(pool, jobs, done))
        for _ in range(chance.randrange(20)):
            await asyncio.sleep(0)
        consumer.cancel()
        await asyncio.wait([consumer])
    assert sorted([*done, *jobs.queue]) == list(range(200))
