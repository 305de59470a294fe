"""Serves an ASGI app with a real uvicorn on loopback, and plays a client that can hang up."""

import re
import socket
from contextlib import contextmanager
from types import ModuleType

import httpx
import uvicorn
from support import GUARD, ROOT, eventually, in_thread


@contextmanager
def serving(app, **options):
    """Run the server on a thread, so that a test can look into the app. Gives a client."""
    config = uvicorn.Config(
        app, port=0, log_config=None, timeout_graceful_shutdown=GUARD, **options
    )
    server = uvicorn.Server(config)
    running = in_thread(server.run)
    try:
        eventually(lambda: server.started or running.done())
        assert server.started, "the app did not start"
        with client_of(server.servers[0].sockets[0].getsockname()[1]) as client:
            yield client
    finally:
        server.should_exit = True
        running.result(2 * GUARD)


def client_of(port):
    return httpx.Client(
        base_url=f"http://127.0.0.1:{port}",
        headers={"Connection": "close"},  # uvicorn drops a connection after an error anyway.
        timeout=GUARD,
        trust_env=False,
        verify=False,  # There is no TLS here, and loading the certificates is slow.
    )


def send(client, path, method="GET"):
    """Send a request, and return its socket. To close that is to hang up."""
    connection = socket.create_connection((client.base_url.host, client.base_url.port), GUARD)
    connection.sendall(f"{method} {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return connection


def status_of(connection):
    with connection.makefile("rb") as response:
        return int(response.readline().split()[1])


def read_until(connection, text):
    received = b""
    while text.encode() not in received:
        more = connection.recv(4096)
        assert more, f"the response ended after {received!r}"
        received += more


def from_the_guide(name):
    """Run the code block of docs/web-apps.md that defines `name`, and return it as a module."""
    page = (ROOT / "docs/web-apps.md").read_text("utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)
    (code,) = [block for block in blocks if re.search(rf"(def|class) {name}\b", block)]
    module = ModuleType(name)
    exec(code, vars(module))
    return module
