"""What programs count on when a thread is started for them."""

from support import output_of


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
