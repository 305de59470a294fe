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


@row("psycopg")
def test_psycopg(code, postgresql, on_postgresql, stop):
    with psycopg.connect(postgresql.url) as db:
        stop(running(code, db=db, sql=on_postgresql.endless), when=on_postgresql.busy)
        assert not on_postgresql.busy()
        assert db.execute("SELECT 1").fetchall() == [(1,)]


@row("SQLAlchemy")
@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_sqlalchemy(code, driver, postgresql, on_postgresql, stop):
    engine = sqlalchemy.create_engine(postgresql.url.replace(":", f"+{driver}:", 1))
    names = {"engine": engine, "text": sqlalchemy.text, "sql": on_postgresql.endless}
    stop(running(code, **names), when=on_postgresql.busy)
    assert not on_postgresql.busy()
    with engine.begin() as db:
        assert db.scalar(sqlalchemy.text("SELECT 1")) == 1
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
        assert not on_mysql.busy()
        assert db.cursor().execute("SELECT 1") == 1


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
