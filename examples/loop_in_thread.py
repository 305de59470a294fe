"""A program without a loop uses async code, and cancels it.

Usage: loop_in_thread.py [asyncio|uvloop|trio]
"""

import argparse
import threading

import anyio

from futuretask import LoopExecutor

LOOPS = {
    "asyncio": ("asyncio", None),
    "uvloop": ("asyncio", {"use_uvloop": True}),
    "trio": ("trio", None),
}


async def fetch(page):
    await anyio.sleep(0.1)  # All the pages wait at once.
    return f"page {page}"


async def listen(listening):
    try:
        listening.set()
        await anyio.sleep_forever()
    finally:
        print("the listener cleaned up")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("loop", nargs="?", choices=LOOPS, default="asyncio")
backend, options = LOOPS[parser.parse_args().loop]

with LoopExecutor.in_thread(backend, options, cancellation="native") as executor:
    listening = threading.Event()
    listener = executor.submit(listen, listening)
    print(list(executor.map(fetch, range(3))))
    listening.wait()
    listener.cancel(True)
    listener.join()
    print("the listener is", listener.state.name)
