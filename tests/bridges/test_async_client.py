"""A real `httpx.AsyncClient`, used from plain code against a server on the loopback interface."""

import socket
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from support import GUARD, LOOPS, in_thread

from futuretask import LoopExecutor


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = GUARD

    def do_GET(self):
        self.send_response(200)
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        self.send_chunk(b"first\n")
        if self.path == "/in-step":
            assert self.server.go_on.wait(GUARD)
            self.send_chunk(b"second\n")
        elif self.path == "/stalled":
            with suppress(ConnectionError):
                self.connection.recv(1)
            self.server.hung_up.set()
        if self.path in ("/stalled", "/broken"):
            self.close_connection = True
        else:
            self.send_chunk(b"")

    def send_chunk(self, data):
        self.wfile.write(b"%x\r\n%s\r\n" % (len(data), data))

    def log_message(self, *args):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.go_on, server.hung_up = threading.Event(), threading.Event()
        stop = threading.Event()

        def serve():
            while not stop.is_set():
                server.handle_request()

        serving = in_thread(serve)
        yield server
        stop.set()
        socket.create_connection(server.server_address).close()
        serving.result(GUARD)


@pytest.fixture(params=[*LOOPS.values(), {"cancellation": "native"}], ids=[*LOOPS, "native"])
def executor(request):
    with LoopExecutor.in_thread(**request.param) as executor:
        yield executor


@pytest.fixture
def client(server, executor):
    client = httpx.AsyncClient(
        base_url=f"http://127.0.0.1:{server.server_port}",
        limits=httpx.Limits(max_connections=1),  # So a connection that leaks stops the next call.
        timeout=GUARD,
        trust_env=False,
        verify=False,  # There is no TLS here, and certificates are slow to load.
    )
    with executor.enter(client):
        yield client
    assert client.is_closed


def test_several_threads_share_the_client(executor, client):
    def get():
        return executor.submit(client.get, "/").result(GUARD).text

    assert [each.result(GUARD) for each in [in_thread(get) for _ in range(4)]] == ["first\n"] * 4


def test_a_response_is_read_as_it_arrives(server, executor, client):
    with executor.enter(client.stream("GET", "/in-step")) as response:
        lines = executor.iterate(response.aiter_lines())
        assert next(lines) == "first"
        server.go_on.set()
        assert list(lines) == ["second"]
    assert response.is_closed


def test_a_reader_that_stops_early_hangs_up_and_frees_the_connection(server, executor, client, log):
    with (
        executor.enter(client.stream("GET", "/stalled")) as response,
        executor.iterate(response.aiter_lines()) as lines,
    ):
        assert next(lines) == "first"
    assert server.hung_up.wait(GUARD)
    assert executor.submit(client.get, "/").result(GUARD).text == "first\n" and log() == []


def test_a_broken_response_raises_the_clients_own_error_after_its_lines(executor, client):
    lines = []
    with (
        pytest.raises(httpx.RemoteProtocolError),
        executor.enter(client.stream("GET", "/broken")) as response,
    ):
        lines.extend(executor.iterate(response.aiter_lines()))
    assert lines == ["first"]
