"""Runs each row of the table "to stop X, write Y" in the cancelling guide, as it is printed.

A row's test supplies the names that its code uses, cancels it, and checks that the work has ended.
"""

import itertools
import queue
import re
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress

import httpx
import psycopg
import pytest
import redis
import requests
import sqlalchemy
from sqlalchemy.orm import Session
from support import GUARD, ROOT, eventually, finish, start_script

import futuretask

PAGE = (ROOT / "docs/cancelling.md").read_text("utf-8")
TABLE = re.search(r"^\| to stop \| write \|\n.*\n((?:\|.*\n)+)", PAGE, re.M)[1]
ROWS = dict(line.strip("| ").split(" | ") for line in TABLE.splitlines())
TESTED = set()


def row(title):
    """Gives a test the code of the row whose title starts so, as its argument `code`."""
    (found,) = [each for each in ROWS if each.startswith(title)]
    TESTED.add(found)
    code = "\n".join(re.findall(r"`(.*?)`", ROWS[found]))
    return pytest.mark.parametrize("code", [code], ids=["row"])


def running(code, **names):
    return lambda: exec(code, vars(futuretask) | names)


def test_every_row_has_a_test():
    assert set(ROWS) == TESTED


@row("requests or httpx")
@pytest.mark.parametrize("make_client", [requests.Session, httpx.Client])
def test_http(code, make_client, plain_site, stop):
    with make_client() as client:
        url = f"{plain_site.url}/stall"
        stop(running(code, client=client, url=url), when=plain_site.stalled.is_set)
        assert client.get(f"{plain_site.url}/echo/next").text == "next"


@row("boto3")
def test_boto3(code, s3, plain_site, stop, asleep):
    stop(running(code, s3=s3, bucket="half", key="length"), when=asleep(plain_site.stalled))


@row("Redis")
def test_redis(code, redis_server, stop):
    def blocked():
        return client.info("clients")["blocked_clients"]

    with redis.Redis.from_url(redis_server.url, socket_timeout=None) as client:
        stop(running(code, redis=client), when=blocked)
        eventually(lambda: not blocked())
        client.rpush("jobs", "job")
        running(code, redis=client)()
        assert client.lpop("taken") == b"job"  # It would be there even if the reply were cut.


@row("psycopg")
def test_psycopg(code, postgresql, on_postgresql, stop):
    with psycopg.connect(postgresql.url) as db:
        stop(running(code, db=db, sql=on_postgresql.endless), when=on_postgresql.busy)
        assert not on_postgresql.busy()
        assert db.execute("SELECT 1").fetchall() == [(1,)]


@pytest.fixture(params=["psycopg", "psycopg2", "sqlite"])
def stop_sqlalchemy(request, stop):
    """Gives an engine, and a function that stops a row's endless query on it."""
    if request.param == "sqlite":
        database, method = request.getfixturevalue("on_sqlite"), ".interrupt"
        begun = database.begun.is_set
        engine = sqlalchemy.create_engine(
            "sqlite://", creator=database.connect, poolclass=sqlalchemy.QueuePool
        )
    else:
        database, method = request.getfixturevalue("on_postgresql"), ".cancel"
        begun = database.busy
        url = request.getfixturevalue("postgresql").url
        engine = sqlalchemy.create_engine(url.replace(":", f"+{request.param}:", 1))

    def stop_query(code, **names):
        code = code.replace(".cancel", method)
        stop(running(code, text=sqlalchemy.text, sql=database.endless, **names), when=begun)
        assert request.param == "sqlite" or not database.busy()

    yield engine, stop_query
    engine.dispose()


@row("SQLAlchemy")
def test_sqlalchemy(code, stop_sqlalchemy):
    engine, stop_query = stop_sqlalchemy
    stop_query(code, engine=engine)
    with engine.begin() as db:
        assert db.scalar(sqlalchemy.text("SELECT 1")) == 1


@row("an ORM session")
def test_an_orm_session(code, stop_sqlalchemy):
    engine, stop_query = stop_sqlalchemy
    with Session(engine) as session:
        stop_query(code, session=session)
        assert session.scalar(sqlalchemy.text("SELECT 1")) == 1


@row("an ORM session")
def test_an_interruptible_function_stops_waiting_for_a_connection(code, stop, asleep):
    engine = sqlalchemy.create_engine(
        "sqlite://", poolclass=sqlalchemy.QueuePool, pool_size=1, max_overflow=0, pool_timeout=None
    )
    with engine.connect(), Session(engine) as session:
        stop(futuretask.interruptible(running(code, session=session)), when=asleep())
    engine.dispose()


@row("SQLite")
def test_sqlite(code, on_sqlite, stop):
    with closing(on_sqlite.connect()) as db:
        db.execute("INSERT INTO entries VALUES (1)")
        interrupted = stop(running(code, db=db, sql=on_sqlite.endless), when=on_sqlite.busy)
        assert isinstance(interrupted.__cause__, sqlite3.OperationalError)
        assert db.execute("SELECT * FROM entries").fetchall() == []


@row("PyMySQL")
def test_pymysql(code, mariadb, on_mysql, stop):
    with mariadb.connect() as db, mariadb.connect() as spare:
        stop(running(code, db=db, spare=spare, sql=on_mysql.endless), when=on_mysql.busy)
        assert db.cursor().execute("SELECT 1") == 1
        assert not on_mysql.busy()  # Last: the server sends its error before it updates its list.


@row("a queue")
def test_a_queue(code, stop, asleep):
    jobs = queue.Queue()
    stop(running(code, jobs=jobs), when=asleep())
    jobs.put("job")
    assert jobs.get_nowait() == "job"


@row("your own loop")
def test_a_loop(code, stop):
    done = set()
    stop(running(code, items=itertools.repeat("item"), work=done.add), when=lambda: done)


class Spinner:
    """The source of a program that computes for ever, and a line to it that breaks when it dies."""

    def __init__(self, listener):
        self.listener = listener
        self.source = (
            f"import socket, time; line = socket.create_connection({listener.getsockname()})\n"
            f"end = time.monotonic() + {3 * GUARD}\n"  # In case a broken test leaves it behind.
            "while time.monotonic() < end: pass"
        )

    def wait_for_start(self):
        self.line, _ = self.listener.accept()
        return True

    def wait_for_death(self):
        self.line.settimeout(GUARD)
        with self.line, suppress(ConnectionResetError):
            assert self.line.recv(1) == b""


@pytest.fixture
def spinner():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(GUARD)
        yield Spinner(listener)


@row("a subprocess")
def test_a_subprocess(code, spinner, stop):
    command = [sys.executable, "-c", spinner.source]
    stop(running(code, subprocess=subprocess, command=command), when=spinner.wait_for_start)
    spinner.wait_for_death()


@row("a read of its output")
def test_a_read_of_a_subprocess(code, spinner, stop):
    command = [sys.executable, "-c", spinner.source]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        stop(running(code, process=process), when=spinner.wait_for_start)
        spinner.wait_for_death()


@row("CPU-bound code")
def test_cpu_bound_code(code, spinner):
    # This runs as a program of its own, since pebble would otherwise fork the test runner.
    make, call = code.splitlines()
    program = start_script(
        f"""
        import asyncio, pebble, socket

        async def compute(work, item):
            return {call}

        async def main(test):
            computing = asyncio.create_task(compute(exec, {spinner.source!r}))
            await asyncio.to_thread(test.recv, 1)
            computing.cancel()
            await asyncio.to_thread(test.recv, 1)
            print(await compute(abs, -1))

        {make}
        asyncio.run(main(socket.create_connection({spinner.listener.getsockname()})))
        """
    )
    try:
        with spinner.listener.accept()[0] as to_program:
            spinner.wait_for_start()
            to_program.sendall(b"1")
            spinner.wait_for_death()
            to_program.sendall(b"2")
    finally:
        result = finish(program)
    assert (result.returncode, result.stdout, result.stderr) == (0, "1\n", "")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to handle")
def test_the_line_that_makes_sigterm_act_as_ctrl_c():
    line = re.search(r"`(signal\.signal\(.*?)`", PAGE)[1]
    program = start_script(
        f"""
        import signal, threading, time

        def body():
            try:
                started.set()
                time.sleep({3 * GUARD})
            finally:
                print("cleaned up")

        {line}
        started = threading.Event()
        with ThreadPoolExecutor(interruptible=True) as pool:
            pool.submit(body)
            started.wait()
            signal.raise_signal(signal.SIGTERM)
        """
    )
    result = finish(program)
    assert result.stdout == "cleaned up\n"
    assert result.stderr.endswith("KeyboardInterrupt\n")
