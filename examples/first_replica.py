"""Ask three flaky replicas, take the first good answer, and stop the others."""

import asyncio
import threading
from functools import partial

from futuretask import Interrupted, ThreadPoolExecutor, sleep

# A call that has not started is dropped without a word, so east waits until south has started.
both_asked = threading.Barrier(2)


def ask(name, seconds, works):
    if not works:
        raise ConnectionError(f"{name} is down")
    both_asked.wait()
    try:
        sleep(seconds)
    except Interrupted:
        print(f"{name} was stopped")
        raise
    return f"42, from {name}"


async def main():
    replicas = [
        partial(ask, "north", 0, works=False),
        partial(ask, "south", 60, works=True),
        partial(ask, "east", 0.2, works=True),
    ]
    async with ThreadPoolExecutor(2) as pool:  # East is asked once north has failed.
        answer = await pool.invoke_any(replicas, timeout=30)
    print("answer:", answer)


asyncio.run(main())
