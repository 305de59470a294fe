"""Streams from Django under uvicorn, with the guide's recipe. Django's settings are global."""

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

from support import GUARD
from support_web import from_the_guide, read_until, send, serving

AsyncOnly = from_the_guide("AsyncOnly").AsyncOnly
pool = ThreadPoolExecutor(1, daemon=True)
closed = threading.Semaphore(0)


def rows(kind):
    try:
        yield "first row\n"
        if kind == "slow":
            sleep(10 * GUARD)
        elif kind == "endless":
            yield from itertools.repeat("x" * 10_000)
        yield "last row\n"
    finally:
        closed.release()


async def view(request, kind):
    return StreamingHttpResponse(AsyncOnly(pool.iterate(rows(kind))))


urlpatterns = [path("<kind>", view)]
settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="for a test")
gc.disable()

with serving(get_asgi_application(), lifespan="off") as client:
    for kind in ("slow", "endless"):
        with send(client, f"/{kind}") as connection:
            read_until(connection, "first row")  # A response that is buffered never gets here.
        print(kind, "closed:", closed.acquire(timeout=GUARD))
    print(client.get("/short").text, end="")
