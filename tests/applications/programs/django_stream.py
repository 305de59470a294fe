"""Streams from Django under uvicorn, with the guide's recipe. Django's settings are global."""

import asyncio
import gc
import itertools
import sys
import threading
from pathlib import Path

from django.conf import settings
from django.core.asgi import get_asgi_application
from django.http import StreamingHttpResponse
from django.urls import path

from futuretask import ThreadPoolExecutor, sleep

sys.path.append(str(Path(__file__).parents[2]))

from support import GUARD, wait_all_threads_blocked
from support_web import from_the_guide, read_until, send, serving

AsyncOnly = from_the_guide("AsyncOnly").AsyncOnly
pool = ThreadPoolExecutor(1, daemon=True)
closed = threading.Semaphore(0)
streams = []  # Kept, as a reference cycle would keep them, so that only `close` can end one.


def rows(kind):
    try:
        yield "first row\n"
        if kind in ("slow", "throttled"):
            sleep(10 * GUARD)
        elif kind == "endless":
            yield from itertools.repeat("x" * 10_000)
        yield "last row\n"
    finally:
        closed.release()


async def throttle(chunks):
    """With such middleware, Django's cancel misses the read, which would close the stream."""
    async for chunk in chunks:
        yield chunk
        await asyncio.sleep(10 * GUARD)


async def view(request, kind):
    streams.append(pool.iterate(rows(kind)))
    response = StreamingHttpResponse(AsyncOnly(streams[-1]))
    if kind == "throttled":
        response.streaming_content = throttle(response.streaming_content)
    return response


urlpatterns = [path("<kind>", view)]
settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="for a test")
gc.disable()

with serving(get_asgi_application(), lifespan="off") as client:
    for kind in ("slow", "endless", "throttled"):
        with send(client, f"/{kind}") as connection:
            read_until(connection, "first row")  # A response that is buffered never gets here.
            wait_all_threads_blocked()  # Django now waits for a row, or for room in the socket.
        print(kind, "closed:", closed.acquire(timeout=GUARD))
    print(client.get("/short").text, end="")
