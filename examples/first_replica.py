"""Ask three flaky replicas, take the first good answer, and stop the others."""

import asyncio
import threading
from functools import partial

from futuretask import Interrupted, ThreadPoolExecutor, sleep

# A call that has not started is dropped without a word, so none answers until all have started.
all_asked = threading.Barrier(3)


def ask(name, seconds, works):
    all_asked.wait()
    try:
        sleep(seconds)
    except Interrupted:
        print(f"{name} was stopped")
        raise
    if not works:
        raise ConnectionError(f"{name} is down")
    return f"42, from {name}"


async def main():
    replicas = [
        partial(ask, "north", 0.01, works=False),
        partial(ask, "south", 60, works=True),
        partial(ask, "east", 0.2, works=True),
    ]
    async with ThreadPoolExecutor(3) as pool:
        answer = await pool.invoke_any(replicas, timeout=30)
    print("answer:", answer)


asyncio.run(main())
