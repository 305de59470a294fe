"""Clients that know nothing of this library are stopped, and nothing is logged above DEBUG."""

import smtplib
import socket
import ssl
import threading
import urllib.request
import xmlrpc.client

import httpx
import pymysql
import pytest
import requests
import urllib3
from support import GUARD, in_thread

from futuretask import Interrupted, interruptible

UPLOAD = bytes(32 << 20)  # More than the kernel's buffers take.


def trust(ca_file):
    return ssl.create_default_context(cafile=ca_file)


def by_urllib(url, ca_file, data):
    with urllib.request.urlopen(url, data, context=trust(ca_file)) as response:
        response.read()


def by_requests(url, ca_file, data):
    requests.request("POST" if data else "GET", url, data=data, verify=ca_file)


def by_requests_with_a_timeout(url, ca_file, data):
    requests.request("POST" if data else "GET", url, data=data, verify=ca_file, timeout=600)


def by_httpx(url, ca_file, data):
    httpx.request("POST" if data else "GET", url, content=data, verify=trust(ca_file), timeout=600)


each_client = pytest.mark.parametrize(
    "fetch", [by_urllib, by_requests, by_requests_with_a_timeout, by_httpx]
)


@pytest.fixture
def peer():
    """A TCP server for one client. It sends the lines that it is given, then stalls."""

    class Peer:
        listener = socket.create_server(("127.0.0.1", 0))
        port = listener.getsockname()[1]
        stalled = threading.Event()

        def say(self, *lines):
            self.serving = in_thread(self.serve, lines)

        def serve(self, lines):
            connection, _ = self.listener.accept()
            connection.sendall(b"".join(line + b"\r\n" for line in lines))
            self.stalled.set()
            return connection

    peer = Peer()
    with peer.listener:
        peer.listener.settimeout(GUARD)
        yield peer
        peer.serving.result(GUARD).close()


@each_client
@pytest.mark.parametrize(
    ("path", "data"),
    [("/stall", None), ("/half/length", None), ("/stall", UPLOAD)],
    ids=["no_answer", "mid_body", "mid_upload"],
)
def test_an_http_request(fetch, path, data, site, ca_file, stop, asleep):
    stop(interruptible(lambda: fetch(site.url + path, ca_file, data)), when=asleep(site.stalled))


@each_client
def test_a_tls_handshake(fetch, peer, loopback_only, ca_file, stop, asleep):
    peer.say()
    url = f"https://127.0.0.1:{peer.port}"
    stop(interruptible(lambda: fetch(url, ca_file, None)), when=asleep(peer.stalled))


def test_the_pause_between_urllib3s_retries(plain_site, stop):
    failures = []

    class Retry(urllib3.Retry):
        def get_backoff_time(self):
            failures.append(self.history[-1].status)
            return 600

    with urllib3.PoolManager(retries=Retry(status_forcelist=[503])) as client:
        get = interruptible(lambda: client.request("GET", f"{plain_site.url}/busy"))
        stop(get, when=lambda: failures)
        assert failures == [503]
        assert client.request("GET", f"{plain_site.url}/echo/next").data == b"next"


def test_boto3_waiting_for_an_answer(s3, plain_site, stop, asleep):
    get = interruptible(lambda: s3.get_object(Bucket="bucket", Key="key"))
    stop(get, when=asleep(plain_site.stalled))
    assert s3.get_object(Bucket="echo", Key="next")["Body"].read() == b"next"


def test_boto3_reading_an_object(s3, plain_site, stop, asleep):
    read = interruptible(lambda: s3.get_object(Bucket="half", Key="length")["Body"].read())
    stop(read, when=asleep(plain_site.stalled))
    assert s3.get_object(Bucket="echo", Key="next")["Body"].read() == b"next"


def test_xmlrpc(plain_site, stop, asleep):
    with xmlrpc.client.ServerProxy(plain_site.url) as proxy:
        stop(interruptible(lambda: proxy.add(1, 2)), when=asleep(plain_site.stalled))


@pytest.mark.parametrize("lines", [[], [b"220 ready", b"250 hello"]], ids=["greeting", "mid_mail"])
def test_smtplib(lines, peer, stop, asleep):
    @interruptible
    def send():
        # Leaving this block sends QUIT, on the socket that has just been cut.
        with smtplib.SMTP("127.0.0.1", peer.port, local_hostname="localhost") as mail:
            mail.sendmail("from@localhost", "to@localhost", "Hello")

    peer.say(*lines)
    stop(send, when=asleep(peer.stalled))


@pytest.mark.parametrize("clean_up", ["close", "rollback"])
def test_pymysql(clean_up, mariadb, stop, asleep):
    connection = mariadb.connect()

    @interruptible
    def query():
        try:
            with connection.cursor() as cursor:
                cursor.execute("SELECT SLEEP(600)")
        finally:
            getattr(connection, clean_up)()

    def sleeping():
        return admin.query(
            "SELECT id FROM information_schema.processlist"
            f" WHERE id = {connection.thread_id()} AND state = 'User sleep'"
        )

    with mariadb.connect() as admin:
        # The driver closes the connection if a read is cut, so a rollback fails with its own error.
        expect = pymysql.InterfaceError if clean_up == "rollback" else Interrupted
        stop(query, when=lambda: sleeping() and asleep()(), expect=expect)
