"""examples/checksum_tree.py against a serial Python loop, each as a whole program.

The files are in the page cache, and the times include the start of the interpreter.
"""

import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from time import perf_counter

from harness import expect, medians, print_table, turns

SERIAL = """
import hashlib, os, sys

def main():
    for folder, subfolders, names in os.walk(sys.argv[1]):
        subfolders.sort()
        for name in sorted(names):
            path = os.path.join(folder, name)
            digest = hashlib.sha256()
            with open(path, "rb", buffering=0) as file:
                while block := file.read(256 * 1024):
                    digest.update(block)
            sys.stdout.write(f"{digest.hexdigest()}  {path}\\n")

main()
"""
PROGRAMS = {
    "serial": ["-c", SERIAL],
    "ours": [Path(__file__).parent.parent / "examples/checksum_tree.py"],
}
FILES_IN_A_FOLDER = 500


def make_tree(root, count, size):
    content = os.urandom(size)
    for number in range(count):
        folder = Path(root, str(number // FILES_IN_A_FOLDER))
        folder.mkdir(exist_ok=True)
        (folder / str(number)).write_bytes(content + str(number).encode())
    os.sync()  # Otherwise the kernel would write them out during the rounds.


def run(program, root):
    """Return the output, and the seconds to the first line, to the end, and of CPU time."""
    # Unbuffered output would cost the serial loop a system call for each line. Without cached
    # bytecode, each round would time the compiler.
    environment = os.environ | {"PYTHONUNBUFFERED": "", "PYTHONDONTWRITEBYTECODE": ""}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    before, start = os.times(), perf_counter()
    with subprocess.Popen([sys.executable, *program, root], env=environment, **pipes) as process:
        output = process.stdout.readline()
        first = perf_counter() - start
        output += process.stdout.read()
    wall, after = perf_counter() - start, os.times()
    expect(process.returncode, 0)
    cpu = after.children_user + after.children_system
    cpu -= before.children_user + before.children_system
    return output, {"first": first, "wall": wall, "cpu": cpu}


def compare(root, rounds):
    samples, outputs = defaultdict(list), set()
    for counts, name, program in turns(PROGRAMS, rounds):
        output, seconds = run(program, root)
        outputs.add(output)
        if counts:
            for measure, value in seconds.items():
                samples[name, measure].append(value)
    expect(len(outputs), 1)
    return medians(samples)


def checksums(effort):
    rows = []
    for count, kibibytes in [(effort.of(50_000), 2), (effort.of(32), 32 * 1024)]:
        with tempfile.TemporaryDirectory() as root:
            make_tree(root, count, kibibytes * 1024)
            seconds = compare(root, effort.rounds)
        rows.append(
            [
                f"{count:,} of {kibibytes:,} KiB",
                f"{seconds['serial', 'wall']:.2f}",
                f"{seconds['serial', 'wall'] / seconds['ours', 'wall']:.2f}",
                f"{seconds['ours', 'cpu'] / max(seconds['serial', 'cpu'], 0.01):.2f}",
                f"{seconds['ours', 'first']:.2f}",
            ]
        )
    header = ["files", "serial loop, s", "our rate", "our CPU time", "our first line, s"]
    print_table("checksum_tree.py, as ratios to a serial loop", header, rows)
