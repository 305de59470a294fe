"""A cancel never makes an HTTP client give a wrong or partial answer, or lose a connection slot."""

import asyncio
import http.client
import ssl
import threading
import urllib.request
from contextlib import closing

import httpcore
import httpx
import pytest
import requests
from support import GUARD, in_thread
from support_http import BODY, FRAMINGS

from futuretask import interruptible

each_framing = pytest.mark.parametrize("framing", FRAMINGS)


@pytest.fixture
def trust(ca_file):
    return ssl.create_default_context(cafile=ca_file)


@pytest.fixture
def session(loopback_only, ca_file):
    with requests.Session() as session:
        session.verify = ca_file
        adapter = requests.adapters.HTTPAdapter(pool_maxsize=2, pool_block=True)
        session.mount("http://", adapter)
        session.mount("https://", adapter)
        yield session


@pytest.fixture
def httpx_client(loopback_only, trust, monkeypatch):
    # httpcore has a race of its own, with no cancel in it. One thread sees an idle connection, and
    # then takes the answer to another thread's request for a hang-up, and closes the socket.
    kind, has_expired = httpcore.HTTP11Connection, httpcore.HTTP11Connection.has_expired
    monkeypatch.setattr(kind, "has_expired", lambda self: has_expired(self) and self.is_idle())
    with httpx.Client(verify=trust, limits=httpx.Limits(max_connections=2), timeout=None) as client:
        yield client


@pytest.fixture(params=["session", "httpx_client"], ids=["requests", "httpx"])
def client(request):
    """A client with two connections, for which further requests wait."""
    return request.getfixturevalue(request.param)


def assert_has_both_connections(client, site):
    calls = [in_thread(client.get, f"{site.url}/meet") for _ in range(2)]
    assert [call.result(GUARD).text for call in calls] == ["met", "met"]


@pytest.mark.asyncio
async def test_a_timeout_ends_the_request_and_the_client_serves_the_next(
    client, plain_site, pool, quiet
):
    left = threading.Event()

    def get(path):
        try:
            return client.get(plain_site.url + path).text
        finally:
            left.set()

    call = asyncio.ensure_future(pool.run(interruptible(get), "/stall"))
    assert await asyncio.to_thread(plain_site.stalled.wait, GUARD)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(call, 0.001)
    assert await asyncio.to_thread(left.wait, GUARD)
    assert await asyncio.to_thread(get, "/echo/next") == "next"


def test_no_request_gets_the_answer_to_another(client, site, cancel_at_random):
    over = threading.Event()

    def ask(word):
        assert client.get(f"{site.url}/echo/{word}").text == str(word)

    def keep_asking():
        while not over.is_set():
            ask("bystander")

    bystander = in_thread(keep_asking)
    try:
        for number, _ in cancel_at_random(interruptible(ask)):
            ask(f"after-{number}")
    finally:
        over.set()
    bystander.result(GUARD)
    assert_has_both_connections(client, site)


def test_requests_that_are_cut_give_their_connections_back(client, site, stop, asleep):
    for path in ["/stall", "/half/length", "/half/chunked", "/half/close"]:
        site.stalled.clear()
        get = interruptible(lambda path=path: client.get(site.url + path))
        stop(get, when=asleep(site.stalled))
    assert_has_both_connections(client, site)


def test_a_request_that_waits_for_a_connection_is_stopped_and_takes_none(
    httpx_client, plain_site, stop, asleep
):
    client = httpx_client
    holders = []
    for _ in range(2):
        plain_site.stalled.clear()
        holders.append(in_thread(client.get, f"{plain_site.url}/half/length"))
        assert plain_site.stalled.wait(GUARD)
    get = interruptible(lambda: client.get(f"{plain_site.url}/echo/third"))
    stop(get, when=asleep(plain_site.stalled))
    plain_site.resume.set()
    assert [holder.result(GUARD).content for holder in holders] == [BODY, BODY]
    assert_has_both_connections(client, plain_site)


@each_framing
def test_a_download_is_whole_or_raises(client, site, framing, cancel_at_random):
    @interruptible
    def download(_):
        assert client.get(f"{site.url}/body/{framing}").content == BODY

    for _ in cancel_at_random(download, times=10):
        pass
    download("once more")


@each_framing
def test_a_download_by_urllib_is_whole_or_raises(site, framing, trust, cancel_at_random):
    @interruptible
    def download(_):
        with urllib.request.urlopen(f"{site.url}/body/{framing}", context=trust) as response:
            assert response.read() == BODY

    for _ in cancel_at_random(download, times=10):
        pass


@each_framing
@pytest.mark.parametrize("size", [None, len(BODY)], ids=["all", "sized"])
def test_reading_on_after_the_cut_raises(site, framing, size, trust, stop, asleep):
    with closing(urllib.request.urlopen(f"{site.url}/half/{framing}", context=trust)) as response:
        stop(interruptible(response.read), when=asleep(site.stalled))
        site.resume.set()
        with pytest.raises((OSError, http.client.IncompleteRead)):
            response.read(size)


@each_framing
def test_reading_on_after_the_cut_raises_in_httpx(site, framing, httpx_client, stop, asleep):
    with httpx_client.stream("GET", f"{site.url}/half/{framing}") as response:
        stop(interruptible(response.read), when=asleep(site.stalled))
        site.resume.set()
        with pytest.raises(httpx.StreamError):
            response.read()
