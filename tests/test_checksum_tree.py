"""Runs examples/checksum_tree.py as a program."""

import hashlib
import os
import re
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from support import (
    HAS_PROC,
    ROOT,
    WINDOWS,
    finish,
    needs_posix_files,
    needs_posix_signals,
    start_python,
    wait_until_asleep,
)

EMPTY = hashlib.sha256().hexdigest()


def start(*arguments, **options):
    return start_python(ROOT / "examples/checksum_tree.py", *arguments, **options)


def fill(folder, count):
    """Make `count` empty files, and return their lines."""
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{number:05}" for number in range(count)]
    for path in paths:
        path.touch()
    return [f"{EMPTY}  {path}" for path in paths]


def make_huge(path):
    with open(path, "wb") as sparse:
        sparse.truncate(1 << 40)


@needs_posix_files
def test_checksum_tree_prints_what_sha256sum_prints(tmp_path):
    (tmp_path / "tree/sub").mkdir(parents=True)
    names = [b"a", b"back\\slash", b"empty", b"new\nline", b"not utf-8 \xff", b"sub/big file"]
    contents = [b"a", b"b", b"", b"c", b"d", os.urandom(3 << 20)]
    for name, content in zip(names, contents, strict=True):
        (tmp_path / "tree" / os.fsdecode(name)).write_bytes(content)
    os.mkfifo(tmp_path / "tree/pipe")
    (tmp_path / "tree/sub/cycle").symlink_to("..")
    result = finish(start("./tree", cwd=tmp_path, text=False))
    lines = result.stdout.splitlines()
    assert (result.returncode, len(lines)) == (0, 6) and result.stderr.endswith(b"6/6 files\n")
    assert lines[0] == hashlib.sha256(b"a").hexdigest().encode() + b"  ./tree/a"
    assert lines[3] == b"\\" + hashlib.sha256(b"c").hexdigest().encode() + b"  ./tree/new\\nline"
    if shutil.which("sha256sum"):
        command = ["sha256sum", *(b"./tree/" + name for name in names)]
        assert result.stdout == subprocess.check_output(command, cwd=tmp_path)


@needs_posix_files
def test_checksum_tree_reports_an_unreadable_file_and_goes_on(tmp_path):
    (tmp_path / "broken").symlink_to("nowhere")
    (tmp_path / "good").touch()
    result = finish(start(tmp_path))
    assert (result.returncode, len(result.stdout.splitlines())) == (1, 1)
    assert f"{tmp_path}/broken: No such file or directory\n" in result.stderr
    assert "Traceback" not in result.stderr


def test_the_separators_of_a_path_are_printed_as_they_are(tmp_path):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/a").touch()
    assert finish(start("tree", cwd=tmp_path)).stdout == f"{EMPTY}  tree{os.sep}a\n"


def test_checksum_tree_on_a_missing_or_an_empty_directory(tmp_path):
    result = finish(start("missing", cwd=tmp_path))
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr == "checksum_tree: missing: no such directory\n"
    result = finish(start(tmp_path))
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


@needs_posix_signals
def test_ctrl_c_stops_checksum_tree_within_a_huge_file(tmp_path):
    (tmp_path / "a").touch()
    make_huge(tmp_path / "huge")
    process = start(
        tmp_path,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert process.stderr.readline() == "1/2 files\n"
    assert process.stdout.readline() == f"{EMPTY}  {tmp_path}/a\n"
    process.send_signal(signal.SIGINT)
    result = finish(process)
    assert (result.returncode, result.stderr) == (130, "")


def test_small_and_large_files_keep_their_order(tmp_path):
    lines = []
    for number in range(300):
        content = bytes([number % 256]) * (300_000 if number % 4 == 0 else number)
        (path := tmp_path / f"{number:03}").write_bytes(content)
        lines.append(f"{hashlib.sha256(content).hexdigest()}  {path}")
    result = finish(start(tmp_path))
    assert (result.returncode, result.stdout.splitlines()) == (0, lines)


@needs_posix_files
def test_each_bad_file_gets_one_line_whatever_its_name(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / os.fsdecode(b"new\nline \xff")).symlink_to("nowhere")
    result = finish(start(".", cwd=tmp_path))
    assert result.returncode == 1
    assert result.stderr.splitlines() == [
        "checksum_tree: ./loop: Too many levels of symbolic links",
        r"checksum_tree: ./new\nline \xff: No such file or directory",
    ]


@pytest.mark.skipif(not HAS_PROC, reason="needs Linux's /proc")
def test_the_walk_waits_for_a_reader_that_has_paused(tmp_path):
    lines = fill(tmp_path / "a", 8000)  # More than the stream and the pipe hold together.
    (tmp_path / "b").mkdir()

    with start(tmp_path) as process:
        assert process.stdout.readline() == lines[0] + "\n"
        wait_until_asleep(process)
        lines += fill(tmp_path / "b", 1)  # A walk that had run ahead would miss this.
        assert process.stdout.read().splitlines() == lines[1:]
    assert process.returncode == 0


@pytest.mark.skipif(WINDOWS or not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_gets_one_line_and_stops_the_work(tmp_path):
    fill(tmp_path, 1)
    make_huge(tmp_path / "huge")
    with open("/dev/full", "wb") as full:
        result = finish(start(tmp_path, stdout=full))
    assert result.returncode == 1
    assert result.stderr == "checksum_tree: write error: No space left on device\n"


@needs_posix_files
def test_a_closed_pipe_gets_one_line_and_stops_the_work(tmp_path):
    fill(tmp_path, 1)
    make_huge(tmp_path / "huge")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        result = finish(start(tmp_path, stdout=pipe))
    assert (result.returncode, result.stderr) == (1, "checksum_tree: write error: Broken pipe\n")


@needs_posix_files
def test_a_very_deep_tree_is_hashed_as_far_as_a_path_can_reach(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        for depth in range(1, 2500):
            os.mkdir("d")
            os.chdir("d")
            if depth == 1200:  # Beyond Python's recursion limit.
                Path("file").touch()
        result = finish(start("d", cwd=tmp_path))
    finally:
        os.chdir(tmp_path)
        subprocess.run(["rm", "-rf", "d"], check=True)  # shutil.rmtree may recurse.
    assert (result.returncode, result.stdout) == (1, f"{EMPTY}  {'d/' * 1200}file\n")
    (complaint,) = [line for line in result.stderr.splitlines() if line != "1/1 files"]
    assert re.fullmatch(r"checksum_tree: [d/.]{,250}: File name too long", complaint)


def screen_of(run):
    """Return the lines that a terminal shows once `run(terminal)` and its process have ended."""
    controller, terminal = os.openpty()
    with open(controller, "rb", buffering=0) as screen:
        process = run(terminal)
        os.close(terminal)
        data = b""
        with suppress(OSError):  # This is how Linux says that the other side has closed.
            while chunk := screen.read(1 << 16):
                data += chunk
    finish(process)
    lines = []
    for written in data.decode().split("\n"):
        lines.append("")
        for part in written.split("\r"):
            lines[-1] = part + lines[-1][len(part) :]
    return lines


@needs_posix_files
def test_progress_does_not_garble_the_lines_on_a_terminal(tmp_path):
    lines = fill(tmp_path / "a", 1000)
    (tmp_path / "a/broken").symlink_to("nowhere")
    lines.append(f"checksum_tree: {tmp_path}/a/broken: No such file or directory")
    lines += fill(tmp_path / "b", 1000)
    screen = screen_of(lambda terminal: start(tmp_path, stdout=terminal, stderr=terminal))
    assert screen == [*lines, "2000/2001 files", ""]


@needs_posix_files
def test_progress_keeps_to_one_line_of_a_terminal_when_the_output_is_a_file(tmp_path):
    lines = fill(tmp_path / "tree", 300)
    with open(tmp_path / "sums", "wb") as sums:
        screen = screen_of(lambda terminal: start(tmp_path / "tree", stdout=sums, stderr=terminal))
    assert screen == ["300/300 files", ""]
    assert (tmp_path / "sums").read_text().splitlines() == lines


@needs_posix_files
def test_progress_leaves_the_terminal_to_the_reader_of_a_pipe(tmp_path):
    fill(tmp_path, 3)
    assert screen_of(lambda terminal: start(tmp_path, stderr=terminal)) == [""]
