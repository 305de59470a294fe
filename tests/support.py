"""What the tests share. `GUARD` only keeps a broken test from hanging."""

import inspect
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path

import anyio
import anyio.lowlevel

from futuretask import FutureTask
from futuretask._waiting.loops import current_loop

GUARD = 60
ROOT = Path(__file__).parent.parent
LOOPS = {
    "asyncio": {"backend": "asyncio"},
    "uvloop": {"backend": "asyncio", "backend_options": {"use_uvloop": True}},
    "trio": {"backend": "trio"},
}


class Gate:
    """A body that says when it has started, and returns `value` once it is opened."""

    def __init__(self, value="opened", *, deaf=False):
        self.value = value
        self.started = threading.Event()
        self._deaf = deaf
        self._opened = threading.Event()
        self._latch = FutureTask(self._opened.set)

    def __call__(self):
        self.started.set()
        if self._deaf:
            assert self._opened.wait(GUARD)
        else:
            self._latch.get_sync(GUARD)
        return self.value

    def open(self):
        self._latch.run()

    def running_on(self, executor=None):
        """Start the body, on a thread of its own by default, and return its task."""
        task = in_thread(self) if executor is None else executor.submit(self)
        assert self.started.wait(GUARD)
        return task


class Thing:
    """Can be referred to weakly."""


def fail(error):
    raise error


def in_thread(fn, *args):
    task = FutureTask(fn, *args)
    threading.Thread(target=task).start()
    return task


def eventually(condition):
    """Wait for a state that no event announces."""
    deadline = time.monotonic() + GUARD
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.001)


async def eventually_async(condition):
    with anyio.fail_after(GUARD):
        while not condition():
            await anyio.sleep(0.001)


def waiters_on(task):
    return len(task._watchers or ())


def submitters_waiting(pool):
    return sum(map(len, pool._roster.room.lines.copy().values()))


async def either(result):
    """Finish a call that follows its caller, and check that it did."""
    assert inspect.iscoroutine(result) == (current_loop() is not None)
    return await result if inspect.iscoroutine(result) else result


async def next_of(stream):
    return next(stream) if current_loop() is None else await anext(stream)


async def all_of(stream):
    return list(stream) if current_loop() is None else [item async for item in stream]


def start_python(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], **pipes | options)


def finish(process):
    try:
        out, err = process.communicate(timeout=2 * GUARD)
    finally:
        process.kill()
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def start_script(source):
    prelude = "import os, sys, threading\nfrom futuretask import *\n"
    return start_python("-W", "ignore::DeprecationWarning", "-c", prelude + textwrap.dedent(source))


def output_of(source):
    """Run a script that must end well and quietly, and return the lines that it printed."""
    result = finish(start_script(source))
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout.splitlines()
