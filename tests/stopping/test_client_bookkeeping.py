"""Some clients keep their books only for an `Exception`, which `Interrupted` is not."""

import psycopg_pool
import requests
import support_http
from boto3.s3.transfer import TransferConfig
from support import GUARD, in_thread, wait_all_threads_blocked

from futuretask import interruptible


def test_a_cancelled_waiter_takes_no_connection_from_psycopgs_pool(postgresql, stop, asleep):
    with psycopg_pool.ConnectionPool(postgresql.url, min_size=1, timeout=GUARD) as connections:

        @interruptible
        def ask():
            with connections.connection() as connection:
                return connection.execute("SELECT 1").fetchone()

        with connections.connection():
            stop(ask, when=asleep())
        assert ask() == (1,)


def test_a_cancelled_waiter_adds_no_slot_to_urllib3s_pool(plain_site, pool):
    with requests.Session() as session:
        session.mount("http://", requests.adapters.HTTPAdapter(pool_maxsize=1, pool_block=True))
        bystander = in_thread(session.get, f"{plain_site.url}/half/length")
        assert plain_site.stalled.wait(GUARD)
        waiter = pool.submit(interruptible(session.get), f"{plain_site.url}/echo/word")
        wait_all_threads_blocked()
        waiter.cancel(True)
        wait_all_threads_blocked()
        plain_site.resume.set()
        assert waiter.join_sync(GUARD)
        assert bystander.result(GUARD).content == support_http.BODY


def test_a_download_by_boto3_leaves_no_partial_file(
    s3, plain_site, stop, asleep, tmp_path, monkeypatch
):
    def tell_the_size(handler):
        handler.send_response(200)
        handler.send_header("Content-Length", len(support_http.BODY))
        handler.end_headers()

    @interruptible
    def download():
        config = TransferConfig(use_threads=False, io_chunksize=support_http.PIECE)
        s3.download_file("half", "length", str(tmp_path / "file"), Config=config)

    monkeypatch.setattr(support_http.Handler, "do_HEAD", tell_the_size, raising=False)
    stop(download, when=asleep(plain_site.stalled))
    assert list(tmp_path.iterdir()) == []
