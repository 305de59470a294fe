"""What programs count on when a thread is started for them."""

import pytest
from support import finish, output_of, start_script


def test_on_a_plain_thread_a_new_worker_is_running_when_submit_returns():
    assert output_of("""
        for _ in range(20):
            with ThreadPoolExecutor(1) as pool:
                pool.submit(int)
                assert all(thread.ident for thread in threading.enumerate())
        print("ended")
    """) == ["ended"]


def test_the_exit_waits_for_a_thread_that_a_loop_has_only_just_started():
    assert output_of("""
        import asyncio, concurrent.futures, time

        class Engine(concurrent.futures.Executor):
            def shutdown(self, wait=True):
                time.sleep(0.05)
                print("shut down")

        async def main():
            ExecutorAdapter(Engine()).shutdown(wait=False)

        loop = asyncio.new_event_loop()
        sys.setswitchinterval(10)
        loop.run_until_complete(main())
    """) == ["shut down"]


def test_a_program_that_handles_ctrl_c_can_drain_its_default_executor():
    assert output_of("""
        import asyncio

        loop, pool, saved = asyncio.new_event_loop(), ThreadPoolExecutor(1), []
        loop.set_default_executor(pool)
        try:
            raise KeyboardInterrupt
        except KeyboardInterrupt:
            for number in range(3):
                pool.submit(lambda number=number: (sleep(0.05), saved.append(number)))
            loop.run_until_complete(loop.shutdown_default_executor())
        loop.close()
        print(saved)
    """) == ["[0, 1, 2]"]


def test_tasks_that_a_loop_leaves_to_the_exit_get_a_worker_each():
    assert output_of("""
        import asyncio

        pool, both = ThreadPoolExecutor(2), threading.Barrier(2, timeout=10)

        async def main():
            pool.submit(both.wait)
            pool.submit(lambda: (both.wait(), print("met")))

        loop = asyncio.new_event_loop()
        sys.setswitchinterval(10)
        loop.run_until_complete(main())
    """) == ["met"]


def test_a_handler_that_cuts_into_the_start_of_a_worker_gets_another():
    assert output_of("""
        pool, start = ThreadPoolExecutor(2), threading.Thread.start

        def cut_in(thread):
            threading.Thread.start = start
            print(pool.submit(str, "handler").result(10))
            start(thread)

        threading.Thread.start = cut_in
        print(pool.submit(str, "program").result(10))
    """) == ["handler", "program"]


@pytest.mark.parametrize("wait", [False, True])
def test_a_shutdown_from_a_finalizer_at_the_very_end_does_not_hang(wait):
    result = finish(
        start_script(f"""
        import concurrent.futures

        class Client:
            executor = ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1))

            def __del__(self):
                self.executor.shutdown(wait={wait})

        client = Client()
        print(client.executor.submit(int).result())
    """)
    )
    assert (result.returncode, result.stdout) == (0, "0\n")
