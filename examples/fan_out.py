"""Run commands side by side. When one fails, kill the others and wait until they have gone.

    fan_out.py "ruff check" "mypy src" "pytest -q"

A timeout or Ctrl-C does the same. Without a command, it runs three of its own, of which one fails.
Needs a Unix.
"""

import argparse
import os
import shlex
import signal
import subprocess
import sys
from contextlib import suppress

from futuretask import ThreadPoolExecutor, is_interrupted, on_interrupt

DEMO = ["true", "sleep 600", "sh -c 'sleep 0.5; exit 3'"]


def say(line):
    sys.stderr.write(line + "\n")  # One write, so that the lines of two threads cannot mix.


def kill_with_children(process):
    with suppress(ProcessLookupError):  # It has just ended by itself.
        os.killpg(process.pid, signal.SIGKILL)


def run(command):
    with (
        subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0) as process,
        on_interrupt(lambda: kill_with_children(process)),
    ):
        status = process.wait()
    if is_interrupted():
        say(f"stopped: {shlex.join(command)}")
    elif status != 0:
        raise RuntimeError(f"{shlex.join(command)} ended with status {status}")
    else:
        say(f"passed: {shlex.join(command)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commands", nargs="*", type=shlex.split, metavar="COMMAND")
    parser.add_argument("--jobs", type=int, default=8, help="commands that run at once")
    parser.add_argument("--timeout", type=int, help="seconds for all of them")
    options = parser.parse_args()
    if options.jobs < 1 or not all(options.commands):
        parser.error("--jobs must be at least 1, and no command may be empty")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Have it unwind as Ctrl-C does.

    status = 0
    try:
        # The group's block ends only when every task has, so no command outlives it.
        with ThreadPoolExecutor(options.jobs) as pool, pool.task_group(options.timeout) as group:
            for command in options.commands or map(shlex.split, DEMO):
                group.submit(run, command)
    except* (RuntimeError, OSError) as failures:  # A timeout is an OSError too.
        for error in failures.exceptions:
            say(f"failed: {error}")
        status = 1
    except* KeyboardInterrupt:
        status = 130
    return status


if __name__ == "__main__":
    sys.exit(main())
