import asyncio
import gc
import weakref

import pytest
import trio
from support import (
    ASYNCIO_LOOPS,
    GUARD,
    NEW_LOOPS,
    Gate,
    current_loop,
    in_thread,
    needs_posix_signals,
    output_of,
    wait_all_threads_blocked,
)

from futuretask import FutureTask


@pytest.mark.parametrize("new_loop", NEW_LOOPS)
@pytest.mark.parametrize("closed", [False, True])
def test_a_waiter_whose_loop_has_stopped_or_closed_harms_nobody(make_pool, new_loop, closed, log):
    pool, gate, loop = make_pool(1), Gate(), new_loop()
    task = gate.running_on(pool)
    stranded = loop.create_task(task.get_async())
    loop.run_until_complete(asyncio.sleep(0))
    if closed:
        loop.close()
    others = [in_thread(task.get), in_thread(asyncio.run, task.get_async())]
    wait_all_threads_blocked(*others)
    gate.open()
    assert [other.get(GUARD) for other in others] == ["opened"] * 2
    assert pool.submit(int).get(GUARD) == 0
    if not closed:
        assert loop.run_until_complete(stranded) == "opened"
        loop.close()
    assert log() == []


def test_a_waiter_whose_trio_run_has_ended_harms_nobody():
    task = FutureTask(int)
    waiter = task.get_async()

    async def abandon():
        waiter.send(None)

    trio.run(abandon)
    task.run()
    assert task.get() == 0
    waiter.close()


def test_trio_as_a_guest_and_its_asyncio_host_both_wait(pool):
    gate = Gate()
    task = gate.running_on(pool)

    async def guest():
        return await task.get()

    async def host():
        loop = asyncio.get_running_loop()
        ended = loop.create_future()
        trio.lowlevel.start_guest_run(
            guest,
            run_sync_soon_threadsafe=loop.call_soon_threadsafe,
            done_callback=ended.set_result,
        )
        return await task.get(), (await ended).unwrap()

    in_thread(lambda: (wait_all_threads_blocked(), gate.open()))
    assert asyncio.run(host()) == ("opened", "opened")


@pytest.mark.parametrize("module", ASYNCIO_LOOPS)
@needs_posix_signals
def test_a_flood_of_completions_costs_one_wake_up_and_loses_no_signal(module):
    lines = output_of(f"""
        import asyncio, signal, {module}

        async def main():
            loop = asyncio.get_running_loop()
            tasks = [FutureTask(int) for _ in range(20_000)]
            waiters = asyncio.gather(*[task.get() for task in tasks])
            await asyncio.sleep(0)
            signalled = asyncio.Event()
            loop.add_signal_handler(signal.SIGTERM, signalled.set)
            wake_ups, real = [], loop.call_soon_threadsafe
            loop.call_soon_threadsafe = lambda *a, **k: (wake_ups.append(1), real(*a, **k))
            # The first goes alone, since workers that come at the same moment may each ask for one.
            with ThreadPoolExecutor(1) as pool:  # These blocks keep the loop busy.
                pool.execute(tasks[0])
            with ThreadPoolExecutor(4) as pool:
                for task in tasks[1:]:
                    pool.execute(task)
            os.kill(os.getpid(), signal.SIGTERM)
            await signalled.wait()
            print(len(await waiters), len(wake_ups))

        {module}.run(main())
    """)
    assert lines == ["20000 1"]


@pytest.mark.asyncio
async def test_nobody_awaiting_means_no_wake_up(pool):
    wake_ups = []
    loop = asyncio.get_running_loop()
    loop.call_soon_threadsafe = lambda *args, **kwargs: wake_ups.append(args)
    assert pool.submit(int).get_sync() == 0
    del loop.call_soon_threadsafe
    assert wake_ups == []


def test_a_finished_loop_is_collected(loop, pool):
    pending = FutureTask(int)

    async def main():
        await pool.submit(int).get()
        assert not await pending.join(0.001)
        return weakref.ref(current_loop())

    reference = loop(main)
    pool.shutdown()
    gc.collect()
    assert reference() is None
