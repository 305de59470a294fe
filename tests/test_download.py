import os
import signal
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support import GUARD, ROOT, eventually, finish, start_python, wait_until_asleep

HALF = bytes(range(256)) * 1000


class Handler(BaseHTTPRequestHandler):
    """The first part of a path says how to answer, and the body ends with the path."""

    def do_GET(self):
        self.server.asked.append(self.path)
        kind = self.path.split("/")[1]
        if kind == "missing":
            self.send_error(404)
            return
        if kind != "silent":
            self.send_response(200)
            if kind != "stalls-unsized":  # There, only the end of the connection ends the body.
                self.send_header("Content-Length", str(len(HALF) + len(self.path)))
            self.end_headers()
            self.wfile.write(HALF)
        if kind == "whole":
            self.wfile.write(self.path.encode())
        elif kind != "breaks":
            self.rfile.read(1)  # Until the client hangs up.

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked = []
        server.urls = lambda *paths: [f"http://127.0.0.1:{server.server_port}{p}" for p in paths]
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def start(*arguments, **options):
    return start_python(ROOT / "examples/download.py", *arguments, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_with_no_arguments_it_gives_up_on_its_own_servers_stalls(tmp_path):
    result = finish(start(cwd=tmp_path))
    assert (result.returncode, result.stdout) == (0, "36 saved, 4 failed\n"), result.stderr
    assert "40/40" in result.stderr and "stalls-30.bin: timed out" in result.stderr
    assert not contents(tmp_path)


def test_each_url_gets_a_file_of_its_own_inside_the_folder(server, tmp_path):
    paths = {
        "a.bin": "/whole/a.bin",
        "2-a.bin": "/whole/other/a.bin?at=x/y",
        "3-A.bin": "/whole/A.bin",
        "index": "/whole/",
        "c_d": "/whole/c:d",
    }
    result = finish(start(*server.urls(*paths.values(), "/whole/a.bin"), cwd=tmp_path))
    assert (result.returncode, result.stdout) == (0, "5 saved, 0 failed\n")
    assert contents(tmp_path / "downloads") == {n: HALF + p.encode() for n, p in paths.items()}


def test_a_deadline_counts_from_the_start_of_its_own_download(server, tmp_path):
    # Two workers, which the first two URLs hold for a whole deadline.
    urls = server.urls("/silent/a", "/stalls-unsized/b", "/whole/c")
    result = finish(start("--into", tmp_path, "--jobs", 2, "--timeout", 3, *urls))
    assert (result.returncode, result.stdout) == (1, "1 saved, 2 failed\n")
    assert all(f"{url}: timed out" in result.stderr for url in urls[:2])
    assert contents(tmp_path) == {"c": HALF + b"/whole/c"}


def test_a_failure_is_named_and_spoils_no_file(server, tmp_path):
    (tmp_path / "b").write_bytes(b"from an earlier run")
    bad = [*server.urls("/missing/a", "/breaks/b"), "no-scheme"]
    result = finish(start("--into", tmp_path, *bad, *server.urls("/whole/c")))
    assert (result.returncode, result.stdout) == (1, "1 saved, 3 failed\n")
    assert all(f"{url}: " in result.stderr for url in bad) and "Traceback" not in result.stderr
    assert contents(tmp_path) == {"b": b"from an earlier run", "c": HALF + b"/whole/c"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_one_ctrl_c_stops_everything_and_leaves_no_partial_file(server, tmp_path):
    def hear_ctrl_c():  # A shell starts background jobs with it ignored.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    started = ["/whole/a", "/stalls/b", "/stalls-unsized/c", "/silent/d"]
    options = ["--into", tmp_path, "--jobs", 3, "--timeout", 10 * GUARD]
    with start(*options, *server.urls(*started, "/whole/e"), preexec_fn=hear_ctrl_c) as process:
        try:
            eventually(lambda: len(server.asked) == 4 and len(list(tmp_path.glob("[bc]*"))) == 2)
            wait_until_asleep(process)
            process.send_signal(signal.SIGINT)
            result = finish(process)
        finally:
            process.kill()
    assert result.returncode == 130 and result.stderr.endswith("\nstopped\n")
    assert "Traceback" not in result.stderr
    assert contents(tmp_path) == {"a": HALF + b"/whole/a"}
    assert sorted(server.asked) == sorted(started)


@pytest.mark.parametrize("option", [("--jobs", 0), ("--timeout", "nan"), ("--into", __file__)])
def test_a_bad_option_gets_a_clear_error(option):
    result = finish(start(*option))
    assert result.returncode == 2 and option[0] in result.stderr.splitlines()[-1]
