"""What the tests share, all on the public API. `GUARD` only keeps a broken test from hanging."""

import asyncio
import gc
import inspect
import os
import subprocess
import sys
import sysconfig
import textwrap
import threading
import time
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import FrameType, FunctionType, ModuleType

import anyio
import anyio.lowlevel
import pytest
import trio

from futuretask import FutureTask

GUARD = 60
ROOT = Path(__file__).parent.parent
LOOPS = {
    "asyncio": {"backend": "asyncio"},
    "uvloop": {"backend": "asyncio", "backend_options": {"use_uvloop": True}},
    "trio": {"backend": "trio"},
}
if find_spec("uvloop") is None:  # There is none for Windows or PyPy.
    del LOOPS["uvloop"]
ASYNCIO_LOOPS = [name for name in LOOPS if name != "trio"]
NEW_LOOPS = [import_module(name).new_event_loop for name in ASYNCIO_LOOPS]
RUNS = [import_module(name).run for name in ASYNCIO_LOOPS]

WINDOWS = sys.platform == "win32"
HAS_PROC = not WINDOWS and os.path.isdir("/proc/self/task")  # Wine shows Linux's files too.
FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
needs_fork = pytest.mark.skipif(WINDOWS, reason="Windows has no fork")
needs_posix_signals = pytest.mark.skipif(WINDOWS, reason="Windows has no POSIX signals")
needs_posix_files = pytest.mark.skipif(WINDOWS, reason="needs POSIX files, pipes or terminals")
needs_unix = pytest.mark.skipif(WINDOWS, reason="this example needs a Unix")
needs_uvloop = pytest.mark.skipif("uvloop" not in LOOPS, reason="needs uvloop")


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


def once_freed(condition):
    """Tell whether `condition` holds, now that objects have lost their last reference.

    With the GIL, it must hold at once. The free-threaded build leaves an object to the thread that
    made it, which may be asleep, or to the next collection.
    """
    holds = condition()
    if FREE_THREADED and not holds:
        eventually(lambda: (gc.collect(), condition())[1])
        return True
    return holds


async def eventually_async(condition):
    with anyio.fail_after(GUARD):
        while not condition():
            await anyio.sleep(0.001)


_observer = threading.Lock()


def wait_all_threads_blocked(*calls):
    """Wait until every other thread sleeps, and check that none of the tasks `calls` has ended.

    By then each waiter is parked, each free worker is idle, and each loop on another thread has
    nothing to run. A timed wait counts as sleep, and a thread that polls or spins holds this up.
    For the coroutines of this thread's own loop, use `anyio.wait_all_tasks_blocked`.
    """
    with _observer:  # Two observers would each see the other move.
        eventually(_other_threads_sleep)
    assert not any(call.done() for call in calls), "a call has ended instead of blocking"


def wait_until_asleep(process):
    """Wait for a moment at which every thread of `process` sleeps. Only Linux can tell."""
    if HAS_PROC:
        eventually(lambda: _threads_sleep(process.pid))


def _other_threads_sleep():
    if HAS_PROC:
        return _threads_sleep("self")
    # Without the kernel's word, this is only a good guess. It takes many short looks, since a pause
    # of the whole process could use up one long one.
    before = _positions()
    for _ in range(10):
        time.sleep(0.01)
        if before != _positions():
            return False
    return True


def _threads_sleep(pid):
    # One look is not enough, since a thread that waits for the GIL sleeps too. But to give up the
    # GIL wakes such a thread, and the second look then finds it runnable or finds that it has run,
    # however loaded the machine is.
    if (before := _sleep_counts(pid)) is None:
        return False
    time.sleep(0.001)
    return before == _sleep_counts(pid)


def _sleep_counts(pid):
    """Return how often each other thread has gone to sleep, or `None` if one is awake."""
    counts = {}
    for thread in set(os.listdir(f"/proc/{pid}/task")) - {str(threading.get_native_id())}:
        try:
            status = Path(f"/proc/{pid}/task", thread, "status").read_bytes()
        except (FileNotFoundError, ProcessLookupError):
            return None  # It has just ended, and may have woken another.
        if b"\nState:\tS" not in status:
            return None
        counts[thread] = status.partition(b"\nvoluntary_ctxt_switches:")[2].split()[:1]
    return counts


def _positions():
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    return {thread: (frame.f_code, frame.f_lasti) for thread, frame in frames.items()}


def held_by(*roots):
    """Return the objects that `roots` keep alive, short of globals, exceptions and plain values."""
    ignored = (type, ModuleType, FrameType, BaseException, int, float, str, type(None))
    found, pending = {}, list(roots)
    while pending:
        item = pending.pop()
        if id(item) not in found and not isinstance(item, ignored):
            found[id(item)] = item
            if isinstance(item, FunctionType):
                pending += item.__closure__ or ()
            else:
                pending += gc.get_referents(item)
    return list(found.values())


def waiters_held_by(*tasks):
    """Return what `tasks` keep alive of the things that a thread or a coroutine can park on."""
    lock = type(threading.Lock())
    return [
        item
        for item in held_by(*tasks)
        if isinstance(item, asyncio.Future | trio.Event | trio.lowlevel.Task)
        or (isinstance(item, lock) and item.locked())
    ]


def current_loop():
    """Return this thread's trio token or asyncio loop, or `None` on a plain thread."""
    with suppress(RuntimeError):
        trio.lowlevel.current_task()  # The host of a guest run has the token too, but no task.
        return trio.lowlevel.current_trio_token()
    with suppress(RuntimeError):
        return asyncio.get_running_loop()
    return None


def drive(coroutine):
    """Run a coroutine that never suspends, with no loop, and return its value."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value
    coroutine.close()
    raise AssertionError("the coroutine suspended on a thread that has no loop")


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
