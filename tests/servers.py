"""Real servers for tests: each runs on a free loopback port, with its data in a temporary folder.

    with PostgreSQL() as server:
        psycopg.connect(server.url)

`stop()` and `start()` restart a server on the same port with the same data. Entering skips the test
if the program is missing, with the words "is not installed", which `.ci/run` looks for.
"""

import glob
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

HOST = "127.0.0.1"
PATIENCE = 120  # Seconds for a server to start or stop, on a machine that is busy with much else.


def find_program(name, *folders):
    """Returns the path of a program on PATH or in one of `folders`, or skips the test."""
    if sys.platform == "win32":
        pytest.skip(f"{name} is not installed in a form that these tests can start on Windows")
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), *folders])
    return shutil.which(name, path=path) or pytest.skip(f"{name} is not installed")


class Server:
    """A subclass finds its program, and says how to prepare, start and probe it."""

    host = HOST
    stop_signal = signal.SIGTERM

    def __enter__(self):
        self.program = self.find()
        self.process = None
        self.folder = Path(tempfile.mkdtemp(prefix="futuretask-"))
        self.account = {}
        self.reservation = socket.socket()
        try:
            # PostgreSQL and MariaDB refuse to run as root, which is who runs a container's tests.
            if os.geteuid() == 0:
                import pwd

                nobody = pwd.getpwnam("nobody")
                os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)
                self.account = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            self.prepare()
            self.port = self.reserve_port()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exc_info):
        try:
            self.stop()
        finally:
            self.reservation.close()
            shutil.rmtree(self.folder, ignore_errors=True)

    def reserve_port(self):
        """Keeps a port bound, so that Linux offers it to nobody else. The server can still bind."""
        self.reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.reservation.bind((HOST, 0))
        port = self.reservation.getsockname()[1]
        if sys.platform != "linux":  # Elsewhere, it would keep the server out too.
            self.reservation.close()
        return port

    def start(self):
        """Returns once the server answers."""
        self.process = self.spawn(self.command())
        deadline = time.monotonic() + PATIENCE
        while not self.answers():
            if self.process.poll() is not None or time.monotonic() > deadline:
                pytest.fail(f"{self.program} did not start:\n{self.output()}")
            time.sleep(0.02)

    def stop(self):
        """Drops every client, and returns once the server is gone."""
        process, self.process = self.process, None
        if process is not None:
            process.send_signal(self.stop_signal)
            try:
                process.wait(PATIENCE)
            finally:
                process.kill()

    def prepare(self):
        """Makes the files that the server needs before its first start."""

    def spawn(self, command):
        with open(self.folder / "output", "ab") as output:
            return subprocess.Popen(
                command,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                **self.account,
            )

    def run(self, command):
        if self.spawn(command).wait(PATIENCE) != 0:
            pytest.fail(f"{command[0]} failed:\n{self.output()}")

    def output(self):
        return (self.folder / "output").read_text(errors="replace")


class PostgreSQL(Server):
    """The user `postgres` owns the database `postgres`, and needs no password."""

    stop_signal = signal.SIGINT  # SIGTERM would wait for the clients to leave.

    @property
    def url(self):
        return f"postgresql://postgres@{self.host}:{self.port}/postgres"

    def find(self):
        # Debian keeps the server's programs off PATH, in a folder for each version.
        return find_program("initdb", *sorted(glob.glob("/usr/lib/postgresql/*/bin"), reverse=True))

    def prepare(self):
        options = "--username=postgres --auth=trust --encoding=UTF8 --locale=C --no-sync"
        self.run([self.program, "--pgdata=data", *options.split()])

    def command(self):
        return [
            Path(self.program).resolve().with_name("postgres"),
            *("-D", "data"),
            f"--listen_addresses={self.host}",
            f"--port={self.port}",
            "--unix_socket_directories=",
            "--fsync=off",
            "--shared_buffers=16MB",
        ]

    def answers(self):
        import psycopg

        try:
            psycopg.connect(self.url, connect_timeout=5).close()
        except psycopg.OperationalError:
            return False
        return True


class Redis(Server):
    @property
    def url(self):
        return f"redis://{self.host}:{self.port}"

    def find(self):
        return find_program("redis-server")

    def command(self):
        return [self.program, "--bind", self.host, "--port", str(self.port), "--save", ""]

    def answers(self):
        try:
            with socket.create_connection((self.host, self.port), timeout=5) as client:
                client.sendall(b"PING\r\n")
                return client.recv(16).startswith(b"+PONG")
        except OSError:
            return False


class MariaDB(Server):
    """Has the empty database `test`, and lets any user in."""

    stop_signal = getattr(signal, "SIGKILL", None)  # A clean stop waits for running queries.

    def connect(self, **options):
        import pymysql

        return pymysql.connect(
            host=self.host, port=self.port, user="root", database="test", **options
        )

    def find(self):
        return find_program("mariadbd", "/usr/sbin")

    def prepare(self):
        # Without accounts the server needs no system tables, which take seconds to install.
        self.run(["mkdir", "-p", "data/test"])

    def command(self):
        return [
            self.program,
            "--no-defaults",
            f"--datadir={self.folder / 'data'}",
            f"--socket={self.folder / 'socket'}",
            f"--bind-address={self.host}",
            f"--port={self.port}",
            "--skip-grant-tables",
            "--skip-name-resolve",
            "--innodb-buffer-pool-size=16M",
            "--innodb-log-file-size=4M",
            "--innodb-flush-log-at-trx-commit=2",
        ]

    def answers(self):
        import pymysql

        try:
            self.connect(connect_timeout=5, read_timeout=5).close()
        except pymysql.OperationalError:
            return False
        return True
