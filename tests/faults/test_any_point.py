"""Ctrl-C, and calls from a signal handler or finalizer, at every point of a submit or a wait."""

import concurrent.futures
import threading
from contextlib import contextmanager, suppress
from functools import partial

import pytest
from faults.points import every_point
from support import GUARD, ROOT, Gate, fail, in_thread, output_of, wait_all_threads_blocked

from futuretask import (
    DeadlockError,
    DirectExecutor,
    ExecutorAdapter,
    FutureTask,
    RejectedExecutionError,
    ThreadPerTaskExecutor,
    ThreadPoolExecutor,
    on_interrupt,
)

# The finalizers of earlier pools are no points of the call under test.
pytestmark = pytest.mark.usefixtures("no_collector")

ctrl_c = partial(fail, KeyboardInterrupt)


def once_blocked(action):
    in_thread(lambda: (wait_all_threads_blocked(), action()))


def with_an_idle_worker():
    pool = ThreadPoolExecutor(2)
    pool.submit(int).get()
    wait_all_threads_blocked()
    return pool


class Elsewhere(concurrent.futures.Executor):
    """Stands for a process pool: it is sent the call, not the task."""

    def submit(self, fn):
        future = concurrent.futures.Future()
        in_thread(lambda: future.set_running_or_notify_cancel() and future.set_result(fn()))
        return future


EXECUTORS = {
    "new pool": partial(ThreadPoolExecutor, 1),
    "idle worker": with_an_idle_worker,
    "bounded": partial(ThreadPoolExecutor, 1, queue_capacity=1, on_full="block"),
    "per task": ThreadPerTaskExecutor,
    "direct": DirectExecutor,
    "adapter": lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1)),
    "remote adapter": lambda: ExecutorAdapter(Elsewhere()),
}
each_executor = pytest.mark.parametrize("make", EXECUTORS.values(), ids=EXECUTORS)


@contextmanager
def must_end(executor):
    yield executor
    in_thread(executor.shutdown).result(GUARD)  # From another thread, which a leaked lock stops.


@each_executor
def test_after_ctrl_c_in_submit_the_executor_works_and_ends(make):
    for point in every_point():
        with must_end(make()) as executor:
            with suppress(KeyboardInterrupt):
                point.cut(partial(executor.submit, int), ctrl_c)
            assert in_thread(executor.submit, int, 1).get(GUARD).get(GUARD) == 1


@pytest.mark.filterwarnings("error:coroutine .* was never awaited")
@pytest.mark.parametrize("on_full", ["reject", "block", "caller_runs"])
def test_after_ctrl_c_in_a_submit_to_a_full_pool_it_works_and_ends(on_full):
    for point in every_point():
        with must_end(ThreadPoolExecutor(1, queue_capacity=0, on_full=on_full)) as pool:
            gate = Gate()
            first = gate.running_on(pool)
            once_blocked(gate.open)
            with suppress(KeyboardInterrupt, RejectedExecutionError):
                point.cut(partial(pool.submit, int), ctrl_c)
            assert first.join(GUARD)
            assert in_thread(pool.submit, int, 1).get(GUARD).get(GUARD) == 1


@pytest.mark.parametrize("inside_a_task", [False, True])
def test_after_ctrl_c_in_get_the_task_and_other_waits_go_on(inside_a_task, pool):
    for point in every_point():
        task = FutureTask(int)
        once_blocked(task.run)
        wait = partial(point.cut, task.get, ctrl_c)
        with suppress(KeyboardInterrupt):
            FutureTask(wait).run() if inside_a_task else wait()
        assert pool.submit(lambda: pool.submit(task.get).get()).get(GUARD) == 0  # noqa: B023


@pytest.mark.parametrize("end", [FutureTask.run, FutureTask.cancel, lambda t: t.cancel(True)])
def test_ctrl_c_while_a_task_ends_leaves_no_waiter_behind(end, loop):
    for point in every_point():
        task = FutureTask(int)
        waiters = [in_thread(task.join), in_thread(loop, task.join_async)]
        wait_all_threads_blocked(*waiters)
        with suppress(KeyboardInterrupt):
            point.cut(partial(end, task), ctrl_c)
        if not task.done():
            task.run()  # Ctrl-C came before anything was changed.
        assert [waiter.get(GUARD) for waiter in waiters] == [True, True]


def test_ctrl_c_in_a_body_on_the_main_thread_settles_the_task_and_goes_on(log):
    task = FutureTask(ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        DirectExecutor().execute(task)
    assert task.join(0) and isinstance(task.exception(), KeyboardInterrupt)


def wait_if_possible(executor, task):
    with suppress(DeadlockError):
        executor.shutdown()


HANDLERS = {
    "shutdown": lambda executor, task: executor.shutdown(wait=False),
    "shutdown_now": lambda executor, task: executor.shutdown_now(),
    "cancel": lambda executor, task: task.cancel(),
    "submit": lambda executor, task: task.others.append(executor.submit(int)),
    "wait": wait_if_possible,
}


@pytest.mark.parametrize("handler", HANDLERS)
@each_executor
def test_a_handler_in_the_middle_of_a_submit_strands_nothing(make, handler):
    for point in every_point():
        with must_end(make()) as executor:
            ran = []
            task = FutureTask(ran.append, 1)
            task.others = []
            try:
                point.cut(
                    partial(executor.execute, task), partial(HANDLERS[handler], executor, task)
                )
            except RejectedExecutionError:
                executor.shutdown()
                assert ran == [] and not task.done()
            else:
                assert all(accepted.join(GUARD) for accepted in [task, *task.others])
                assert ran == ([] if task.cancelled() else [1])


@each_executor
def test_a_task_that_a_handler_takes_back_during_its_submit_does_not_run(make):
    for point in every_point():
        with must_end(make()) as executor:
            task, unstarted = FutureTask(int), []

            def take_back(executor=executor, unstarted=unstarted):
                unstarted += executor.shutdown_now(cancel_queued=False)

            with suppress(RejectedExecutionError):
                point.cut(partial(executor.execute, task), take_back)
        assert not unstarted or task.set_running_or_notify_cancel()  # Nobody has claimed it.


def test_ctrl_c_as_a_body_fails_strands_nothing():
    for point in every_point():
        task = FutureTask(fail, KeyError())
        with suppress(KeyboardInterrupt):
            point.cut(task.run, ctrl_c)
        task.run()  # Ctrl-C may have come before the start.
        assert task.join(0) and task.exception()


def test_ctrl_c_in_a_group_goes_on_too():
    task = FutureTask(fail, BaseExceptionGroup("nursery", [KeyboardInterrupt()]))
    with pytest.raises(BaseExceptionGroup):
        task.run()
    assert task.join(0)


def test_ctrl_c_while_an_interrupt_is_delivered_lets_the_body_leave():
    def body(gate):
        with on_interrupt(int):
            gate()

    for point in every_point():
        gate = Gate(deaf=True)
        task = in_thread(body, gate)
        gate.started.wait(GUARD)
        with suppress(KeyboardInterrupt):
            point.cut(partial(task.cancel, True), ctrl_c)
        gate.open()
        assert task.join(GUARD)


@pytest.mark.parametrize("cancel_queued", [True, False])
def test_ctrl_c_in_shutdown_now_loses_no_queued_task(cancel_queued):
    for point in every_point():
        pool, gate = ThreadPoolExecutor(1), Gate()
        tasks = [gate.running_on(pool), pool.submit(int), pool.submit(int)]
        with suppress(KeyboardInterrupt):
            for task in point.cut(partial(pool.shutdown_now, cancel_queued=cancel_queued), ctrl_c):
                task.cancel()
        gate.open()
        assert all(task.join(GUARD) for task in tasks)
        in_thread(pool.shutdown).result(GUARD)


@pytest.mark.parametrize("make", ["ThreadPoolExecutor(1)", "ThreadPerTaskExecutor()"])
def test_after_ctrl_c_inside_the_start_of_a_thread_the_executor_works_and_ends(make):
    """In the stdlib's own `Thread.start`, that can leave a lock held for good."""
    script = f"""
        sys.path.insert(0, {str(ROOT / "tests")!r})
        from faults.points import every_point

        def ctrl_c():
            raise KeyboardInterrupt

        for point in every_point(threading.__file__):
            executor = {make}
            try:
                point.cut(lambda: executor.submit(int), ctrl_c)
            except KeyboardInterrupt:
                pass
            assert executor.submit(int, 1).get({GUARD}) == 1
            executor.shutdown()
        print("ended")
    """
    assert output_of(script) == ["ended"]


def test_a_handler_that_submits_during_a_blocked_submit_loses_neither_task():
    for point in every_point():
        with must_end(ThreadPoolExecutor(1, queue_capacity=0, on_full="block")) as pool:
            gate, tasks = Gate(), []
            gate.running_on(pool)
            once_blocked(gate.open)

            def submit(pool=pool, tasks=tasks):
                with suppress(RejectedExecutionError):  # It cannot wait under the pool's lock.
                    tasks.append(pool.submit(int))

            point.cut(submit, submit)
            assert tasks and all(task.get(GUARD) == 0 for task in tasks)


def test_a_callback_that_submits_does_not_wake_a_producer_to_take_its_place():
    for point in every_point():
        with must_end(ThreadPoolExecutor(1, queue_capacity=0, on_full="block")) as pool:
            running = (gate := Gate()).running_on(pool)
            producer = in_thread(pool.submit, int, 2)
            submit = FutureTask(point.cut, partial(pool.submit, int, 1), wait_all_threads_blocked)
            running.add_done_callback(lambda _, submit=submit: submit.run())
            wait_all_threads_blocked(producer)
            gate.open()
            assert [each.result(GUARD).result(GUARD) for each in (submit, producer)] == [1, 2]


def test_a_handler_that_is_rejected_during_a_rejection_is_counted_too():
    def submit(pool):
        with pytest.raises(RejectedExecutionError):
            pool.submit(int)

    for point in every_point():
        pool = ThreadPoolExecutor(1)
        pool.shutdown()
        point.cut(partial(submit, pool), partial(submit, pool))
        assert pool.stats().rejected == 1 + point.reached


def test_after_ctrl_c_in_the_cancel_of_a_queued_task_the_pool_ends():
    for point in every_point():
        with must_end(ThreadPoolExecutor(1)) as pool:
            (gate := Gate()).running_on(pool)
            queued = pool.submit(int)
            with suppress(KeyboardInterrupt):
                point.cut(queued.cancel, ctrl_c)
            gate.open()
        assert queued.join(0)


@pytest.mark.parametrize("action", ["submit", "shutdown"])
def test_a_handler_can_use_the_pool_in_the_middle_of_stats(action):
    for point in every_point():
        with must_end(with_an_idle_worker()) as pool:
            barrier = threading.Barrier(2, timeout=GUARD)
            grow = partial(pool.invoke_all, [barrier.wait] * 2)
            stats = point.cut(pool.stats, grow if action == "submit" else pool.shutdown)
            assert stats.completed >= 1


def test_after_ctrl_c_in_the_start_of_a_loops_thread_the_program_can_exit():
    script = f"""
        import gc

        sys.path.insert(0, {str(ROOT / "tests")!r})
        from faults.points import every_point

        def ctrl_c():
            raise KeyboardInterrupt

        gc.disable()
        for point in every_point():
            try:
                point.cut(LoopExecutor.in_thread, ctrl_c).shutdown()
            except KeyboardInterrupt:
                pass
        print("ended")
    """
    assert output_of(script) == ["ended"]
