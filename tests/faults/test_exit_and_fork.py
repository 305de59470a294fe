import pytest
from support import needs_fork, output_of


@pytest.mark.parametrize(
    "executor", ["ThreadPoolExecutor(1)", "ThreadPerTaskExecutor()", "LoopExecutor.in_thread()"]
)
def test_a_script_that_forgets_to_shut_down_finishes_its_tasks(executor):
    assert (
        output_of(f"""
        executor = {executor}
        def body():
            while not executor.is_shutdown():
                sleep(0.001)
            os.write(1, b"ran\\n")
        for _ in range(3):
            executor.submit(body)
    """)
        == ["ran"] * 3
    )


def test_a_daemon_pool_does_not_hold_up_the_exit():
    assert output_of("""
        pool = ThreadPoolExecutor(1, daemon=True)
        pool.submit(threading.Event().wait)
        pool.submit(print, "never")
        print("leaving")
    """) == ["leaving"]


@pytest.mark.parametrize(
    "executor",
    ["ThreadPoolExecutor()", "ThreadPoolExecutor(daemon=True)", "ThreadPerTaskExecutor()"],
)
def test_a_submit_during_the_exit_is_rejected(executor):
    lines = output_of(f"""
        import atexit
        old = {executor}
        def submit():
            for executor in (old, {executor}):
                try:
                    executor.submit(print, "accepted")
                except RejectedExecutionError as error:
                    print(error)
            DirectExecutor().submit(print, "direct")
        atexit.register(submit)
        threading.Thread(target=lambda: (threading.main_thread().join(), submit())).start()
    """)
    rejected = "cannot schedule new futures after interpreter shutdown"
    assert lines == [rejected, rejected, "direct"] * 2


def test_every_submit_that_races_the_exit_runs_or_is_rejected():
    assert output_of("""
        import atexit
        pool, ran, accepted, going = ThreadPoolExecutor(2), [], [], threading.Event()
        def flood():
            try:
                while True:
                    accepted.append(pool.submit(ran.append, 1))
                    going.set()
            except RejectedExecutionError:
                pass
        atexit.register(lambda: print(len(ran) == len(accepted) > 0))
        threading.Thread(target=flood).start()
        going.wait()
    """) == ["True"]


@pytest.mark.parametrize(
    "executor", ["ThreadPoolExecutor(1, queue_capacity=1)", "ThreadPerTaskExecutor()"]
)
@needs_fork
def test_after_a_fork_the_child_cancels_what_was_unfinished_and_works(executor):
    assert output_of(f"""
        import concurrent.futures
        executor, started, gate = {executor}, threading.Event(), threading.Event()
        tasks = [executor.submit(lambda: (started.set(), gate.wait(), 1)[2]) for _ in range(2)]
        tasks[0].add_done_callback(lambda _: print("callback", flush=True))
        started.wait()
        stream = as_completed(tasks)
        if os.fork() == 0:
            print([task.cancelled() and task.join(0) for task in stream])
            print(len(concurrent.futures.wait(tasks).done), executor.submit(int, 7).get())
            sys.exit()
        os.wait()
        gate.set()
        executor.shutdown()
        print([task.get() for task in tasks])
    """) == ["[True, True]", "2 7", "callback", "[1, 1]"]


@needs_fork
def test_a_body_that_forks_goes_on_in_the_child_and_can_use_its_pool():
    assert output_of("""
        import multiprocessing
        pool = ThreadPoolExecutor(1)
        def child():
            print(pool.submit(int, 7).get(), task.done(), flush=True)
        def body():
            process = multiprocessing.get_context("fork").Process(target=child)
            process.start()
            process.join()
        task = FutureTask(body)
        pool.execute(task)
        task.get()
    """) == ["7 False"]


@needs_fork
def test_the_loop_of_the_parent_is_gone_in_the_child():
    assert output_of("""
        import asyncio
        with LoopExecutor.in_thread() as executor:
            task = executor.submit(asyncio.sleep, 3600)
            if os.fork() == 0:
                print(task.cancelled(), executor.is_terminated(), flush=True)
                os._exit(0)
            os.wait()
            print(task.cancel(True))
    """) == ["True True", "True"]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
@needs_fork
def test_a_child_that_was_forked_from_a_loop_is_a_plain_thread(backend):
    assert output_of(f"""
        import anyio
        async def main():
            if os.fork() == 0:
                print(ThreadPoolExecutor().submit(int, 7).get(), flush=True)
                os._exit(0)
            os.wait()
        anyio.run(main, backend={backend!r})
    """) == ["7"]


def test_a_late_finalizer_can_shut_a_daemon_pool_down():
    assert output_of("""
        class Owner:
            def __init__(self):
                self.pool = ThreadPoolExecutor(1, daemon=True)
                self.pool.submit(threading.Event().wait)
            def __del__(self, write=os.write):
                self.pool.shutdown()
                write(1, b"done")
        owner = Owner()
    """) == ["done"]
