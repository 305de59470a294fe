"""Test suites forbid blocking calls on their loop with blockbuster. `asyncio.to_thread` passes."""

from support import output_of


def test_nothing_that_a_coroutine_calls_blocks_its_loop():
    assert output_of("""
        import asyncio, concurrent.futures, time
        from blockbuster import blockbuster_ctx

        def query():
            with interruptible(by=int):
                started.set()
                sleep(None)

        async def main():
            assert await to_thread(int) == 0
            async with ThreadPoolExecutor(2, queue_capacity=2) as pool:
                async with pool.task_group(timeout=60) as group:
                    assert await group.submit(int) == 0
                    group.submit(query)
                    await to_thread(started.wait)
                    group.cancel()
                assert [item async for item in pool.iterate(range(2))] == [0, 1]
            async with ThreadPerTaskExecutor() as executor:
                assert await executor.run(int) == 0
            async with ExecutorAdapter(concurrent.futures.ThreadPoolExecutor()) as executor:
                assert await executor.run(int) == 0
            print("never blocked")

        async def guarded():
            with blockbuster_ctx():
                await main()

        started = threading.Event()
        asyncio.run(guarded())
    """) == ["never blocked"]
