"""The forms of `interruptible`, where a block reaches, and the pool's option."""

import asyncio
import concurrent.futures
import inspect
import logging
import multiprocessing
import socket
import threading
import time
from contextlib import contextmanager, suppress
from functools import partial

import anyio
import pytest
from support import GUARD, WINDOWS, Gate, in_thread, output_of, wait_all_threads_blocked
from support_stopping import LONG, as_a_task, blocked_in, ending_of, interrupt_during

import futuretask
from futuretask import (
    ExecutorAdapter,
    FutureTask,
    Interrupted,
    State,
    check_interrupted,
    interruptible,
    is_interrupted,
    on_interrupt,
    uninterruptible,
)


def is_cut():
    """Tell whether a hook raises here and now. The caller has interrupted the task."""
    assert is_interrupted()
    return isinstance(ending_of(lambda: time.sleep(0.001)), Interrupted)


def would_be_cut(task):
    task.interrupt()
    return is_cut()


# The forms


def test_a_with_block_cuts_from_its_start_to_its_end():
    def body(task):
        before = would_be_cut(task)
        with interruptible():
            inside = is_cut(), is_interrupted()
        return before, inside, would_be_cut(task)

    assert as_a_task(body) == (False, (True, False), False)


def test_a_wrapped_function_keeps_its_name_and_signature_and_binds_as_a_method():
    class Client:
        @interruptible
        def fetch(self, task, *, fn=None):
            """Fetches."""
            return would_be_cut(task), fn

    assert as_a_task(lambda task: Client().fetch(task, fn=1)) == (True, 1)
    assert (Client.fetch.__name__, Client.fetch.__doc__) == ("fetch", "Fetches.")
    assert str(inspect.signature(Client.fetch)) == "(self, task, *, fn=None)"


async def test_a_timeout_on_a_loop_stops_the_call(loop, pool):
    started, ended = threading.Event(), FutureTask(int)

    def body():
        try:
            started.set()
            time.sleep(LONG)
        finally:
            ended.run()

    async with anyio.create_task_group() as group:
        group.start_soon(pool.run, interruptible(body))
        await pool.run(started.wait, GUARD)
        group.cancel_scope.cancel()
    assert await ended.join(GUARD)


def test_each_step_of_a_generator_is_in_the_block_and_its_consumer_is_not():
    seen = []

    @interruptible
    def steps(task):
        try:
            sent = yield would_be_cut(task)
            with suppress(KeyError):
                yield sent, would_be_cut(task)
            yield would_be_cut(task)
        finally:
            seen.append(would_be_cut(task))

    def body(task):
        generator = steps(task)
        seen.extend([next(generator), would_be_cut(task), generator.send("sent")])
        seen.append(generator.throw(KeyError()))
        generator.close()

    as_a_task(body)
    assert seen == [True, False, ("sent", True), True, True]
    assert inspect.isgeneratorfunction(steps)


def test_a_generator_returns_its_value_and_keeps_its_own_block_across_a_yield():
    @interruptible
    def steps(task):
        with uninterruptible():
            yield
            inside = would_be_cut(task)
        return inside, is_cut()

    def consume(task):
        generator = steps(task)
        next(generator)
        with pytest.raises(StopIteration) as stop:
            next(generator)
        return stop.value.value, would_be_cut(task)

    assert as_a_task(consume) == ((False, True), False)


def test_bad_input_is_refused():
    async def coroutine():
        pass

    async def generator():
        yield

    for fn in (coroutine, generator, partial(coroutine)):
        with pytest.raises(TypeError, match="async def"):
            interruptible(fn)
    for call, message in [
        (lambda: interruptible(None), "not callable"),
        (lambda: interruptible(by=None), "without calling it"),
        (lambda: interruptible(by=coroutine), "async def"),
        (lambda: interruptible(int, by=int), "not both"),
        (lambda: interruptible()(int), "without parentheses"),
        (lambda: futuretask.ThreadPoolExecutor(interruptible="yes"), "interruptible"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()


# Where a block reaches


def test_outside_a_task_a_block_does_nothing():
    with interruptible(), interruptible(by=pytest.fail), uninterruptible():
        time.sleep(0.001)
    assert list(interruptible(lambda: (yield 1))()) == [1]


def test_a_thread_or_a_task_that_the_body_starts_is_not_in_its_block():
    def body(task):
        with interruptible():
            task.interrupt()
            nested, other = as_a_task(would_be_cut), in_thread(as_a_task, would_be_cut)
            assert is_cut()  # `Thread.start`, which waits on an event, has left the interrupt.
            return nested, other.result(GUARD)

    assert as_a_task(body) == (False, False)


def test_the_innermost_block_decides():
    def body(task):
        with interruptible():
            with uninterruptible():
                seen = [would_be_cut(task)]
                with interruptible():
                    seen.append(is_cut())
                seen.append(would_be_cut(task))
            with on_interrupt(int):  # It only listens.
                return [*seen, is_cut()]

    assert as_a_task(body) == [False, True, False, True]


def test_one_block_object_serves_twice_over_and_in_many_threads():
    block, meeting = interruptible(), threading.Barrier(2, timeout=GUARD)

    def body(task):
        with block:
            with block:
                meeting.wait()
            meeting.wait()
            inside = would_be_cut(task)
        return inside, would_be_cut(task)

    tasks = [in_thread(as_a_task, body) for _ in range(2)]
    assert [task.result(GUARD) for task in tasks] == [(True, False)] * 2


def test_a_retry_loop_lets_the_interrupt_through_and_finally_can_still_sleep():
    cleaned = []

    def body():
        try:
            while True:
                with suppress(Exception):
                    time.sleep(LONG)
        finally:
            time.sleep(0.001)
            cleaned.append(True)

    interrupt_during(body)
    assert cleaned


def test_uninterruptible_keeps_a_wait_asleep_and_the_interrupt_for_later():
    gate, event, calls = Gate(), threading.Event(), []

    def body():
        with interruptible(), on_interrupt(lambda: calls.append("callback")):
            with uninterruptible():
                gate()
                event.wait()
                check_interrupted()
                calls.append(is_interrupted())
            time.sleep(LONG)

    task = blocked_in(body)
    for release in (gate.open, event.set):
        task.interrupt()
        wait_all_threads_blocked(task)
        assert calls == []
        release()
    assert isinstance(task.result(GUARD), Interrupted) and calls == [True, "callback"]


# What is never cut


def test_a_loop_that_runs_inside_the_block_is_not_cut(loop):
    async def main(task):
        task.interrupt()
        await anyio.sleep(0.01)
        await anyio.to_thread.run_sync(time.sleep, 0.001)
        return is_cut()

    def body(task):
        with interruptible():
            return loop(main, task), is_cut()

    assert in_thread(as_a_task, body).result(GUARD) == (False, True)


# A fork server, the default since Python 3.14, is reached over a socket.
START = multiprocessing.get_context("spawn" if WINDOWS else "forkserver")
ENGINES = {
    "pool": lambda: futuretask.ThreadPoolExecutor(1),
    "per task": futuretask.ThreadPerTaskExecutor,
    "loop": futuretask.LoopExecutor.in_thread,
    "stdlib threads": lambda: concurrent.futures.ThreadPoolExecutor(1),
    "adapted threads": lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1)),
    "adapted processes": lambda: ExecutorAdapter(concurrent.futures.ProcessPoolExecutor(1, START)),
}


@pytest.mark.parametrize("engine", ENGINES)
def test_submit_and_cancel_are_not_cut(engine):
    call = partial(asyncio.sleep, 0, 7) if engine == "loop" else partial(int, "7")

    def body(task):
        with interruptible():
            task.interrupt()
            first, second = executor.submit(call), executor.submit(call)
            second.cancel()
            assert is_cut()
        return first.result(GUARD)

    with ENGINES[engine]() as executor:
        assert as_a_task(body) == 7


def test_the_callbacks_and_log_handlers_that_a_cancel_runs_are_not_cut(monkeypatch):
    seen, handler = [], logging.Handler()
    handler.emit = lambda record: seen.append(is_cut())
    monkeypatch.setattr(logging.getLogger("futuretask"), "handlers", [handler])

    def wait():
        with on_interrupt(lambda: seen.append(is_cut())):
            futuretask.sleep(LONG)

    other = blocked_in(wait)
    other.add_done_callback(lambda _: seen.append(is_cut()) or 1 / 0)

    def body(task):
        with interruptible():
            task.interrupt()
            other.cancel(True)
            return is_cut()

    assert as_a_task(body) and seen == [False] * 3


# The pool's option


def test_the_option_is_off_by_default(pool):
    def body():
        assert sent.wait(GUARD)
        return is_cut()

    interruptible(int)
    sent = threading.Event()
    task = pool.submit(body)
    wait_all_threads_blocked(task)
    task.interrupt()
    sent.set()
    assert task.result(GUARD) is False


def test_the_option_covers_each_body_and_the_next_starts_afresh(make_pool):
    pool = make_pool(1, interruptible=True)
    for _ in range(2):
        task = pool.submit(time.sleep, LONG)
        wait_all_threads_blocked(task)
        task.cancel(True)
        assert task.join(GUARD) and task.state is State.INTERRUPTED
    assert pool.submit(time.sleep, 0.001).result(GUARD) is None


def test_the_option_covers_a_producer(make_pool):
    ended = threading.Event()

    def rows():
        try:
            yield 1
            time.sleep(LONG)
        finally:
            ended.set()

    with make_pool(1, interruptible=True).iterate(rows()) as stream:
        assert next(stream) == 1
        wait_all_threads_blocked()
    assert ended.wait(GUARD)


def test_the_option_covers_a_body_that_its_caller_runs(make_pool):
    pool = make_pool(1, queue_capacity=0, on_full="caller_runs", interruptible=True)
    Gate().running_on(pool)
    task = FutureTask(lambda: (threading.current_thread(), would_be_cut(task)))
    pool.execute(task)
    assert task.result(0) == (threading.current_thread(), True)


def test_the_option_leaves_out_the_initializer_the_lifespan_and_callbacks(make_pool):
    seen = []

    def note(name, *_):
        seen.append((name, ending_of(lambda: time.sleep(0.001))))

    @contextmanager
    def lifespan():
        note("enter")
        yield
        note("exit")

    def initializer():
        task.cancel(True)  # As `shutdown_now` might, while the worker starts.
        note("initializer")

    options = {"worker_lifespan": lifespan, "on_task_end": partial(note, "report")}
    pool = make_pool(1, interruptible=True, initializer=initializer, **options)
    task, last = FutureTask(int), FutureTask(lambda: last.interrupt())
    last.add_done_callback(partial(note, "callback"))
    pool.execute(task)
    pool.execute(last)
    pool.shutdown()
    names = ["initializer", "enter", "report", "callback", "exit"]
    assert set(seen) == {(name, None) for name in names} and last.result(0)


# What is logged


def errors_of_a_cancel(pool, caplog, clean_up):
    caplog.set_level(logging.DEBUG, "futuretask")
    sock, peer = socket.socketpair()

    @interruptible
    def body():
        try:
            sock.recv(1)
        finally:
            clean_up(sock)

    with sock, peer:
        task = pool.submit(body)
        wait_all_threads_blocked(task)
        task.cancel(True)
        assert task.join(GUARD)
    return [(record.levelname, record.exc_info[0]) for record in caplog.records]


def test_a_goodbye_over_the_cut_socket_fails_at_debug_only(pool, caplog):
    errors = errors_of_a_cancel(pool, caplog, lambda sock: sock.sendall(b"QUIT"))
    assert errors == [("DEBUG", ConnectionAbortedError)]


class UsersError(Exception):
    pass


@pytest.mark.parametrize("kind", [UsersError, KeyError, FileNotFoundError])
def test_a_failure_of_the_users_own_clean_up_is_still_an_error(pool, caplog, kind):
    def clean_up(_):
        raise kind

    assert errors_of_a_cancel(pool, caplog, clean_up) == [("ERROR", kind)]


# Installing the hooks


def test_nothing_is_patched_before_the_first_use():
    assert output_of("""
        import select, selectors, socket, ssl, subprocess, time
        from types import BuiltinFunctionType

        def is_patched():
            methods = [threading.Condition.wait, threading.Thread.start, socket.socket.recv,
                       ssl.SSLSocket.read, subprocess.Popen.wait, selectors.DefaultSelector.select]
            return {hasattr(method, "__wrapped__") for method in methods} | {
                type(fn) is not BuiltinFunctionType for fn in (time.sleep, select.select)
            }

        def body():
            with uninterruptible(), on_interrupt(int), interruptible(by=int):
                return is_patched()

        with ThreadPoolExecutor() as pool:
            print(pool.submit(body).result())
            pool.submit(interruptible(int)).result()
        print(is_patched())
    """) == ["{False}", "{True}"]


@pytest.mark.parametrize(
    "submit",
    [
        "ThreadPoolExecutor().submit(interruptible(time.sleep), 600)",
        "ThreadPoolExecutor().submit(interruptible(partial(nap, 600)))",
        "ThreadPoolExecutor().submit(interruptible(sock.recv), 1)",
        "ThreadPoolExecutor().submit(interruptible(threading.Event().wait))",
        "ThreadPoolExecutor(interruptible=True).submit(time.sleep, 600)",
    ],
)
def test_the_very_first_use_can_be_of_a_hooked_call_itself(submit):
    assert output_of(f"""
        import faulthandler, socket, time
        from functools import partial
        from time import sleep as nap

        faulthandler.dump_traceback_later({GUARD}, exit=True)
        sock, peer = socket.socketpair()
        task = {submit}
        while not task.interrupt():
            time.sleep(0.001)
        print(task.join())
    """) == ["True"]


def test_a_first_use_under_a_mock_hooks_sleep_later():
    assert output_of("""
        import time
        from unittest import mock

        with mock.patch("time.sleep"):
            interruptible(int)
        task = FutureTask(interruptible(lambda: (task.interrupt(), time.sleep(1))))
        task.run()
        print(task.state is State.INTERRUPTED)
    """) == ["True"]


def test_a_missing_private_name_warns_once_and_only_its_hook_is_left_out():
    lines = output_of("""
        import inspect, logging, time
        from unittest import mock

        logging.basicConfig(stream=sys.stdout)
        source = inspect.getsource(threading.Condition)
        exec(source.replace("_waiters", "_line"), vars(threading))

        def body():
            task.interrupt()
            print(threading.Event().wait(0.001))
            time.sleep(1)

        with mock.patch("time.sleep"):  # This makes the next use look at every hook again.
            interruptible(int)
        task = FutureTask(interruptible(body))
        task.run()
        print(task.state is State.INTERRUPTED)
    """)
    assert lines[1:] == ["False", "True"]
    assert lines[0].startswith("WARNING") and "Condition.wait" in lines[0]
