"""One request to stop gives one `Task.cancel()`, however many ways lead it to the coroutine."""

import asyncio

import pytest
from support import GUARD, finish, start_script

from futuretask import LoopExecutor, run_on_loop


class Transaction:
    """Rolls back over several turns of the loop, so that a second cancel would cut that short."""

    def __init__(self):
        self.started, self.rolled_back = asyncio.Event(), False

    async def run(self):
        try:
            self.started.set()
            await asyncio.sleep(GUARD)
        finally:
            for _ in range(20):
                await asyncio.sleep(0.001)
            self.rolled_back = True


@pytest.mark.asyncio
async def test_a_cancel_that_passes_through_run_and_then_the_executors_block():
    transactions = Transaction(), Transaction()

    async def block():
        async with LoopExecutor(cancellation="native") as executor:
            await asyncio.gather(*(executor.run(each.run) for each in transactions))

    caller = asyncio.create_task(block())
    for each in transactions:
        await each.started.wait()
    caller.cancel()
    with pytest.raises(asyncio.CancelledError):
        await caller
    assert [each.rolled_back for each in transactions] == [True, True]


async def through_a_loop_executor(pool, transaction):
    async with LoopExecutor(cancellation="native") as executor:
        await executor.run_and_join(transaction.run)


async def through_run_on_loop(pool, transaction):
    await pool.run_and_join(run_on_loop, transaction.run)


@pytest.mark.parametrize("call", [through_a_loop_executor, through_run_on_loop])
def test_the_end_of_asyncio_run_that_cancels_both_the_coroutine_and_its_caller(pool, call):
    async def main():
        transaction = Transaction()
        transaction.caller = asyncio.create_task(call(pool, transaction))
        await transaction.started.wait()
        await asyncio.sleep(0)
        return transaction

    # asyncio cancels the tasks in the order of a set, which differs from run to run.
    assert all(asyncio.run(main()).rolled_back for _ in range(10))


def test_a_ctrl_c_that_passes_through_the_block_and_then_ends_the_program():
    script = start_script("""
        import asyncio

        started, rolling_back = threading.Event(), threading.Event()

        async def transaction():
            try:
                started.set()
                await asyncio.sleep(60)
            finally:
                rolling_back.set()
                await asyncio.sleep(0.3)
                print("rolled back")

        try:
            with LoopExecutor.in_thread(cancellation="native") as executor:
                executor.submit(transaction)
                started.wait()
                raise KeyboardInterrupt
        finally:
            rolling_back.wait()
    """)
    assert finish(script).stdout == "rolled back\n"
