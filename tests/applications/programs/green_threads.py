"""Uses the library in a process whose threads are greenlets, and prints each check that passed.

Arguments: "gevent" or "eventlet", how far the program has come when it patches, and how it ends.
"""

import faulthandler
import sys
from importlib import import_module

GUARD = 30
library, patch_after, ending = sys.argv[1:]
faulthandler.dump_traceback_later(GUARD, exit=True)


def patch_if(stage):
    if stage != patch_after:
        return
    if library == "gevent":
        import_module("gevent.monkey").patch_all()
    else:
        import_module("eventlet").monkey_patch()


patch_if("nothing")
ft = import_module("futuretask")
patch_if("import")
with ft.ThreadPoolExecutor(1) as earlier:
    earlier.submit(ft.sleep, 0.001).result()
preloaded = ft.ThreadPoolExecutor(2)
patch_if("use")

threading, time = import_module("threading"), import_module("time")
green = import_module(library)


def value_of(greenlet):
    return greenlet.get() if library == "gevent" else greenlet.wait()


def slowly(value):
    time.sleep(0.002)
    return value


def results():
    for executor in (ft.ThreadPoolExecutor(3), ft.ThreadPerTaskExecutor(), ft.DirectExecutor()):
        with executor:
            assert executor.submit(slowly, 1).result() == 1
            assert executor.submit(slowly, 2).get(GUARD) == 2
            assert list(executor.map(slowly, range(9))) == list(range(9))
            assert executor.invoke_any([lambda: slowly(3)]) == 3
            tasks = [executor.submit(slowly, number) for number in range(5)]
            assert set(ft.as_completed(tasks)) == set(tasks)
            tasks = [executor.submit(slowly, number) for number in range(5)]
            assert import_module("concurrent.futures").wait(tasks).done == set(tasks)
        assert executor.is_terminated()


def a_pool_from_before_the_patch():
    assert list(preloaded.map(slowly, range(6))) == list(range(6))


def waits_let_other_greenlets_run():
    for wait in ("result", "get", "join"):
        for timeout in (None, GUARD):
            task = ft.FutureTask(str, "value")
            green.spawn(task.run)
            assert getattr(task, wait)(timeout)
    assert not ft.FutureTask(int).join(0.005)


def many_greenlets_share_a_full_pool():
    with ft.ThreadPoolExecutor(2, queue_capacity=1, on_full="block") as pool:
        requests = [green.spawn(lambda n: pool.submit(slowly, n).result(), n) for n in range(12)]
        assert list(map(value_of, requests)) == list(range(12))


def an_interrupt_reaches_only_its_task():
    for chosen in range(3):
        interrupt_one_of_three(chosen)


def interrupt_one_of_three(chosen):
    started, go, called = threading.Semaphore(0), threading.Event(), []

    def body(number):
        with ft.on_interrupt(lambda: called.append(number)):
            started.release()
            go.wait()
            return ft.is_interrupted()

    with ft.ThreadPoolExecutor(3) as pool:
        tasks = [pool.submit(body, number) for number in range(3)]
        assert all(started.acquire() for _ in tasks)
        assert tasks[chosen].interrupt()
        bystanders = ft.is_interrupted(), value_of(green.spawn(ft.is_interrupted))
        go.set()
        assert [task.result() for task in tasks] == [number == chosen for number in range(3)]
    assert called == [chosen] and bystanders == (False, False)


def an_interrupt_ends_a_sleep():
    started = threading.Semaphore(0)
    with ft.ThreadPoolExecutor(2) as pool:
        first, second = (pool.submit(lambda: (started.release(), ft.sleep(None))) for _ in "ab")
        assert started.acquire() and started.acquire()
        assert first.cancel(True) and first.join() and not second.join(0.005)
        pool.shutdown_now()
    assert second.state is ft.State.INTERRUPTED


def greenlets_that_run_tasks_themselves_are_told_apart():
    go, direct = threading.Event(), ft.DirectExecutor()
    tasks = [ft.FutureTask(lambda: (go.wait(), ft.is_interrupted())[1]) for _ in "ab"]
    for task in tasks:
        green.spawn(direct.execute, task)
    while not all(task.running() for task in tasks):
        time.sleep(0.001)
    tasks[0].interrupt()
    go.set()
    assert [task.result() for task in tasks] == [True, False]


def only_a_real_deadlock_is_reported():
    with ft.ThreadPoolExecutor(2) as pool:
        assert pool.submit(lambda: pool.submit(slowly, 1).result()).result() == 1
    with ft.ThreadPoolExecutor(1) as pool:
        for starve in (lambda: pool.submit(int).result(), pool.await_termination):
            assert isinstance(pool.submit(starve).exception(), ft.DeadlockError)


def a_timeout_of_the_library_leaves_the_pool_usable():
    go = threading.Event()
    with ft.ThreadPoolExecutor(1) as pool:
        task = pool.submit(go.wait)
        with green.Timeout(0.005, False):
            task.result()
        go.set()
        assert task.result() is True


def each_task_has_its_own_context():
    variable = import_module("contextvars").ContextVar("variable")
    variable.set("submitter")

    def swap(value):
        before = variable.get()
        variable.set(value)
        return before, slowly(None) or variable.get()

    with ft.ThreadPoolExecutor(2) as pool:
        assert list(pool.map(swap, "ab")) == [("submitter", "a"), ("submitter", "b")]


def a_loop_on_a_greenlet_is_refused():
    try:
        ft.LoopExecutor.in_thread()
    except RuntimeError as error:
        assert library in str(error) and "thread=False" in str(error)
    else:
        raise AssertionError("it was started")
    assert ft.DirectExecutor().submit(int).get() == 0  # No loop was left running.


if ending == "checks":
    for check in (
        results,
        a_pool_from_before_the_patch,
        waits_let_other_greenlets_run,
        many_greenlets_share_a_full_pool,
        an_interrupt_reaches_only_its_task,
        an_interrupt_ends_a_sleep,
        greenlets_that_run_tasks_themselves_are_told_apart,
        only_a_real_deadlock_is_reported,
        a_timeout_of_the_library_leaves_the_pool_usable,
        each_task_has_its_own_context,
        a_loop_on_a_greenlet_is_refused,
    ):
        check()
        print(check.__name__, flush=True)
    print("all passed")  # The workers of `preloaded` are idle, and must not hold up the exit.
else:
    left_open = ft.ThreadPoolExecutor(1)
    for number in range(3):
        left_open.submit(lambda number: print(slowly(number)), number)
