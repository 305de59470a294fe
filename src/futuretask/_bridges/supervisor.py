"""Ties a `LoopExecutor` to the life of its loop, and of the block that holds it."""

import asyncio
from functools import partial
from sys import modules
from typing import Any

from .._lifecycle.run_state import Task, cancel_and_interrupt
from .._lifecycle.tracker import Tracker
from .._log import is_ctrl_c
from .._signals import must_finish
from .._task.future_task import FutureTask
from .._waiting.loops import CloseWatch, current_loop
from .._waiting.waits import SUSPENDING, suspend, wait_even_if_cancelled
from .loop_calls import LoopRunner


class Supervisor:
    """A task of the loop that lives as long as the executor. If it is cancelled, so are all."""

    _nursery: Any = None
    _close_watch: CloseWatch | None = None

    def __init__(self, run_state: Tracker, *, native: bool) -> None:
        """Take the current loop."""
        self._run_state = run_state
        run_state.loop = current_loop()
        self.runner = LoopRunner(run_state.loop, native=native, take=run_state.take)
        self._ended: FutureTask[None] = FutureTask(lambda: None)

    async def start(self, *, obey_anyio_scopes: bool) -> None:
        runner = self.runner
        if runner.is_trio:
            self._nursery = modules["trio"].open_nursery()
            runner.start_soon = (await self._nursery.__aenter__()).start_soon
            runner.start_soon(self._supervise_on_trio, name="LoopExecutor")
            return
        self._close_watch = CloseWatch(runner.loop, partial(abandon, self._run_state, runner))
        task = runner.bystander = runner.loop.create_task(self._drain(), name="LoopExecutor")
        task.add_done_callback(lambda _: self._end())  # Also if it never gets to start.
        # Only through a task group can the cancel scopes around the block reach us. But a group
        # must be left by the task that entered it, and an async fixture or generator may not be.
        if obey_anyio_scopes and _is_in_an_anyio_scope():
            self._nursery = await modules["anyio"].create_task_group().__aenter__()
            self._nursery.start_soon(self._pass_cancel_on, task, name="LoopExecutor")

    async def _drain(self) -> None:
        await suspend(self._run_state.until_drained(), None)

    async def _supervise_on_trio(self) -> None:
        try:
            await self._drain()
        finally:
            self._end()

    async def _pass_cancel_on(self, task: asyncio.Task[None]) -> None:
        try:
            await self._drain()
        except asyncio.CancelledError:  # If it got out, the group would cancel the block.
            task.cancel()

    def _end(self) -> None:
        """Cancel the tasks that are left. There are none unless the loop has cancelled us."""
        self._run_state.close()
        for task in self._run_state.open_tasks():
            cancel_and_interrupt(task)
        self._ended.run()

    async def wait_for_end(self, leaving: BaseException | None) -> None:
        """Wait for every coroutine and for the supervisor itself, even if cancelled."""

        async def end() -> None:
            await self._drain()
            await self._ended.join_async()

        try:
            try:
                if not self.runner.is_trio:  # There, the nursery waits.
                    await wait_even_if_cancelled(SUSPENDING, end, leaving)
            finally:
                if self._nursery is not None:
                    # It is not told of the block's error, which it would wrap in a group.
                    await self._nursery.__aexit__(None, None, None)
        except BaseExceptionGroup as group:
            if is_ctrl_c(group):  # It has struck in one of the coroutines.
                raise KeyboardInterrupt from group
            raise
        finally:
            abandon(self._run_state, self.runner)
            if self._close_watch is not None:
                self._close_watch.stop()


def _is_in_an_anyio_scope() -> bool:
    if "anyio" not in modules:
        return False
    import anyio  # This waits if another thread is still importing it.

    with anyio.CancelScope() as probe:
        parent = getattr(probe, "_parent_scope", "unknown")
    return parent is not None


@must_finish
def abandon(run_state: Tracker, runner: LoopRunner | None) -> None:
    """End the tasks of a loop that will never run them again."""
    run_state.close()
    if runner is not None:
        for task in run_state.open_tasks():
            runner.abandon(task)


class NativeTracker(Tracker):
    """A second `Task.cancel()` cuts a clean-up short, so one request to stop must not give two."""

    _has_interrupted = False

    def stop(self, *, cancel: bool, interrupt: bool) -> list[Task]:
        unstarted = super().stop(cancel=cancel, interrupt=interrupt)
        self._has_interrupted |= interrupt
        return unstarted

    def stop_on_the_way_out(self) -> None:
        self.close()
        self.stop(cancel=True, interrupt=False)
        for task in () if self._has_interrupted else self.open_tasks():
            if not (task.done() and task._ft_get_flag().sent):
                task._ft_get_flag().send()
        self._has_interrupted = True
