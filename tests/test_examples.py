import importlib.util
import os
import select
import shlex
import signal
import socket
import threading
from contextlib import contextmanager

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support import (
    GUARD,
    LOOPS,
    ROOT,
    eventually,
    finish,
    in_thread,
    needs_unix,
    needs_uvloop,
    start_python,
    wait_until_asleep,
)


def start(name, *arguments, **options):
    return start_python(ROOT / "examples" / name, *arguments, **options)


def lines_of(name, *arguments):
    result = finish(start(name, *arguments))
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def test_find_max():
    threads, single = (int(line.split(": ")[1]) for line in lines_of("find_max.py"))
    assert threads == single


def test_accumulate():
    first, *ticks, last = lines_of("accumulate.py")
    assert (first, last) == ("blocking: 44850", "awaited: 44850")
    assert len(ticks) > 1 and set(ticks) == {"tick: the loop is live"}


OUTPUTS = {
    "cancel_query.py": [
        "the endless query timed out",
        "the next query gave 42",
        "terminated: True",
    ],
    "custom_service.py": ["sum: 44850", "squares: [0, 1, 4, 9, 16]", "terminated: True"],
    "first_replica.py": ["south was stopped", "answer: 42, from east"],
    "sync_client.py": [
        "hello, world",
        "['hello, Ada', 'hello, Grace', 'hello, Edsger']",
        "['tick 0', 'tick 1', 'tick 2']",
        "the endless page timed out",
        "the missing page gave 404",
    ],
    "dask_cluster.py": ["blocking: [4, 25, 168]", "awaited: 9592"],
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_the_output_of(name):
    assert lines_of(name) == OUTPUTS[name]


def test_pipeline():
    result = finish(start("pipeline.py"))
    assert result.stdout == "200 records, 41800000 bytes, 0 rejected\n"
    assert "200/200" in result.stderr


@pytest.mark.parametrize("name", LOOPS)
def test_loop_in_thread(name):
    assert lines_of("loop_in_thread.py", name) == [
        "['page 0', 'page 1', 'page 2']",
        "the listener cleaned up",
        "the listener is INTERRUPTED",
    ]


@contextmanager
def running(name, *arguments):
    def hear_ctrl_c():  # A shell starts background jobs with it ignored.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with start(name, *arguments, preexec_fn=hear_ctrl_c) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def sync_client():
    spec = importlib.util.spec_from_file_location("sync_client", ROOT / "examples/sync_client.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_threads_share_the_sync_client(sync_client):
    with sync_client.serving() as address, sync_client.Client(address) as client:
        calls = [in_thread(client.get, f"/hello/{number}") for number in range(4)]
        assert [call.get(GUARD) for call in calls] == [f"hello, {number}" for number in range(4)]
        with pytest.raises(httpx.HTTPStatusError):
            client.get_all(["/missing", "/ticks"])
        with pytest.raises(httpx.HTTPStatusError), client.lines("/missing"):
            pass
    with pytest.raises(RuntimeError, match="after shutdown"):
        client.get("/hello/late")


@pytest.mark.parametrize("way_out", ["break", "error", "timeout"])
def test_the_sync_client_hangs_up_on_a_response_that_it_has_left(sync_client, way_out):
    asked, hung_up = threading.Event(), threading.Event()

    class Handler(sync_client.Handler):
        def do_GET(self):
            asked.set()
            super().do_GET()  # At /ticks, only a broken connection ends this.
            hung_up.set()

    sync_client.Handler = Handler
    with sync_client.serving() as address, sync_client.Client(address) as client:
        if way_out == "break":
            with client.lines("/ticks") as lines:
                assert next(lines) == "tick 0"
        elif way_out == "error":
            with pytest.raises(ZeroDivisionError), client.lines("/ticks") as lines:
                raise ZeroDivisionError(next(lines))
        else:
            while not asked.is_set():
                with pytest.raises(TimeoutError):
                    client.get("/ticks", timeout=0.1)
        assert hung_up.wait(GUARD)


# The shell's child keeps our pipes open, so `finish` returns only once it too has gone.
STUCK = shlex.join(["sh", "-c", f"sleep {3 * GUARD} & echo started; wait"])


@needs_unix
def test_fan_out_passes_when_every_command_does():
    result = finish(start("fan_out.py", "--jobs", 1, "echo a", "echo 'b  c'"))
    assert (result.returncode, result.stdout) == (0, "a\nb  c\n")
    assert result.stderr == "passed: echo a\npassed: echo 'b  c'\n"


@needs_unix
def test_fan_out_without_commands_shows_a_failure():
    result = finish(start("fan_out.py"))
    assert result.returncode == 1 and result.stderr.endswith(" ended with status 3\n")


@needs_unix
def test_a_failure_makes_fan_out_kill_the_running_commands_and_skip_the_queued(tmp_path):
    os.mkfifo(cue := tmp_path / "cue")
    failing = shlex.join(["grep", "-q", "never", str(cue)])
    with running("fan_out.py", "--jobs", 2, STUCK, failing, "echo queued") as process:
        assert process.stdout.readline() == "started\n"
        cue.write_text("")
        result = finish(process)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr == f"stopped: {STUCK}\nfailed: {failing} ended with status 1\n"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@needs_unix
def test_a_signal_makes_fan_out_kill_its_commands(stop):
    with running("fan_out.py", STUCK) as process:
        assert process.stdout.readline() == "started\n"
        process.send_signal(stop)
        result = finish(process)
    assert (result.returncode, result.stderr) == (130, f"stopped: {STUCK}\n")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [(["--timeout", 1, STUCK], "timeout"), ([STUCK, "./no-such-program"], "no-such-program")],
)
@needs_unix
def test_fan_out_says_in_its_last_line_what_went_wrong(arguments, complaint):
    result = finish(start("fan_out.py", *arguments))
    last = result.stderr.splitlines()[-1]
    assert result.returncode == 1 and last.startswith("failed: ") and complaint in last


def scrape(address):
    families = text_string_to_metric_families(httpx.get(address, trust_env=False).text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@needs_unix
def test_metrics_are_served_and_a_signal_logs_the_stuck_task(stop):
    with running("metrics.py", "--port", 0) as process:
        address = process.stdout.readline().split()[-1]
        assert address.startswith("http://127.0.0.1:")
        assert process.stdout.readline() == f"running tasks: kill -USR1 {process.pid}\n"
        eventually(lambda: scrape(address).get(("pool_task_run_seconds_sum", "hash_password")))
        wait_until_asleep(process)  # By then the stuck task has reached its sleep.
        samples = scrape(address)
        assert samples["pool_tasks_total", "hash_password", "NORMAL"] >= 1
        assert samples["pool_task_queued_seconds_count", "hash_password"] >= 1
        assert samples["pool_active",] >= 1 and 2 <= samples["pool_workers",] <= 3
        assert samples["pool_queued",] <= 16 and samples["pool_rejected_total",] == 0
        process.send_signal(signal.SIGUSR1)
        assert select.select([process.stderr], [], [], GUARD)[0]
        scrape(address)  # It is still serving.
        process.send_signal(stop)
        result = finish(process)
    assert result.returncode == 0
    assert "\ncall_dead_service on auth" in result.stderr and "sleep(24 * 3600)" in result.stderr
    assert "correct horse" not in result.stderr and "Traceback" not in result.stderr


def test_a_port_in_use_gets_a_clear_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = finish(start("metrics.py", "--port", taken.getsockname()[1]))
    assert result.returncode == 2 and result.stderr.endswith("pick another --port\n")


def test_the_examples_pass_mypy(tmp_path):
    options = ["--config-file=", "--check-untyped-defs", "--cache-dir", os.devnull]
    result = finish(start_python("-m", "mypy", *options, ROOT / "examples", cwd=tmp_path))
    assert result.returncode == 0, result.stdout


@needs_uvloop
def test_the_benchmark_runs_every_section(tmp_path):
    chart = tmp_path / "chart.svg"
    result = finish(start_python(ROOT / "benchmarks/run.py", "--smoke", "--chart", chart))
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("\n### ") == 19
    assert "64 coroutines" in chart.read_text()
