"""One slow sum, fetched with the same `get()` twice: blocking, and then awaited."""

import asyncio

from futuretask import new_single_thread_executor, sleep


def accumulate():
    total = 0
    for number in range(300):
        total += number
        sleep(0.01)  # Unlike time.sleep, this ends on an interrupt.
    return total


async def tick():
    while True:
        print("tick: the loop is live", flush=True)
        await asyncio.sleep(0.5)


async def fetch(executor):
    ticker = asyncio.create_task(tick())
    print("awaited:", await executor.submit(accumulate).get())
    ticker.cancel()


with new_single_thread_executor() as executor:
    print("blocking:", executor.submit(accumulate).get(), flush=True)
    asyncio.run(fetch(executor))
