"""Has a real signal's handler raise in the middle of every kind of public call.

After each strike another thread must be able to use the executor, and in the end to see it finish
its tasks and terminate. The argument names the executor. The name of each call is printed before
it is tried, so the last line tells which one failed.
"""

import asyncio
import faulthandler
import itertools
import logging
import queue
import random
import signal
import sys
import threading
import warnings
from functools import partial
from importlib import import_module

import futuretask as ft

GUARD = 30
STRIKES = 24
ERRORS = (KeyboardInterrupt, SystemExit, TimeoutError)


class CustomService(ft.ExecutorService):
    def __init__(self):
        self._engine = ft.ThreadPoolExecutor(2)

    def execute(self, command):
        self._engine.execute(command)


EXECUTORS = {
    "pool": partial(ft.ThreadPoolExecutor, 2),
    "blocking": partial(ft.ThreadPoolExecutor, 1, queue_capacity=1, on_full="block"),
    "caller_runs": partial(ft.ThreadPoolExecutor, 1, queue_capacity=1, on_full="caller_runs"),
    "retiring": partial(ft.ThreadPoolExecutor, 2, keep_alive=1e-5),
    "compat": lambda: import_module("futuretask.compat").ThreadPoolExecutor(2),
    "thread_per_task": ft.ThreadPerTaskExecutor,
    "direct": ft.DirectExecutor,
    "custom": CustomService,
    # Over one of our pools, because the stdlib's pool and futures do not survive this themselves.
    "adapter": lambda: ft.ExecutorAdapter(ft.ThreadPoolExecutor(2)),
    "asyncio": ft.LoopExecutor.in_thread,
    "trio": partial(ft.LoopExecutor.in_thread, "trio"),
}


class Alarm:
    """Raises once for each `arm`. The timer repeats, since CPython can overlook one signal."""

    def __init__(self):
        self.armed = False
        self.error = None
        self._kinds = itertools.cycle(ERRORS)
        self._may_strike = None
        signal.signal(signal.SIGALRM, self._handle)

    def arm(self, may_strike=lambda frame: True):
        self.error, self._may_strike = next(self._kinds)("from the handler"), may_strike
        self.armed = True
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 5e-4), 3e-4)

    def disarm(self):
        self.armed = False
        signal.setitimer(signal.ITIMER_REAL, 0)

    def _handle(self, number, frame):
        if self.armed:
            self.armed = False  # The handler can itself be interrupted by the next signal.
            if self._may_strike(frame):
                raise self.error
            self.armed = True

    def explains(self, error):
        """Tell whether `error` is ours, or comes of ours, as when it has struck in a body."""
        if error is None or error is self.error:
            return error is not None
        causes = [error.__cause__ or error.__context__, *getattr(error, "exceptions", ())]
        return any(map(self.explains, causes))


class Witness:
    """A thread that was there all along, so it can hold none of the main thread's locks."""

    def __init__(self):
        self._checks, self._outcomes = queue.SimpleQueue(), queue.SimpleQueue()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        while True:
            check = self._checks.get()
            try:
                self._outcomes.put(check())
            except BaseException as error:
                self._outcomes.put(error)

    def confirms(self, check, *args):
        self._checks.put(partial(check, *args))
        if (error := self._outcomes.get()) is not None:
            raise error


class Trial:
    """One executor, the calls to try on it, and the tasks that they have been given."""

    def __init__(self, make):
        self.make = make
        self.executor = make()
        self.tasks, self.own_tasks, self.executors = [], [], []
        self.streams = []
        self.never = ft.FutureTask(int)

    def submitted(self):
        task = self.executor.submit(int)
        self.tasks.append(task)
        return task

    def own_task(self, fn=int):
        task = ft.FutureTask(fn)
        self.own_tasks.append(task)
        return task

    def new_executor(self):
        executor = self.make()
        self.executors.append(executor)
        self.tasks.append(executor.submit(int))
        return executor

    def is_usable(self):
        # Nothing can guard the call of `__exit__` itself, and the traceback keeps the stream.
        while self.streams:
            self.streams.pop().close()
        assert self.executor.submit(str, "value").result(GUARD) == "value"
        assert not self.executor.is_shutdown() and not self.executor.is_terminated()
        for executor in self.executors:
            executor.shutdown(wait=False)
            assert executor.await_termination(GUARD)
        for task in self.own_tasks:
            task.cancel(True)
        for task in self.tasks + self.own_tasks:
            assert task.join(GUARD), task
        self.tasks, self.own_tasks, self.executors = [], [], []

    def terminates(self):
        self.never.run()
        self.executor.shutdown()
        assert self.executor.is_terminated()


def look(trial):
    executor = trial.executor
    executor.is_terminated(), executor.is_shutdown(), getattr(executor, "stats", int)()


def look_at_a_task(trial):
    task = trial.submitted()
    task.done(), task.running(), task.cancelled(), task.state, repr(task)


def add_and_remove_a_callback(trial):
    task = trial.submitted()
    task.add_done_callback(id)
    task.add_done_callback(repr)
    task.remove_done_callback(id)


def close_a_map(trial):
    results = trial.executor.map(abs, itertools.count(), buffersize=2)
    next(results)
    results.close()


def hold_a_block(trial):
    with trial.new_executor():
        pass


async def numbers():
    for number in range(9):
        yield number


def read_a_stream(trial):
    source = numbers() if isinstance(trial.executor, ft.LoopExecutor) else range(9)
    with trial.executor.iterate(source, buffersize=2) as stream:
        trial.streams.append(stream)
        list(itertools.islice(stream, 5))


def hold_a_group(trial):
    with trial.executor.task_group() as group:
        trial.tasks += group.submit(int), group.submit(int)


def resize_and_look_inside(trial):
    trial.submitted()
    if isinstance(pool := trial.executor, ft.ThreadPoolExecutor):
        pool.resize(random.randint(1, 3))
        pool.running_tasks()


def guarded():
    with ft.on_interrupt(int):
        ft.check_interrupted()


def wait_from_a_task(trial):
    trial.own_task(lambda: trial.submitted().join()).run()


CALLS = {
    "submit": Trial.submitted,
    "execute": lambda t: t.executor.execute(int),
    "submit_runnable": lambda t: t.executor.submit_runnable(int),
    "is_terminated, is_shutdown, stats": look,
    "the state of a task": look_at_a_task,
    "result": lambda t: t.submitted().result(),
    "get with a timeout": lambda t: t.submitted().get(GUARD),
    "join": lambda t: t.submitted().join(),
    "a wait that only the signal ends": lambda t: t.never.result(),
    "a wait in a task": wait_from_a_task,
    "cancel()": lambda t: t.submitted().cancel(),
    "cancel(True)": lambda t: t.submitted().cancel(True),
    "interrupt": lambda t: t.submitted().interrupt(),
    "callbacks": add_and_remove_a_callback,
    "run and on_interrupt": lambda t: t.own_task(guarded).run(),
    "set_result": lambda t: t.own_task().set_result(1),
    "as_completed": lambda t: list(ft.as_completed([t.submitted(), t.submitted()])),
    "map": lambda t: list(t.executor.map(abs, range(3))),
    "map, closed early": close_a_map,
    "iterate": read_a_stream,
    "task_group": hold_a_group,
    "resize, running_tasks": resize_and_look_inside,
    "invoke_all": lambda t: t.executor.invoke_all([int] * 3),
    "invoke_any": lambda t: t.executor.invoke_any([int] * 3),
    "await_termination": lambda t: t.executor.await_termination(1e-5),
    "shutdown": lambda t: t.new_executor().shutdown(),
    "shutdown with cancel_futures": lambda t: t.new_executor().shutdown(False, cancel_futures=True),
    "shutdown_now": lambda t: t.new_executor().shutdown_now(),
    "with": hold_a_block,
}
AWAITED_CALLS = {
    "await run": lambda t: t.executor.run(int),
    "await invoke_all": lambda t: t.executor.invoke_all([int] * 3),
    "await invoke_any": lambda t: t.executor.invoke_any([int] * 3, GUARD),
}


def repeat(call, trial):
    alarm.arm()
    while alarm.armed:  # The exception may end in a body, a callback or a finalizer.
        call(trial)


async def repeat_awaited(call, trial):
    alarm.arm(is_in_an_awaited_call)
    while alarm.armed:
        await call(trial)


def is_in_an_awaited_call(frame):
    """asyncio does not survive an exception in its own code, so strike only in ours."""
    if not frame.f_globals["__name__"].startswith("futuretask"):
        return False
    while frame is not None and frame.f_code is not repeat_awaited.__code__:
        frame = frame.f_back
    return frame is not None


def strike(call, trial):
    try:
        repeat(call, trial)
    except BaseException as error:
        return error
    finally:
        alarm.disarm()


async def strike_awaited(call, trial):
    try:
        await repeat_awaited(call, trial)
    except BaseException as error:
        return error
    finally:
        alarm.disarm()


def try_call(name, make, strike_once):
    print(name, flush=True)
    faulthandler.dump_traceback_later(GUARD + 5, exit=True)
    trial = Trial(make)
    for _ in range(STRIKES):
        error = strike_once(trial)
        if error is not None and not alarm.explains(error):
            raise error
        witness.confirms(trial.is_usable)
    witness.confirms(trial.terminates)


def report_unless_ours(unraisable):
    if not alarm.explains(unraisable.exc_value):
        sys.__unraisablehook__(unraisable)


if __name__ == "__main__":
    logging.disable()  # A handler's exception is logged if it lands in a body or a callback.
    sys.unraisablehook = report_unless_ours
    alarm, witness, make = Alarm(), Witness(), EXECUTORS[sys.argv[1]]
    for name, call in CALLS.items():
        try_call(name, make, partial(strike, call))
    # Any `await f()` can be struck between its call and its await. A blocking call must not warn.
    warnings.filterwarnings("ignore", "coroutine .* was never awaited")
    with asyncio.Runner() as runner:
        for name, call in AWAITED_CALLS.items():
            try_call(name, make, lambda trial, call=call: runner.run(strike_awaited(call, trial)))
    print("survived")
