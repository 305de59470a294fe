"""What has gone wrong on one kind of Python only. Each test runs on every kind that can have it."""

import asyncio
import sys

import pytest
from support import GUARD, NEW_LOOPS, Gate, finish, output_of, start_python, start_script

from futuretask import FutureTask, run_on_loop


@pytest.mark.parametrize("new_loop", NEW_LOOPS)
@pytest.mark.parametrize("has_run", [False, True])
def test_a_mirror_ends_with_its_loop_while_the_thread_that_made_it_sleeps(
    new_loop, has_run, pool, no_collector
):
    loop, gate, made = new_loop(), Gate(deaf=True), []
    pool.submit(lambda: (made.append(FutureTask.from_future(loop.create_future())), gate()))
    assert gate.started.wait(GUARD)
    if has_run:
        loop.run_until_complete(asyncio.sleep(0))
    loop.close()
    assert made[0].join(GUARD / 2) and made[0].cancelled()
    gate.open()


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize("new_loop", NEW_LOOPS)
def test_run_on_loop_ends_when_the_loop_is_closed_by_a_method_that_was_looked_up_before(
    new_loop, pool, no_collector
):
    async def stop_and_wait():
        loop.stop()
        await loop.create_future()

    loop, tasks = new_loop(), []
    close = loop.close
    loop.set_exception_handler(lambda *_: None)  # It would complain of the task that is left.
    loop.call_soon(lambda: tasks.append(pool.submit(run_on_loop, stop_and_wait)))
    loop.run_forever()
    close()
    with pytest.raises(RuntimeError, match="has ended"):
        tasks[0].result(GUARD)


def test_a_dropped_stream_frees_its_worker_while_the_thread_that_made_it_sleeps():
    assert output_of("""
        import itertools

        with ThreadPoolExecutor(1) as pool, ThreadPoolExecutor(1) as maker:
            streams = []
            maker.submit(lambda: streams.append(pool.iterate(itertools.count()))).result()
            next(streams[0])
            streams.clear()
            print(pool.submit(int).result(60))
    """) == ["0"]


def test_unread_failures_are_logged_by_the_end_of_the_program():
    source = """
        pool = ThreadPoolExecutor(1)
        pool.submit(int, "dropped")
        kept = pool.submit(int, "kept")
    """
    assert finish(start_script(source)).stderr.count("its result was never read") == 2


def test_running_tasks_survives_bodies_that_look_at_their_own_frames():
    # Without the GIL, a plain walk along `f_back` crashes here.
    assert output_of("""
        import time

        def numbers(depth):
            if depth:
                yield from numbers(depth - 1)
            for number in range(3):
                sys._getframe(2)
                yield number

        def body():
            while not is_interrupted():
                sum(numbers(4))

        with ThreadPoolExecutor(2) as pool:
            tasks = [pool.submit(body), pool.submit(body)]
            names, end = set(), time.monotonic() + 1
            while time.monotonic() < end or not names:
                names |= {info.stack[0].name for info in pool.running_tasks() if info.stack}
            pool.shutdown_now()
        print(names)
    """) == ["{'body'}"]


def test_running_tasks_shows_a_deep_stack_and_names_that_are_not_ascii(pool):
    def größe_測定(depth):
        return größe_測定(depth - 1) if depth else gate()

    gate = Gate()
    pool.submit(größe_測定, 150)
    assert gate.started.wait(GUARD)
    (info,) = pool.running_tasks()
    frames = [frame for frame in info.stack if frame.name == "größe_測定"]
    assert len(frames) > 80 and {frame.filename for frame in frames} == {__file__}


@pytest.mark.parametrize("wait", ["task.get()", "task.get(3600)", "sleep(3600)", "pool.shutdown()"])
def test_ctrl_c_ends_a_blocking_wait(wait):
    # Windows delivers Ctrl-C on a thread of its own, while the main thread sleeps on.
    assert output_of(f"""
        import signal, time
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def press_ctrl_c():
            time.sleep(0.5)  # Until the wait is past its first, early look at the signals.
            if sys.platform == "win32":
                signal.raise_signal(signal.SIGINT)
            else:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            sleep(3600)

        pool = ThreadPoolExecutor(1)
        try:
            task = pool.submit(press_ctrl_c)
            {wait}
        except KeyboardInterrupt:
            print("interrupted")
        pool.shutdown_now()
    """) == ["interrupted"]


@pytest.mark.skipif(sys.version_info < (3, 15), reason="new in Python 3.15")
def test_the_package_works_with_every_import_made_lazy():
    source = """if True:
        import asyncio, futuretask
        print(asyncio.run(futuretask.to_thread(abs, -1)), futuretask.DeadlockError.__module__)
    """
    result = finish(start_python("-X", "lazy_imports=all", "-c", source))
    assert (result.stdout, result.stderr) == ("1 futuretask\n", "")
