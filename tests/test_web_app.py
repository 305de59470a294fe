"""Starts examples/web_app.py, and drives it over HTTP on loopback."""

import signal
from contextlib import contextmanager

import httpx
import pytest
from support import GUARD, ROOT, eventually, finish, in_thread, start_python

ENDLESS = 10**17


@contextmanager
def serving(timeout=GUARD, stop=signal.SIGTERM):
    server = start_python(ROOT / "examples/web_app.py", "--port", 0, "--timeout", timeout)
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
    with serving(timeout=0.1) as client:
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
    with serving(stop=stop) as client:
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
