"""Starts examples/web_app.py, and drives it over HTTP on loopback."""

import json
import signal
import socket
import sqlite3
from contextlib import ExitStack, closing, contextmanager

import httpx
import pytest
from support import GUARD, ROOT, eventually, finish, in_thread, start_python

ENDLESS = 10**17
SMALL = ("--workers", 2, "--queue", 2)


@contextmanager
def serving(*options, timeout=GUARD, stop=signal.SIGTERM):
    # From Python 3.13 on, a connection that is never closed gives this warning.
    program = ["-W", "always::ResourceWarning", ROOT / "examples/web_app.py"]
    server = start_python(*program, "--port", 0, "--timeout", timeout, *options)
    try:
        address = server.stdout.readline().strip()
        assert address.startswith("http://127.0.0.1:")
        with httpx.Client(base_url=address, timeout=GUARD, trust_env=False) as client:
            yield client
            server.send_signal(stop)
            result = finish(server)
    finally:
        server.kill()
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout == "stopped; terminated: True\n"


def send(client, path, method="GET"):
    """Send a request, and return its socket. To close that is to hang up."""
    connection = socket.create_connection((client.base_url.host, client.base_url.port), GUARD)
    connection.sendall(f"{method} {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return connection


def status_of(connection):
    with connection.makefile("rb") as response:
        return int(response.readline().split()[1])


def wait_for_load(client, **counts):
    eventually(lambda: counts.items() <= client.get("/stats").json().items())


def test_notes_take_any_text():
    text = "'); DROP TABLE notes; -- é%"
    with serving() as client:
        assert client.post("/notes", params={"text": text}).status_code == 201
        client.post("/notes", params={"text": "other"})
        assert client.get("/notes", params={"text": "'"}).json() == {"notes": [text]}
        assert client.get("/notes").status_code == 400
        for bad in (2**63, "9" * 5000, -1, "x"):
            assert client.get(f"/count/{bad}").status_code == 400
            assert client.get(f"/jobs/{bad}").status_code == 400
        assert client.get("/count/1000").json() == {"count": 1000}


def test_a_timeout_stops_its_query():
    with serving(*SMALL, timeout=0.1) as client:
        for _ in range(3):  # More than there are workers.
            assert client.get(f"/count/{ENDLESS}").status_code == 504
        eventually(lambda: client.get("/stats").json()["active"] == 0)
        assert client.get(f"/jobs/{client.post('/jobs/5').json()['id']}").json() == {"count": 5}


def test_a_job_reports_progress_and_serves_several_requests():
    with serving() as client:
        job = client.post("/jobs/1000003").json()["id"]
        waiters = [in_thread(client.get, f"/jobs/{job}") for _ in range(3)]
        assert [waiter.get(GUARD).json() for waiter in waiters] == [{"count": 1000003}] * 3
        assert client.get("/jobs").json() == {str(job): 100}
        assert client.delete(f"/jobs/{job}").json() == {"cancelled": False}
        assert client.get("/jobs/99").status_code == 404


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_full_queue_gives_503_until_a_job_is_cancelled_and_shutdown_stops_the_rest(stop):
    with serving(*SMALL, stop=stop) as client:
        jobs = [client.post(f"/jobs/{ENDLESS}").json()["id"] for _ in range(4)]
        waiters = [in_thread(client.get, f"/jobs/{jobs[0]}") for _ in range(3)]
        eventually(lambda: len(client.get("/jobs").json()) == 2)
        assert client.get("/count/1").status_code == 503
        stats = {"workers": 2, "active": 2, "queued": 2, "completed": 0, "rejected": 1}
        assert client.get("/stats").json() == stats
        assert client.delete(f"/jobs/{jobs[0]}").json() == {"cancelled": True}
        assert [waiter.get(GUARD).status_code for waiter in waiters] == [410] * 3
        eventually(lambda: client.get("/stats").json()["queued"] == 1)
        assert client.post(f"/jobs/{ENDLESS}").status_code == 202


def test_clients_that_hang_up_stop_their_queries_and_free_their_places():
    with serving(*SMALL, timeout=10 * GUARD) as client:
        with send(client, f"/count/{ENDLESS}"), send(client, f"/count/{ENDLESS}"):
            wait_for_load(client, active=2)
            with send(client, f"/count/{ENDLESS}"), send(client, f"/count/{ENDLESS}"):
                wait_for_load(client, queued=2)
                assert client.get("/count/1").status_code == 503
            wait_for_load(client, active=2, queued=0)
        wait_for_load(client, active=0, completed=2)
        for _ in range(20):  # These may hang up before their queries start, or just as they do.
            send(client, f"/count/{ENDLESS}").close()
        eventually(lambda: client.get("/count/7").json() == {"count": 7})
        wait_for_load(client, active=0, queued=0)


def test_a_job_outlives_a_client_that_hangs_up_on_it():
    with serving() as client:
        job = client.post(f"/jobs/{ENDLESS}").json()["id"]
        with send(client, f"/jobs/{job}"):
            wait_for_load(client, active=1)
        assert client.delete(f"/jobs/{job}").json() == {"cancelled": True}


def test_the_defaults_serve_twenty_requests_at_once(tmp_path):
    database = tmp_path / "notes.db"
    with serving("--database", database) as client, ExitStack() as stack:
        with closing(sqlite3.connect(database)) as db:
            db.execute("BEGIN IMMEDIATE")  # No request can end until all are in.
            paths = [f"/notes?text={number}" for number in range(20)]
            requests = [stack.enter_context(send(client, path, "POST")) for path in paths]
            wait_for_load(client, active=4, queued=16, rejected=0)
        assert [status_of(request) for request in requests] == [201] * 20
        assert len(client.get("/notes?text=").json()["notes"]) == 20


def test_the_export_has_every_note_in_order(tmp_path):
    texts = [f'note "{number}"\né' for number in range(5050)]
    with serving("--database", tmp_path / "notes.db") as client:
        assert client.get("/export").text == ""
        with closing(sqlite3.connect(tmp_path / "notes.db")) as db, db:
            db.executemany("INSERT INTO notes VALUES (?)", zip(texts))
        exports = [in_thread(client.get, "/export") for _ in range(5)]  # More than its workers.
        for export in exports:
            rows = [json.loads(line) for line in export.get(GUARD).text.splitlines()]
            assert rows == [{"id": id, "text": text} for id, text in enumerate(texts, 1)]


def test_exports_that_stall_hold_up_no_query_and_free_their_workers_on_hanging_up(tmp_path):
    with serving(*SMALL, "--database", tmp_path / "notes.db") as client:
        with closing(sqlite3.connect(tmp_path / "notes.db")) as db, db:
            # Far more than the stream and the socket hold together.
            db.executemany("INSERT INTO notes VALUES (?)", [("x" * 500,)] * 40_000)
        for _ in range(2):  # The second pair needs the workers of the first.
            with send(client, "/export") as one, send(client, "/export") as other:
                for connection in (one, other):
                    with connection.makefile("rb") as response:
                        assert any(line.startswith(b'{"id": 1,') for line in response)
                assert client.post("/notes?text=meanwhile").status_code == 201
        assert client.get("/export").text.count("\n") == 40_002


@pytest.mark.parametrize("option", [("--workers", 0), ("--queue", -1), ("--database", ROOT)])
def test_a_bad_option_gets_a_clear_error(option):
    result = finish(start_python(ROOT / "examples/web_app.py", "--port", 0, *option))
    assert result.returncode == 2 and option[0] in result.stderr.splitlines()[-1]
