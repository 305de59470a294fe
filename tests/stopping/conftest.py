"""Servers for real clients to talk to, and two ways to cancel a call: once, or over and over."""

import gc
import logging
import os
import random
import ssl
import threading
import time
from collections import Counter
from contextlib import closing

import pytest
import servers
import trustme
from support import GUARD, eventually, wait_all_threads_blocked
from support_databases import MySQL, PostgreSQL, SQLite
from support_http import Site

from futuretask import Interrupted


@pytest.fixture(scope="session")
def postgresql():
    with servers.PostgreSQL() as server:
        yield server


@pytest.fixture(scope="session")
def redis_server():
    with servers.Redis() as server:
        yield server


@pytest.fixture(scope="session")
def mariadb():
    with servers.MariaDB() as server:
        yield server


@pytest.fixture
def on_postgresql(postgresql):
    import psycopg  # Here, because it has no wheels for free-threaded builds.

    with psycopg.connect(postgresql.url, autocommit=True) as connection:
        yield PostgreSQL(connection)


@pytest.fixture
def on_mysql(mariadb):
    with mariadb.connect(autocommit=True) as connection:
        yield MySQL(connection)


@pytest.fixture
def on_sqlite(tmp_path):
    database = SQLite(tmp_path / "test.db")
    with closing(database.connection):
        yield database


@pytest.fixture(scope="session")
def authority():
    return trustme.CA()


@pytest.fixture(scope="session")
def ca_file(authority):
    with authority.cert_pem.tempfile() as path:
        yield path


@pytest.fixture
def loopback_only(monkeypatch, tmp_path):
    """Keeps clients from the proxies, certificates and cloud accounts of whoever runs the tests."""
    for name in list(os.environ):
        if name.upper().endswith(("_PROXY", "_CA_BUNDLE")) or name.startswith("AWS_"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "NETRC"]:
        monkeypatch.setenv(name, str(tmp_path / "missing"))


@pytest.fixture
def plain_site(loopback_only):
    with Site() as site:
        yield site


@pytest.fixture
def tls_site(loopback_only, authority):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with Site(context) as site:
        yield site


@pytest.fixture(params=["plain", "tls"])
def site(request):
    return request.getfixturevalue(f"{request.param}_site")


@pytest.fixture
def s3(plain_site):
    """A boto3 client whose every request goes to `plain_site`, and stalls."""
    import boto3

    client = boto3.Session("dummy", "dummy", region_name="us-east-1").client(
        "s3", endpoint_url=plain_site.url
    )
    yield client
    client.close()


@pytest.fixture
def quiet(caplog):
    """Fails the test if the library logs above DEBUG, or a client logs a warning."""
    gc.collect(1)
    caplog.set_level(logging.INFO, "futuretask")
    yield
    assert [record.getMessage() for record in caplog.get_records("call")] == []


@pytest.fixture
def stop(pool, quiet):
    """Cancels `call` once it blocks and `when()` is true, and returns the error that it left with.

    That must be an `expect`. The call is not made interruptible here: that is up to the test.
    """

    def stop(call, *, when=lambda: True, expect=Interrupted):
        started, errors = threading.Event(), []

        def body():
            started.set()
            try:
                call()
            except BaseException as error:
                errors.append(error)
                raise

        task = pool.submit(body)
        assert started.wait(GUARD)
        eventually(lambda: task.done() or when())
        if task.done():
            pytest.fail(f"the call ended by itself, with {task.result()!r}")
        task.cancel(True)
        assert task.join_sync(GUARD), "the call was not stopped"
        assert errors, "the call returned as if nothing had happened"
        if not isinstance(errors[0], expect):
            raise errors[0]
        return errors[0]

    return stop


@pytest.fixture
def asleep():
    """Makes a `when` for `stop`: the `events` are set, and the call has gone as far as it can."""

    def when(events):
        assert all(event.wait(GUARD) for event in events)
        wait_all_threads_blocked()
        return True

    return lambda *events: lambda: when(events)


@pytest.fixture
def cancel_at_random(pool, quiet):
    """Cancels `call(0)`, `call(1)` and so on, and yields each number with whether it was cut.

    A call must return, or leave with `Interrupted`. This goes on until `times` calls have been cut,
    and a few have got through. The delay before a cancel grows after a cut and shrinks otherwise,
    so the cancels fall all over the call, however fast or busy the machine is.
    """

    def attempt(call, number, delay):
        started, ends = threading.Event(), []

        def body():
            started.set()
            try:
                call(number)
            except BaseException as error:
                ends.append(error)

        task = pool.submit(body)
        assert started.wait(GUARD)
        time.sleep(delay)
        task.cancel(True)
        assert task.join_sync(GUARD), "the call was not stopped"
        if ends and not isinstance(ends[0], Interrupted):
            raise ends[0]
        return bool(ends)

    def cancel_at_random(call, times=30):
        moments, span, seen = random.Random(0), 0.004, Counter()
        deadline = time.monotonic() + GUARD
        while seen[True] < times or seen[False] < 3:
            assert time.monotonic() < deadline, f"{seen[True]} cut, {seen[False]} got through"
            number = seen.total()
            cut = attempt(call, number, moments.uniform(0, span))
            seen[cut] += 1
            span = min(span * 1.15, 1) if cut else max(span * 0.7, 0.0005)
            yield number, cut

    return cancel_at_random
