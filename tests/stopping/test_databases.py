"""`interruptible(by=...)` ends a query, rolls its transaction back, and keeps the connection."""

import sqlite3
import threading
from contextlib import closing, contextmanager, nullcontext

import psycopg
import psycopg2
import pymysql
import pytest
import sqlalchemy
from support import GUARD, eventually

from futuretask import interruptible, is_interrupted

# Each driver is a fixture that gives the database and a `transaction()`. That is the driver's usual
# block, and gives a function that runs a query, and the driver's own cancel.


def first_value(cursor, query):
    cursor.execute(query)
    return cursor.fetchall()[0][0] if cursor.description else None


@pytest.fixture
def psycopg_3(on_postgresql, postgresql):
    @contextmanager
    def transaction():
        with connection.transaction(), connection.cursor() as cursor:
            yield lambda query: first_value(cursor, query), connection.cancel_safe

    with psycopg.connect(postgresql.url) as connection:
        yield on_postgresql, transaction


@pytest.fixture
def psycopg_2(on_postgresql, postgresql):
    @contextmanager
    def transaction():
        with connection, connection.cursor() as cursor:
            yield lambda query: first_value(cursor, query), connection.cancel

    with closing(psycopg2.connect(postgresql.url)) as connection:
        yield on_postgresql, transaction


@pytest.fixture
def sqlite(on_sqlite):
    @contextmanager
    def transaction():
        with connection:
            yield lambda query: first_value(connection.cursor(), query), connection.interrupt

    with closing(on_sqlite.connect()) as connection:
        yield on_sqlite, transaction


@pytest.fixture
def mysql(on_mysql, mariadb):
    def kill_query():
        with mariadb.connect() as other:
            other.query(f"KILL QUERY {connection.thread_id()}")

    @contextmanager
    def transaction():
        try:
            with connection.cursor() as cursor:
                yield lambda query: first_value(cursor, query), kill_query
        except BaseException:
            connection.rollback()
            raise
        connection.commit()

    with mariadb.connect() as connection:
        yield on_mysql, transaction


@contextmanager
def through_sqlalchemy(url, cancel, **options):
    @contextmanager
    def transaction():
        with engine.begin() as connection:

            def run(query):
                result = connection.execute(sqlalchemy.text(query))
                return result.scalar() if result.returns_rows else None

            yield run, getattr(connection.connection.driver_connection, cancel)

    engine = sqlalchemy.create_engine(url, pool_size=1, max_overflow=0, **options)
    yield transaction
    engine.dispose()


@pytest.fixture
def sqlalchemy_psycopg_3(on_postgresql, postgresql):
    url = postgresql.url.replace("postgresql:", "postgresql+psycopg:")
    with through_sqlalchemy(url, "cancel_safe") as transaction:
        yield on_postgresql, transaction


@pytest.fixture
def sqlalchemy_psycopg_2(on_postgresql, postgresql):
    url = postgresql.url.replace("postgresql:", "postgresql+psycopg2:")
    with through_sqlalchemy(url, "cancel") as transaction:
        yield on_postgresql, transaction


@pytest.fixture
def sqlalchemy_sqlite(on_sqlite):
    url = f"sqlite:///{on_sqlite.path}"
    with through_sqlalchemy(url, "interrupt", creator=on_sqlite.connect) as transaction:
        yield on_sqlite, transaction


@pytest.fixture(
    params=[
        "psycopg_3",
        "psycopg_2",
        "sqlite",
        "mysql",
        "sqlalchemy_psycopg_3",
        "sqlalchemy_psycopg_2",
        "sqlalchemy_sqlite",
    ]
)
def driver(request):
    """Also checks that the connection that a test began with serves a transaction after it."""
    database, transaction = request.getfixturevalue(request.param)
    with transaction() as (run, _):
        identity = run(database.identity)
    yield database, transaction
    before = database.entries()
    with transaction() as (run, _):
        assert run(database.identity) == identity
        run("INSERT INTO entries VALUES (-1)")
    assert database.entries() == [-1, *before]


@pytest.mark.parametrize("around", [nullcontext, interruptible], ids=["alone", "in_a_block"])
def test_the_query_ends_on_the_server_and_its_transaction_rolls_back(driver, around, stop):
    database, transaction = driver

    def transfer():
        with around(), transaction() as (run, cancel), interruptible(by=cancel):
            run("INSERT INTO entries VALUES (1)")
            run(database.endless)

    interrupted = stop(transfer, when=database.busy)
    drivers_errors = psycopg.Error, psycopg2.Error, sqlite3.Error, pymysql.Error
    assert isinstance(interrupted.__cause__, (*drivers_errors, sqlalchemy.exc.DBAPIError))
    assert not database.busy()
    assert database.entries() == []


def test_a_cancel_just_before_the_query_is_not_lost(driver, stop):
    database, transaction = driver
    written, missed = threading.Event(), threading.Event()

    def transfer():
        with transaction() as (run, cancel), interruptible(by=lambda: (cancel(), missed.set())):
            run("INSERT INTO entries VALUES (1)")
            written.set()
            assert missed.wait(GUARD)
            run(database.endless)

    stop(transfer, when=written.is_set)
    assert not database.busy()
    assert database.entries() == []


def test_a_cancel_before_the_block_rolls_back_what_came_before_it(driver, stop):
    database, transaction = driver
    written = threading.Event()

    def transfer():
        with transaction() as (run, cancel):
            run("INSERT INTO entries VALUES (1)")
            written.set()
            eventually(is_interrupted)
            with interruptible(by=cancel):
                run(database.endless)

    stop(transfer, when=written.is_set)
    assert database.entries() == []


def test_a_transaction_is_committed_whole_or_not_at_all(driver, cancel_at_random):
    database, transaction = driver
    committed = []

    def transfer(number):
        with transaction() as (run, cancel), interruptible(by=cancel):
            run(f"INSERT INTO entries VALUES ({number})")
            run(database.brief)
            run(f"INSERT INTO entries VALUES ({number})")

    for number, cut in cancel_at_random(transfer, times=20):
        with transaction() as (run, _):
            run(database.brief)  # A cancel that was still on its way would strike this.
        committed += [] if cut else [number, number]
        assert database.entries() == committed


def test_cutting_the_socket_frees_the_worker_but_mysql_runs_the_query_on(
    on_mysql, mariadb, stop, asleep
):
    connection = mariadb.connect()
    number = connection.thread_id()

    @interruptible
    def transfer():
        connection.query("INSERT INTO entries VALUES (1)")
        connection.query(on_mysql.endless)

    # The server can begin before the client has left its write, and only a cut read closes.
    stop(transfer, when=lambda: on_mysql.busy() and asleep()())
    assert not connection.open
    assert on_mysql.busy()
    on_mysql.ask(f"KILL QUERY {number}")
    eventually(lambda: number not in on_mysql.ask("SELECT id FROM information_schema.processlist"))
    assert on_mysql.entries() == []


def test_a_wait_for_sqlalchemys_pool_is_stopped_and_takes_no_connection(
    sqlalchemy_sqlite, stop, asleep
):
    _, transaction = sqlalchemy_sqlite

    @interruptible
    def ask():
        with transaction() as (run, _):
            return run("SELECT 1")

    with transaction():
        stop(ask, when=asleep())
    assert ask() == 1
