"""A real SIGINT to a program on a loop. Its bodies take an hour, unless they are stopped."""

import signal

import pytest
from support import ASYNCIO_LOOPS, finish, needs_posix_signals, start_script

pytestmark = needs_posix_signals

SET_UP = """
import asyncio, signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)

def ready():
    print("ready", flush=True)

def hear_signals():
    # Until it has a handler of its own, asyncio can sleep through a signal.
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, int)
"""


def after_ctrl_c(program):
    process = start_script(SET_UP + program)
    assert process.stdout.readline() == "ready\n"
    process.send_signal(signal.SIGINT)
    result = finish(process)
    assert "KeyboardInterrupt" in result.stderr and "TrioInternalError" not in result.stderr
    assert result.returncode != 0
    return result.stdout.splitlines()


def test_in_a_trio_nursery_the_exit_stops_the_queue():
    program = """
import trio
pool = ThreadPoolExecutor(1)

async def main():
    async with trio.open_nursery(strict_exception_groups=True):
        pool.submit(sleep, 3600)
        pool.submit(print, "queued")
        ready()
        await trio.sleep_forever()

trio.run(main)
"""
    assert after_ctrl_c(program) == []


@pytest.mark.parametrize("library", ASYNCIO_LOOPS)
@pytest.mark.parametrize(
    "run",
    [
        "{}.run(main())",
        "with asyncio.Runner(loop_factory={}.new_event_loop) as runner: runner.run(main())",
    ],
    ids=["run", "Runner"],
)
def test_a_pool_that_is_the_loops_default_executor_is_stopped(library, run):
    program = f"""
import {library}

async def main():
    hear_signals()
    pool = ThreadPoolExecutor(1)
    asyncio.get_running_loop().set_default_executor(pool)
    call = asyncio.get_running_loop().run_in_executor(None, lambda: (ready(), sleep(3600)))
    pool.submit(print, "queued")
    await call

{run.format(library)}
"""
    assert after_ctrl_c(program) == []


@pytest.mark.parametrize("library", ASYNCIO_LOOPS)
def test_the_default_executor_is_stopped_whatever_the_loop_is_doing_just_then(library):
    program = f"""
import {library}
is_busy = threading.Event()

def handle_another_error(pool):
    try:
        raise BlockingIOError
    except BlockingIOError:
        is_busy.set()
        while not pool.is_shutdown():
            time.sleep(0.001)
        time.sleep(0.1)

class Pool(ThreadPoolExecutor):
    def shutdown(self, wait):
        self.loop.call_soon_threadsafe(handle_another_error, self)
        is_busy.wait()
        super().shutdown(wait)

async def main():
    hear_signals()
    pool = Pool(1)
    pool.loop = asyncio.get_running_loop()
    pool.loop.set_default_executor(pool)
    await pool.loop.run_in_executor(None, lambda: (ready(), sleep(3600)))

{library}.run(main())
"""
    assert after_ctrl_c(program) == []


@pytest.mark.parametrize("library", ASYNCIO_LOOPS)
def test_a_loop_that_saves_work_after_ctrl_c_was_caught_drains_its_default_executor(library):
    program = f"""
import {library}
pool = ThreadPoolExecutor(1)

def save():
    while not pool.is_shutdown():
        sleep(0.01)
    sleep(0.1)
    print("saved")

async def main():
    hear_signals()
    ready()
    await asyncio.Event().wait()

async def clean_up():
    loop = asyncio.get_running_loop()
    loop.set_default_executor(pool)
    loop.run_in_executor(None, save)
    loop.run_in_executor(None, print, "queued")

try:
    {library}.run(main())
except KeyboardInterrupt:
    {library}.run(clean_up())
    raise
"""
    assert after_ctrl_c(program) == ["saved", "queued"]


@pytest.mark.parametrize("library", ASYNCIO_LOOPS)
def test_the_compat_pool_as_default_executor_finishes_as_the_stdlibs_does(library):
    program = f"""
import {library}
from futuretask import compat
pool = compat.ThreadPoolExecutor(1)

def body():
    ready()
    while not pool.is_shutdown():
        sleep(0.01)
    sleep(0.01)
    print("finished")

async def main():
    hear_signals()
    asyncio.get_running_loop().set_default_executor(pool)
    call = asyncio.get_running_loop().run_in_executor(None, body)
    pool.submit(print, "queued")
    await call

{library}.run(main())
"""
    assert after_ctrl_c(program) == ["finished", "queued"]


@pytest.mark.parametrize(
    ("work", "caller"),
    [
        ("ready(); await trio.sleep_forever()", "await pool.run_and_join(body)"),
        ("await compute()", "await pool.run(body)"),
        ("await compute()", "pool.submit(body); await trio.sleep_forever()"),
        ("async with trio.open_nursery() as n: n.start_soon(compute)", "await pool.run(body)"),
    ],
    ids=["awaits", "computes", "computes and is not waited for", "its child computes"],
)
def test_during_run_on_loop_on_trio_the_coroutine_and_the_program_end(work, caller):
    program = f"""
import trio
pool = ThreadPoolExecutor(1)

async def compute():
    ready()
    while True:
        time.sleep(0.01)

async def call():
    try:
        {work}
    finally:
        print("cleaned up")

def body():
    run_on_loop(call)

async def main():
    {caller}

trio.run(main)
"""
    assert after_ctrl_c(program) == ["cleaned up"]
