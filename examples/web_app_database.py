"""The connections of web_app.py: psycopg's own pool, or SQLite made to look like it."""

import sqlite3
from contextlib import closing, contextmanager, nullcontext

from psycopg import OperationalError
from psycopg_pool import ConnectionPool


def connection_pool(database, size):
    """Return a context manager for a pool, given a PostgreSQL URL or the path of a SQLite file."""
    if "://" not in database:
        return nullcontext(SQLitePool(database))

    def check(connection):
        try:
            pool.check_connection(connection)
        except OperationalError:
            # After a restart all of them are dead. The pool would find that out one by one, with
            # longer and longer pauses, while the request runs out of time.
            pool.check()
            raise

    pool = ConnectionPool(
        database,
        min_size=1,
        max_size=size,
        open=False,
        check=check,
        timeout=3,  # A wait for a connection is not interrupted, so keep it short.
        reconnect_timeout=3,  # Or the pauses between attempts grow to minutes in a long outage.
    )
    return pool


# The rest only lets the example run with no set-up. A service on PostgreSQL needs none of it.


class SQLitePool:
    def __init__(self, path):
        self.path = path
        with self.connection() as db:
            db.execute("PRAGMA journal_mode = WAL")  # An export must not lock the writers out.

    @contextmanager
    def connection(self):
        db = sqlite3.connect(self.path, factory=SQLiteConnection)
        with closing(db), db:
            yield db


class SQLiteConnection(sqlite3.Connection):
    def execute(self, sql, parameters=()):
        return super().execute(sql.replace("%s", "?"), parameters)

    def cursor(self, name=None):
        return closing(super().cursor())

    def cancel_safe(self):
        self.interrupt()
