"""Ctrl-C in a group, a stream or `run_and_join`: a real SIGINT, and at every point of a block."""

import itertools
import signal
from contextlib import suppress
from functools import partial

import pytest
from faults.points import every_point
from support import ROOT, Gate, fail, finish, needs_posix_signals, start_script
from support_blocks import ends_by_itself

SET_UP = f"""
import asyncio, signal, trio, uvloop
sys.path.append({str(ROOT / "tests")!r})
from support import wait_all_threads_blocked
signal.signal(signal.SIGINT, signal.default_int_handler)
pool = ThreadPoolExecutor(daemon=True)

def body():
    try:
        wait_all_threads_blocked()
        print("ready", flush=True)
        sleep(3600)
    finally:
        wait_all_threads_blocked()
        print("cleaning up", flush=True)
        clean_up()
        print("left", flush=True)

def source():
    yield body()

def group():
    with pool.task_group() as group:
        group.submit(body)

def stream():
    with pool.iterate(source()) as items:
        list(items)

async def async_group():
    async with pool.task_group() as group:
        group.submit(body)

async def run_and_join():
    await pool.run_and_join(body)

async def main(block):
    if loop := asyncio._get_running_loop():
        # Until it has a handler of its own, asyncio can sleep through a signal.
        loop.add_signal_handler(signal.SIGUSR1, int)
    try:
        await block()
    finally:
        print("block ended", flush=True)

def blocking_main(block):
    try:
        block()
    finally:
        print("block ended", flush=True)
"""
BLOCKING = ["blocking_main(group)", "blocking_main(stream)"]
ON_LOOPS = [
    run.format(block)
    for block in ("async_group", "run_and_join")
    for run in ("asyncio.run(main({}))", "uvloop.run(main({}))", "trio.run(main, {})")
]


def start_and_interrupt(program, clean_up):
    process = start_script(f"{SET_UP}\nclean_up = {clean_up}\n{program}")
    assert process.stdout.readline() == "ready\n"
    process.send_signal(signal.SIGINT)
    return process


@pytest.mark.parametrize("program", BLOCKING + ON_LOOPS)
@needs_posix_signals
def test_ctrl_c_leaves_as_itself_once_the_body_has_left(program):
    result = finish(start_and_interrupt(program, "int"))
    assert result.stdout.splitlines() == ["cleaning up", "left", "block ended"]
    assert result.returncode == -signal.SIGINT and result.stderr.endswith("KeyboardInterrupt\n")


@pytest.mark.parametrize("program", BLOCKING)
@needs_posix_signals
def test_a_second_ctrl_c_ends_a_blocking_wait(program):
    process = start_and_interrupt(program, "threading.Event().wait")
    assert process.stdout.readline() == "cleaning up\n"
    process.send_signal(signal.SIGINT)
    result = finish(process)
    assert (result.returncode, result.stdout) == (-signal.SIGINT, "block ended\n")


# Ctrl-C can come inside a finalizer.
at_any_point = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
ctrl_c = partial(fail, KeyboardInterrupt)


@at_any_point
def test_after_ctrl_c_at_any_point_of_a_group_no_body_is_left(pool, no_collector):
    def block():
        with suppress(KeyError), pool.task_group() as group:
            Gate().running_on(group)
            raise KeyError

    outlived = set()
    for point in every_point():
        with suppress(KeyboardInterrupt):
            point.cut(block, ctrl_c)
        for running in pool.running_tasks():
            outlived.add(point.place)
            assert running.task.cancel(True) and running.task.join()
    assert len(outlived) <= 2  # Nothing can guard the call of `__exit__` and its first line.


@at_any_point
def test_after_ctrl_c_at_any_point_of_a_stream_the_pool_ends(make_pool, no_collector):
    def block(pool):
        with pool.iterate(itertools.count(), buffersize=2) as stream:
            assert list(itertools.islice(stream, 3)) == [0, 1, 2]

    for point in every_point():
        pool = make_pool(1)
        with suppress(KeyboardInterrupt):
            point.cut(partial(block, pool), ctrl_c)
        assert ends_by_itself(pool)
