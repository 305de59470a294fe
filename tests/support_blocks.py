"""What the tests of streams, groups and entered resources share."""

import concurrent.futures
import threading
from contextlib import contextmanager

from support import GUARD, current_loop, in_thread, wait_all_threads_blocked

from futuretask import (
    ExecutorAdapter,
    ExecutorService,
    Interrupted,
    ThreadPerTaskExecutor,
    ThreadPoolExecutor,
    sleep,
)


class OnlyExecute(ExecutorService):
    def execute(self, command):
        threading.Thread(target=command).start()


THREADED = {
    "pool": lambda: ThreadPoolExecutor(4),
    "adapter": lambda: ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(4)),
    "per_task": ThreadPerTaskExecutor,
    "custom": OnlyExecute,
}


@contextmanager
def stopped_afterwards(executor):
    try:
        yield executor
    finally:
        executor.shutdown_now()
    assert executor.await_termination_sync(GUARD)


def ends_by_itself(executor):
    """Tell whether an orderly shutdown ends, well before a guard would let a body go."""
    executor.shutdown(wait=False)
    return executor.await_termination_sync(GUARD / 2)


class Within:
    """Stands for `with manager` on a plain thread, and for `async with manager` on a loop."""

    def __init__(self, manager):
        self._manager = manager

    async def __aenter__(self):
        if current_loop() is None:
            return self._manager.__enter__()
        return await self._manager.__aenter__()

    async def __aexit__(self, *ending):
        if current_loop() is None:
            return self._manager.__exit__(*ending)
        return await self._manager.__aexit__(*ending)


def once_all_is_blocked(event, action):
    """Call `action` from another thread, once `event` is set and every other thread sleeps.

    So whoever sees what `action` brings about has waited for it, and has not spun meanwhile.
    """

    def wait_and_act():
        assert event.wait(GUARD)
        wait_all_threads_blocked()
        action()

    return in_thread(wait_and_act)


class Lingering:
    """A body that runs until interrupted, cleans up until released, and may fail in that."""

    def __init__(self, late_failure=None):
        self.started, self.interrupted = threading.Event(), threading.Event()
        self.released, self.left = threading.Event(), threading.Event()
        self._late_failure = late_failure

    def __call__(self):
        try:
            self.started.set()
            sleep(GUARD)
        except Interrupted:
            self.interrupted.set()
            assert self.released.wait(GUARD)
            self.left.set()
            if self._late_failure is not None:
                raise self._late_failure from None
            raise

    def leaves_last(self):
        """Let the clean-up end only when every other thread sleeps."""
        once_all_is_blocked(self.interrupted, self.released.set)
        return self

    def leaves_at_once(self):
        self.released.set()
        return self

    def running_on(self, executor):
        task = executor.submit(self)
        assert self.started.wait(GUARD)
        return task
