"""Drives examples/web_app.py over HTTP, under a real uvicorn, on SQLite and on PostgreSQL."""

import json
import logging
import os
import re
import signal
import sqlite3
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib.util import module_from_spec, spec_from_file_location

import httpx
import psycopg
import pytest
import servers
from support import GUARD, ROOT, eventually, finish, in_thread, needs_posix_signals, start_python
from support_web import client_of, from_the_guide, read_until, send, serving, status_of

EXAMPLE = ROOT / "examples/web_app.py"
ENDLESS = f"/count/{10**18}"
COMPLETE = {"complete": True}

only_postgresql = pytest.mark.parametrize("database", ["postgresql"], indirect=True)
with_and_without_middleware = pytest.mark.parametrize("middleware", ["bare", "middleware"])


class Database:
    """The test's own view of the app's database."""

    def ask(self, sql):
        with closing(self.connect()) as connection:
            cursor = connection.execute(sql)
            return [row[0] for row in cursor] if cursor.description else None

    def fill(self, rows, text):
        ids = f"WITH RECURSIVE c(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM c WHERE i < {rows})"
        self.ask(f"{ids} INSERT INTO notes SELECT i, '{text}' FROM c")

    def replace_notes(self, select):
        """Make the export read from a query, such as one that is too long to store."""
        self.ask("DROP TABLE notes")
        self.ask(f"CREATE VIEW notes (id, text) AS {select}")

    def make_notes_huge(self):
        """Far more than a stream and a socket hold together, at no cost until it is read."""
        self.ask("CREATE TABLE ids (id BIGINT PRIMARY KEY)")
        self.fill(20_000, "")
        self.ask("INSERT INTO ids SELECT id FROM notes")
        self.replace_notes(f"SELECT id, '{'x' * 2000}' FROM ids")

    @contextmanager
    def locked(self):
        with closing(self.connect()) as connection:
            connection.execute(self.lock)
            yield


class SQLite(Database):
    lock = "BEGIN IMMEDIATE"

    def __init__(self, path):
        self.address = str(path)

    def connect(self):
        return sqlite3.connect(self.address, timeout=GUARD, isolation_level=None)

    def is_idle(self):
        self.ask("SELECT count(*) FROM sqlite_master")
        # That connection has removed the write-ahead log, unless another one is open.
        return not os.path.exists(self.address + "-wal")


class PostgreSQL(Database):
    lock = "BEGIN; LOCK TABLE notes"
    others = "FROM pg_stat_activity WHERE datname = 'postgres' AND pid <> pg_backend_pid()"

    def __init__(self, server):
        self.address = server.url
        self.ask("DROP SCHEMA public CASCADE; CREATE SCHEMA public")

    def connect(self):
        return psycopg.connect(self.address, autocommit=True)

    def is_idle(self):
        return self.ask(f"SELECT pid {self.others} AND state <> 'idle'") == []

    def runs(self, text):
        queries = self.ask(f"SELECT query {self.others} AND state = 'active'")
        return any(text in query for query in queries)


@pytest.fixture(scope="module")
def postgresql():
    with servers.PostgreSQL() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    if request.param == "sqlite":
        return SQLite(tmp_path / "notes.db")
    return PostgreSQL(request.getfixturevalue("postgresql"))


@pytest.fixture
def middleware():
    return "bare"


@pytest.fixture
def errors(caplog):
    """Returns the errors logged so far. A test fails on any that it has not asked for."""

    def take():
        records = [r for r in caplog.get_records("call") if r not in taken]
        taken.extend(records)
        return [
            r.exc_info[1] if r.exc_info else r.getMessage()
            for r in records
            if r.levelno >= (logging.WARNING if r.name == "futuretask" else logging.ERROR)
        ]

    taken = []
    yield take
    assert take() == []


@pytest.fixture
def example(database, middleware, errors, monkeypatch):
    """A fresh copy of the example, small enough to overload, and with no timeout to speak of."""
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    module = module_from_spec(spec_from_file_location("web_app", EXAMPLE))
    module.__spec__.loader.exec_module(module)
    module.DATABASE, module.TIMEOUT = database.address, 10 * GUARD
    module.WORKERS = module.QUEUE = module.EXPORTS = 2
    if middleware == "middleware":
        module.app.middleware("http")(lambda request, call_next: call_next(request))
    return module


@pytest.fixture
def client(example):
    with serving(example.app) as client:
        yield client


def wait_for_load(example, active, queued=0):
    def load():
        stats = example.app.state.pool.stats()
        return stats.active, stats.queued

    eventually(lambda: load() == (active, queued))


def open_exports(example):
    return example.app.state.export_pool.stats().active


def wait_until_free(example, database):
    wait_for_load(example, active=0)
    eventually(lambda: open_exports(example) == 0)
    eventually(database.is_idle)


def exported(client):
    return [json.loads(line) for line in client.get("/export").text.splitlines()]


# Queries


def test_a_note_is_stored_and_read(client):
    note = {"id": 2**63 - 1, "text": "'); DROP TABLE notes; -- é %s ?"}
    response = client.post(f"/notes/{note['id']}", params={"text": note["text"]})
    assert (response.status_code, response.json()) == (201, note)
    assert client.get(f"/notes/{note['id']}").json() == note
    assert client.get("/count/1000").json() == {"count": 1000}
    for bad in ("/notes/1", "/notes/1?text=%00", f"/notes/{2**63}?text=a", "/notes/-1?text=a"):
        assert client.post(bad).status_code == 422


@with_and_without_middleware
def test_an_http_exception_from_a_worker_arrives_as_itself(client):
    missing = client.get("/notes/1")
    assert (missing.status_code, missing.json()) == (404, {"detail": "there is no note 1"})
    assert [client.post("/notes/1?text=a").status_code for _ in range(2)] == [201, 409]


def test_a_timeout_ends_the_query(example, client, database):
    example.TIMEOUT = 0.1
    for _ in range(3):  # More than there are workers.
        assert client.get(ENDLESS).status_code == 504
    wait_until_free(example, database)
    example.TIMEOUT = GUARD
    assert client.get("/count/5").json() == {"count": 5}


@only_postgresql
def test_a_write_that_is_stopped_is_rolled_back_and_keeps_its_connection(example, client, database):
    with database.locked():
        with send(client, "/notes/1?text=late", "POST"):
            eventually(lambda: database.runs("INSERT"))
            (backend,) = database.ask(f"SELECT pid {database.others} AND query LIKE 'INSERT%'")
        eventually(lambda: not database.runs("INSERT"))
    wait_until_free(example, database)
    assert backend in database.ask(f"SELECT pid {database.others}")
    assert client.get("/notes/1").status_code == 404


@with_and_without_middleware
def test_overload_is_503_until_clients_hang_up_which_ends_their_queries(example, client, database):
    with send(client, ENDLESS), send(client, ENDLESS):
        wait_for_load(example, active=2)
        with send(client, ENDLESS), send(client, ENDLESS):
            wait_for_load(example, active=2, queued=2)
            response = client.get("/count/1")
            assert response.status_code == 503 and "too busy" in response.text
        wait_for_load(example, active=2, queued=0)
    wait_until_free(example, database)
    for _ in range(10):  # These hang up before their queries start, or just as they do.
        send(client, ENDLESS).close()
    eventually(lambda: client.get("/count/7").json() == {"count": 7})
    wait_until_free(example, database)


@pytest.mark.parametrize("path", ["/count/1", "/export"])
def test_a_pool_that_is_shut_down_is_not_taken_for_overload(example, client, errors, path):
    example.app.state.pool.shutdown()
    example.app.state.export_pool.shutdown()
    assert client.get(path).status_code == 500
    logged = []
    eventually(lambda: logged.extend(errors()) or logged)  # uvicorn answers first.
    assert "after shutdown" in str(*logged)


def test_the_app_starts_twice(example):
    for status in (201, 409):
        with serving(example.app) as client:
            assert client.post("/notes/1?text=a").status_code == status
            assert exported(client) == [{"id": 1, "text": "a"}, COMPLETE]
        assert example.app.state.pool.is_terminated()


@only_postgresql
def test_the_first_request_after_a_database_restart_succeeds(example, database, postgresql):
    example.WORKERS = 6
    with serving(example.app) as client:
        with ExitStack() as stack:  # Fill the pool with connections, which will all be dead.
            for _ in range(6):
                stack.enter_context(example.app.state.database.connection(GUARD))
        postgresql.stop()
        postgresql.start()
        assert client.post("/notes/1?text=a").status_code == 201


@only_postgresql
def test_an_outage_is_503_and_then_the_app_recovers(example, client, postgresql):
    example.app.state.database.timeout = 0.1
    postgresql.stop()
    try:
        for path in ("/count/1", "/count/2", "/export"):  # More than there are workers.
            response = client.get(path)
            assert response.status_code == 503 and "unavailable" in response.text
    finally:
        postgresql.start()
    eventually(lambda: client.get("/count/1").status_code == 200)


# Exports


def test_exports_have_every_note_in_order(client, database):
    assert exported(client) == [COMPLETE]
    database.fill(5050, '"é"\n')
    notes = [{"id": id, "text": '"é"\n'} for id in range(1, 5051)]
    assert exported(client) == [*notes, COMPLETE]


def test_busy_workers_delay_neither_an_export_nor_its_end(example, client, database):
    database.make_notes_huge()
    with send(client, ENDLESS), send(client, ENDLESS):
        wait_for_load(example, active=2)
        with send(client, "/export") as export:
            read_until(export, '{"id": 1,')
        eventually(lambda: open_exports(example) == 0)


@with_and_without_middleware
def test_stalled_exports_hold_up_no_query_and_end_when_their_clients_leave(
    example, client, database, no_collector
):
    database.make_notes_huge()
    for _ in range(2):  # The second pair needs the places of the first.
        with send(client, "/export") as one, send(client, "/export") as other:
            read_until(one, '{"id": 1,')
            read_until(other, '{"id": 1,')
            assert not database.is_idle()
            assert client.get("/export").status_code == 503
            assert client.get("/count/3").json() == {"count": 3}
        wait_until_free(example, database)
        eventually(lambda: example.app.state.exports._value == example.EXPORTS)


@with_and_without_middleware
def test_a_client_that_leaves_ends_the_query_of_its_export(example, client, database, no_collector):
    database.replace_notes(
        "WITH RECURSIVE c(i) AS (SELECT 0 UNION ALL SELECT i FROM c) SELECT max(i), 'a' FROM c"
    )
    with send(client, "/export") as export:
        assert status_of(export) == 200
        eventually(lambda: not database.is_idle())
    wait_until_free(example, database)


@only_postgresql
@with_and_without_middleware
def test_an_export_that_fails_does_not_look_complete(client, database, errors):
    database.make_notes_huge()
    last = ""
    with client.stream("GET", "/export") as response, suppress(httpx.TransportError):
        for number, last in enumerate(response.iter_lines()):  # noqa: B007
            if number == 0:
                database.ask(f"SELECT pg_terminate_backend(pid) {database.others}")
    assert "id" in json.loads(last)
    logged = []
    eventually(lambda: logged.extend(errors()) or logged)
    assert [isinstance(error, psycopg.OperationalError) for error in logged] == [True]


# The program


@contextmanager
def program(folder, **settings):
    environment = os.environ | {"PORT": "0", "TIMEOUT": str(10 * GUARD)} | settings
    if "DATABASE" not in settings:
        environment.pop("DATABASE", None)
    with start_python(EXAMPLE, cwd=folder, env=environment) as process:
        try:
            port = wait_for_log(process, r"running on http://127.0.0.1:(\d+)")[1]
            with client_of(port) as client:
                yield process, client
        finally:
            process.kill()


def wait_for_log(process, pattern):
    lines = []
    for line in process.stderr:
        if match := re.search(pattern, line):
            return match
        lines.append(line)
    pytest.fail("".join(lines))


def test_the_program_runs_with_no_set_up(tmp_path):
    with program(tmp_path) as (_, client):
        assert client.post("/notes/1?text=a").status_code == 201
    assert SQLite(tmp_path / "notes.db").ask("SELECT text FROM notes") == ["a"]


@needs_posix_signals
@only_postgresql
def test_sigterm_lets_an_open_request_finish(database, tmp_path):
    with program(tmp_path, DATABASE=database.address, GRACE=str(GUARD)) as (process, client):
        with database.locked():
            request = in_thread(client.post, "/notes/1?text=a")
            eventually(lambda: database.runs("INSERT"))
            process.send_signal(signal.SIGTERM)
            wait_for_log(process, "Waiting for connections to close")
        assert request.get(GUARD).status_code == 201
        wait_for_log(process, "Application shutdown complete")


@needs_posix_signals
def test_sigterm_stops_what_outlasts_the_grace_period(database, tmp_path):
    with program(tmp_path, DATABASE=database.address, GRACE="0") as (process, client):
        database.make_notes_huge()
        with send(client, ENDLESS) as query, send(client, "/export") as export:
            read_until(export, '{"id": 1,')
            assert client.get("/count/1").status_code == 200  # So the endless one has begun.
            process.send_signal(signal.SIGTERM)
            log = finish(process).stderr
            assert status_of(query) == 500
    assert "Cancel 2 running task(s)" in log and "Application shutdown complete" in log
    eventually(database.is_idle)  # PostgreSQL would count on for a client that had merely died.


# The short form in the guide


@only_postgresql
def test_the_service_in_the_guide(database, monkeypatch, errors):
    monkeypatch.setenv("DATABASE", database.address)
    guide = from_the_guide("lifespan")
    database.ask("CREATE TABLE notes AS SELECT 1 AS id, 'a' AS text")
    with serving(guide.app) as client:
        guide.TIMEOUT = GUARD
        assert client.get("/notes/1").json() == "a"
        assert client.get("/notes/2").status_code == 404
        with database.locked():
            with send(client, "/notes/1"):
                eventually(lambda: database.runs("FROM notes"))
            eventually(lambda: not database.runs("FROM notes"))
            guide.TIMEOUT = 0.1
            assert client.get("/notes/1").status_code == 504
            eventually(lambda: guide.app.state.pool.stats().active == 0)
            assert not database.runs("FROM notes")
            for _ in range(8 + 32):
                guide.app.state.pool.submit(guide.select_note, 1)
            assert client.get("/notes/1").status_code == 503
