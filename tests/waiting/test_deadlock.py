import concurrent.futures
import threading

import pytest
from support import GUARD, Gate, in_thread, wait_all_threads_blocked

from futuretask import DeadlockError, FutureTask, WaitTimeoutError, as_completed


@pytest.mark.parametrize("wait", ["get", "result", "exception", "join"])
def test_a_task_that_waits_on_itself(wait):
    task = FutureTask(lambda: getattr(task, wait)())
    task.run()
    with pytest.raises(DeadlockError, match="waiting on itself"):
        task.result()


def test_a_wait_with_a_timeout_just_times_out():
    task = FutureTask(lambda: task.get(0.001))
    task.run()
    assert isinstance(task.exception(), WaitTimeoutError)


def test_of_two_tasks_that_wait_on_each_other_one_is_told():
    a, b = FutureTask(lambda: b.join()), FutureTask(lambda: a.join())
    in_thread(a), in_thread(b)
    errors = [task.exception(GUARD) for task in (a, b)]
    assert sorted(type(error).__name__ for error in errors) == ["DeadlockError", "NoneType"]


INNER_WAITS = {
    "get": lambda pool: pool.submit(int).get(),
    "invoke_all": lambda pool: pool.invoke_all([int]),
    "invoke_any": lambda pool: pool.invoke_any([int]),
    "map": lambda pool: list(pool.map(int, [1])),
    "as_completed": lambda pool: list(as_completed([pool.submit(int)])),
    "shutdown": lambda pool: pool.shutdown(),
}


@pytest.mark.parametrize("wait", INNER_WAITS.values(), ids=INNER_WAITS)
@pytest.mark.parametrize("options", [{}, {"queue_capacity": 0, "on_full": "block"}], ids=str)
def test_the_only_worker_waits_on_its_own_pool(make_pool, wait, options):
    pool = make_pool(1, "db", **options)
    with pytest.raises(DeadlockError, match=r"'db'.*another pool.*max_workers"):
        pool.submit(wait, pool).result(GUARD)


def test_the_last_free_worker_is_told_and_the_others_then_finish(make_pool):
    pool, barrier = make_pool(4, "db"), threading.Barrier(4, timeout=GUARD)
    tasks = [pool.submit(lambda: (barrier.wait(), pool.submit(int).get())) for _ in range(4)]
    errors = [error for task in tasks if (error := task.exception(GUARD))]
    assert [type(error) for error in errors] == [DeadlockError]
    assert "4 threads" in str(errors[0])


def test_two_pools_that_wait_on_each_other(make_pool):
    a, b = make_pool(1), make_pool(1)
    with pytest.raises(DeadlockError):
        a.submit(lambda: b.submit(lambda: a.submit(int).result()).result()).result(GUARD)


@pytest.mark.parametrize("options", [{}, {"keep_alive": 0}], ids=str)
def test_with_a_worker_to_spare_it_never_fires(make_pool, options):
    pool = make_pool(3, **options)
    outer = [pool.submit(lambda: sum(pool.submit(int, 1).get() for _ in range(2000))) for _ in "ab"]
    assert [task.get(GUARD * 2) for task in outer] == [2000, 2000]


def test_it_does_not_fire_while_another_worker_waits_for_the_outside(make_pool):
    pool, outside, inner = make_pool(2), FutureTask(int), FutureTask(int)
    first = pool.submit(outside.get)
    second = pool.submit(lambda: (pool.execute(inner), inner.get())[1])
    wait_all_threads_blocked(first, second)
    outside.run()
    assert (first.get(GUARD), second.get(GUARD)) == (0, 0)


def test_it_does_not_fire_when_every_other_worker_waits_on_a_running_task(make_pool):
    pool, gate = make_pool(3), Gate()
    slow = gate.running_on(pool)
    tasks = [pool.submit(slow.get) for _ in range(2)]
    wait_all_threads_blocked(*tasks)
    gate.open()
    assert [task.get(GUARD) for task in tasks] == ["opened"] * 2


def test_it_does_not_fire_for_a_task_that_another_pool_will_run(make_pool):
    first, second, gate, task = make_pool(1), make_pool(1), Gate(), FutureTask(int)
    gate.running_on(first)
    first.execute(task)
    waiter = second.submit(lambda: (second.execute(task), task.get())[1])
    wait_all_threads_blocked(waiter)
    gate.open()
    assert waiter.get(GUARD) == 0


def test_a_worker_may_wait_for_a_future_that_is_not_ours(make_pool):
    future = concurrent.futures.Future()
    task = make_pool(1).submit(lambda: list(as_completed([future])))
    wait_all_threads_blocked(task)
    future.set_result(None)
    assert task.get(GUARD) == [future]
