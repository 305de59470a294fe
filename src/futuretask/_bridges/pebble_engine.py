"""Runs tasks on a `pebble.ProcessPool`, where an interrupt kills the process of one call.

pebble is given no more calls than it has processes, and the rest wait in a queue of ours. Its own
queue is a pipe, from which nothing can be taken back: a call that is cancelled in there still
starts, and is killed half way. So each process has a thread here, which takes a task from our
queue, sends its call to pebble, and waits for the outcome or for an interrupt.
"""

import concurrent.futures
import time
from collections.abc import Callable
from sys import modules
from typing import TYPE_CHECKING, Any, Protocol

from .._errors import Interrupted
from .._lifecycle.run_state import Task
from .._pool.executor import ThreadPoolExecutor
from .._stdlib import copy_of
from .._task.future_task import FutureTask
from .._task.outcome import Outcome, outcome_of
from .._task.runners import RemoteRunner
from .._waiting.flag import Flag
from .._waiting.goals import Goal
from .._waiting.timeouts import deadline_after
from .._waiting.waits import block
from .engines import Future
from .pebble_processes import guard_forks, join_quietly

# pebble gives no notice when a call starts, when the pool stops, or when it loses a call. These
# are the seconds between two looks: for the start of a call or a process, and for the other two.
_LOOK_FOR_START = 0.01
_LOOK_FOR_LOSS = 0.5

if TYPE_CHECKING:

    class PebblePool(Protocol):
        """Stands for `pebble.ProcessPool`. A type checker would take that name for `Any` wherever
        pebble is not installed, and then accept any argument at all."""

        @property
        def active(self) -> bool: ...
        def schedule(self, function: Any, args: Any, kwargs: Any, timeout: Any) -> Any: ...
        def close(self) -> None: ...
        def join(self) -> None: ...

else:
    PebblePool = Any  # What reads annotations at run time must not be led to a private name.


def is_pebble(executor: object, kind: str) -> bool:
    """Tell whether `executor` is of pebble's class `kind`, without importing pebble."""
    return isinstance(executor, getattr(modules.get("pebble"), kind, ()))


class PebbleEngine(concurrent.futures.Executor):
    """The pool and its threads. `submit` queues a function for a thread, which calls `run`."""

    def __init__(self, pool: Any) -> None:
        self._pool = pool
        self._threads = ThreadPoolExecutor(pool._context.workers, thread_name_prefix="pebble")
        guard_forks(pool)

    def __repr__(self) -> str:
        return repr(self._pool)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        if not self._pool.active:  # The first look starts the processes.
            raise _pool_is_gone()
        return self._threads.submit(fn, *args, **kwargs)

    def run(self, task: Task) -> None:
        """Have a process make the call of `task`, and wait until that call has stopped."""
        call = _ProcessCall(self._pool, task._ft_get_flag())
        if task._ft_claim(call):
            task._ft_leave(call.make(task))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait, cancel_futures=cancel_futures)
        self._pool.close()
        if wait:
            join_quietly(self._pool)


class _ProcessCall(RemoteRunner):
    """One call in a process. Only the interrupt flag stops it, so `cancel(False)` does not."""

    interruptible = True

    def __init__(self, pool: Any, flag: Flag) -> None:
        self._pool = pool
        self._flag = flag
        #: Is run once the call has returned, or its process is gone.
        self._ended: FutureTask[None] = FutureTask(lambda: None)

    def make(self, task: Task) -> Outcome:
        from .pickled_calls import pack, run_packed, unpack  # It imports multiprocessing.

        try:
            packed = pack(task._ft_get_call())
            self._flag.check()
            future = self._send(run_packed, packed)
            try:
                self._wait_for(future)
            except BaseException:
                self._kill(future)
                raise
            return unpack(future.result())
        except BaseException as error:
            # These frames say nothing about the call, and would keep the task alive.
            return outcome_of(error.with_traceback(None))

    def _send(self, fn: Callable[[bytes], object], packed: bytes) -> Future:
        try:
            future: Future = self._pool.schedule(fn, (packed,))
        except RuntimeError as error:
            raise _pool_is_gone() from error
        ended = self._ended
        future.add_done_callback(lambda _: ended.run())
        return future

    def _wait_for(self, future: Future) -> None:
        """Return once `future` is done. Raise on an interrupt, or if it never will be."""
        interrupted = Goal((self._flag.wait_list,), self._flag.is_set)
        lost_before = None
        while True:
            # If Ctrl-C has ended the program, the exit interrupts this thread, and this raises.
            block(self._ended._ft_until_final() | interrupted, deadline_after(_LOOK_FOR_LOSS))
            if future.done():
                return
            self._flag.check()
            if not self._pool.active:
                raise _pool_is_gone()
            # One look is not proof: a process may have sent its result just before it retired.
            lost = _lost_process(self._pool, future)
            if lost is not None and lost == lost_before:
                raise modules["pebble"].ProcessExpired("the process ended in mid-call", pid=lost)
            lost_before = lost

    def _kill(self, future: Future) -> None:
        """Have pebble kill the call's process, and wait until it has replaced it."""
        # pebble announces a start and a kill in the same way, so let the start go by first.
        while not future.running():
            if self._ends_within(_LOOK_FOR_START):
                return
        # pebble kills the process of a future whose `cancelled()` is true, reaps it, and then calls
        # `set_running_or_notify_cancel()`. A real `cancel()` would do, but for a race: if it comes
        # just as pebble sets the result, that raises on the one thread that delivers all results.
        vars(future)["set_running_or_notify_cancel"] = self._ended.run
        vars(future)["cancelled"] = lambda: True
        while not self._ends_within(_LOOK_FOR_LOSS):
            pass
        # pebble now starts another process. If the program exited meanwhile, pebble's clean-up
        # would miss that one, which could hang on a lock that an exit handler held at the fork.
        manager = self._pool._pool_manager.worker_manager
        while len(manager.workers) < manager.workers_number and self._pool.active:
            time.sleep(_LOOK_FOR_START)

    def _ends_within(self, seconds: float) -> bool:
        """Wait, and tell whether the call is over, or the pool can do no more about it."""
        try:
            return self._ended.join_sync(seconds) or not self._pool.active
        except Interrupted:
            return False  # The call is being stopped already.


def _lost_process(pool: Any, future: Future) -> int | None:
    """Return the id of the process that took this call, if pebble no longer has that process.

    pebble overlooks a process that exits with status 0. And if a call returns just as it is to be
    killed, pebble can hit the next call of that process instead. Neither future would ever end.
    """
    manager = pool._pool_manager
    for call in copy_of(manager.task_manager.tasks).values():
        if call.future is future and call.worker_id:
            return None if call.worker_id in manager.worker_manager.workers else call.worker_id
    return None


def _pool_is_gone() -> Exception:
    from concurrent.futures.process import BrokenProcessPool

    return BrokenProcessPool(
        "the pebble pool takes no more calls: it was closed or stopped, its initializer failed, "
        "or an idle process died. Make a new pool and a new ExecutorAdapter."
    )
