"""Prints what Django's views answer under ASGI, as JSON. Django's settings are global.

Arguments: the module of the pool, and its options as JSON.
"""

import asyncio
import faulthandler
import json
import sys
from importlib import import_module

import httpx
from asgiref.sync import async_to_sync, sync_to_async
from django.conf import settings
from django.core.asgi import get_asgi_application
from django.http import HttpResponse
from django.urls import path

faulthandler.dump_traceback_later(60, exit=True)
pool = import_module(sys.argv[1]).ThreadPoolExecutor(2, **json.loads(sys.argv[2]))


async def query():
    """Django's async ORM methods are made like this."""
    return await sync_to_async(str)("rows")


def loop_in_a_task(request):
    # With the view's context, the query would queue for the view's thread, which is waiting here.
    return HttpResponse(pool.submit(asyncio.run, query()).result())


def async_to_sync_in_a_task(request):
    return HttpResponse(pool.submit(async_to_sync(query)).result())


def loops_in_a_map(request):
    return HttpResponse(set(pool.map(lambda _: asyncio.run(query()), range(4))))


async def async_view(request):
    loop = asyncio.get_running_loop()
    return HttpResponse(await loop.run_in_executor(pool, asyncio.run, query()))


views = [loop_in_a_task, async_to_sync_in_a_task, loops_in_a_map, async_view]
urlpatterns = [path(view.__name__, view) for view in views]


async def main():
    transport = httpx.ASGITransport(get_asgi_application())
    async with httpx.AsyncClient(transport=transport, base_url="http://testserver") as client:
        return [(await client.get(f"/{view.__name__}")).text for view in views]


settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["testserver"], SECRET_KEY="for a test")
with pool:
    print(json.dumps(asyncio.run(main())))
