"""For each database, queries that take long, and a way to see whether one still runs."""

import sqlite3
import threading
from contextlib import closing


class Database:
    """Looks at a database from a connection of its own, which sees only what is committed."""

    def __init__(self, connection):
        self.connection = connection
        self.ask("DROP TABLE IF EXISTS entries")
        self.ask("CREATE TABLE entries (number INTEGER)")

    def ask(self, query):
        with closing(self.connection.cursor()) as cursor:
            cursor.execute(query)
            return [row[0] for row in cursor.fetchall()] if cursor.description else None

    def entries(self):
        return self.ask("SELECT number FROM entries ORDER BY number")


class PostgreSQL(Database):
    endless = "SELECT pg_sleep(600)"
    brief = "SELECT pg_sleep(0.001)"
    identity = "SELECT pg_backend_pid()"

    def busy(self):
        return self.ask("SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'") != []


class MySQL(Database):
    endless = "SELECT SUM(seq % 7) FROM seq_1_to_1000000000000"
    brief = "SELECT SUM(seq % 7) FROM seq_1_to_10000"
    identity = "SELECT CONNECTION_ID()"

    def busy(self):
        return self.endless in self.ask("SELECT info FROM information_schema.processlist")


class SQLite(Database):
    counting = "WITH RECURSIVE c(n) AS (SELECT {} UNION ALL SELECT n + 1 FROM c {}) "
    endless = counting.format("begun()", "") + "SELECT count(*) FROM c"
    brief = counting.format(1, "LIMIT 10000") + "SELECT count(*) FROM c"
    identity = "SELECT identity()"

    def __init__(self, path):
        self.path = path
        self.begun = threading.Event()
        super().__init__(self.connect(isolation_level=None))

    def connect(self, **options):
        connection = sqlite3.connect(self.path, check_same_thread=False, **options)
        connection.execute("PRAGMA synchronous = OFF")
        connection.create_function("begun", 0, lambda: self.begun.set() or 1)
        connection.create_function("identity", 0, lambda: id(connection))
        return connection

    def busy(self):
        # The tests write before they start the endless query, so its transaction holds the lock.
        if not self.begun.is_set():
            return False
        self.ask("PRAGMA busy_timeout = 0")
        try:
            self.ask("DELETE FROM entries WHERE number IS NULL")
        except sqlite3.OperationalError:
            return True
        return False
