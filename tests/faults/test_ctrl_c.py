"""A real SIGINT. The bodies would sleep for an hour, so to end at all is to have stopped them."""

import signal

import pytest
from support import ROOT, finish, needs_posix_signals, start_script

pytestmark = needs_posix_signals

SET_UP = """
import asyncio, signal, trio, uvloop
signal.signal(signal.SIGINT, signal.default_int_handler)

def start(pool):
    started = threading.Barrier(3)
    tasks = [pool.submit(lambda: (started.wait(), sleep(3600))) for _ in range(2)]
    tasks += [pool.submit(sleep, 3600) for _ in range(5)]
    started.wait()
    print("ready", flush=True)
    return tasks[0]

async def main(wait):
    if loop := asyncio._get_running_loop():
        # Until it has a handler of its own, asyncio can sleep through a signal.
        loop.add_signal_handler(signal.SIGUSR1, int)
    async with ThreadPoolExecutor(2) as pool:
        task = start(pool)
        if wait:
            await task.get()

pool = ThreadPoolExecutor(2)
"""
PROGRAMS = {
    "get": "start(pool).get()",
    "get in with": "with pool: start(pool).get()",
    "end of with": "with pool: start(pool)",
    "shutdown": "start(pool); pool.shutdown()",
    "asyncio": "asyncio.run(main(True))",
    "end of async with": "asyncio.run(main(False))",
    "uvloop": "uvloop.run(main(True))",
    "trio": "trio.run(main, True)",
    "loop in thread": """
with LoopExecutor.in_thread() as executor:
    task = executor.submit(asyncio.sleep, 3600)
    print("ready", flush=True)
    task.get()
""",
}


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_one_ctrl_c_ends_the_program(program):
    process = start_script(SET_UP + program)
    assert process.stdout.readline() == "ready\n"
    process.send_signal(signal.SIGINT)
    result = finish(process)
    assert result.returncode == -signal.SIGINT
    assert result.stderr.endswith("KeyboardInterrupt\n")


def test_one_ctrl_c_ends_the_wait_at_exit():
    process = start_script(
        SET_UP
        + f"""
sys.path.append({str(ROOT / "tests")!r})
from support import eventually, wait_all_threads_blocked

def body():
    eventually(pool.is_shutdown)
    wait_all_threads_blocked()
    print("ready", flush=True)
    sleep(3600)
task = pool.submit(body)
"""
    )
    assert process.stdout.readline() == "ready\n"
    process.send_signal(signal.SIGINT)
    assert finish(process).stderr == ""
