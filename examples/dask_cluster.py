"""The same interface on a Dask cluster, here of two local processes. Needs the `dask` extra."""

import asyncio

from distributed import Client

from futuretask import ExecutorAdapter


def count_primes(below):
    return sum(all(n % d for d in range(2, int(n**0.5) + 1)) for n in range(2, below))


async def count_more(service):
    print("awaited:", await service.submit(count_primes, 100_000).get())


if __name__ == "__main__":
    with (
        Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client,
        ExecutorAdapter(client.get_executor()) as service,
    ):
        print("blocking:", list(service.map(count_primes, [10, 100, 1000])))
        asyncio.run(count_more(service))
