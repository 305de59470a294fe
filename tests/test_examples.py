import hashlib
import os
import shutil
import signal
import subprocess

import pytest
from support import LOOPS, ROOT, finish, start_python


def start(name, *arguments, **options):
    return start_python(ROOT / "examples" / name, *arguments, **options)


def lines_of(name, *arguments):
    result = finish(start(name, *arguments))
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def test_checksum_tree_prints_what_sha256sum_prints(tmp_path):
    (tmp_path / "tree/sub").mkdir(parents=True)
    names = [b"a", b"back\\slash", b"empty", b"new\nline", b"not utf-8 \xff", b"sub/big file"]
    contents = [b"a", b"b", b"", b"c", b"d", os.urandom(3 << 20)]
    for name, content in zip(names, contents, strict=True):
        (tmp_path / "tree" / os.fsdecode(name)).write_bytes(content)
    os.mkfifo(tmp_path / "tree/pipe")
    (tmp_path / "tree/sub/cycle").symlink_to("..")
    result = finish(start("checksum_tree.py", "./tree", cwd=tmp_path, text=False))
    lines = result.stdout.splitlines()
    assert (result.returncode, len(lines)) == (0, 6) and result.stderr.endswith(b"6/6 files\n")
    assert lines[0] == hashlib.sha256(b"a").hexdigest().encode() + b"  ./tree/a"
    assert lines[3] == b"\\" + hashlib.sha256(b"c").hexdigest().encode() + b"  ./tree/new\\nline"
    if shutil.which("sha256sum"):
        command = ["sha256sum", *(b"./tree/" + name for name in names)]
        assert result.stdout == subprocess.check_output(command, cwd=tmp_path)


def test_checksum_tree_reports_an_unreadable_file_and_goes_on(tmp_path):
    (tmp_path / "broken").symlink_to("nowhere")
    (tmp_path / "good").touch()
    result = finish(start("checksum_tree.py", tmp_path))
    assert (result.returncode, len(result.stdout.splitlines())) == (1, 1)
    assert f"{tmp_path}/broken: No such file or directory\n" in result.stderr
    assert "Traceback" not in result.stderr


def test_checksum_tree_on_a_missing_or_an_empty_directory(tmp_path):
    result = finish(start("checksum_tree.py", "missing", cwd=tmp_path))
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr == "checksum_tree: missing: no such directory\n"
    assert lines_of("checksum_tree.py", tmp_path) == []


def test_ctrl_c_stops_checksum_tree_within_a_huge_file(tmp_path):
    (tmp_path / "a").touch()
    with open(tmp_path / "huge", "wb") as sparse:
        sparse.truncate(1 << 40)
    process = start(
        "checksum_tree.py",
        tmp_path,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert process.stderr.readline() == "1/2 files\n"
    process.send_signal(signal.SIGINT)
    result = finish(process)
    assert (result.returncode, result.stderr) == (130, "")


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


def test_the_benchmark_runs_every_section(tmp_path):
    chart = tmp_path / "chart.svg"
    result = finish(start_python(ROOT / "benchmarks/run.py", "--smoke", "--chart", chart))
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("\n### ") == 11
    assert "64 coroutines" in chart.read_text()
