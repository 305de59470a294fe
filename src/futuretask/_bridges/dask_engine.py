"""Makes the futures of Dask's executor safe to cancel from any thread.

On the thread of the client's own loop, Dask's cancel only makes a coroutine, which nobody awaits,
and the call runs all the same. That thread delivers every outcome, so it is where a group's first
failure, the winner of `invoke_any` and a done-callback make their cancels.
"""

import concurrent.futures
from collections.abc import Callable
from typing import Any

from .._stdlib import running_asyncio_loop
from .engines import Future


class DaskEngine(concurrent.futures.Executor):
    """Hands out a stand-in for each of Dask's futures, and passes its cancel on."""

    def __init__(self, executor: concurrent.futures.Executor) -> None:
        self._executor = executor
        # Its thread starts only when there is a cancel for it.
        self._canceller = concurrent.futures.ThreadPoolExecutor(1, "ExecutorAdapter")

    def __repr__(self) -> str:
        return repr(self._executor)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future = self._executor.submit(fn, *args, **kwargs)
        stand_in = Future()
        # This is emptied at the end. A cycle of the two would keep the value on the cluster.
        followed = [future]

        def pass_cancel_on(_: Future) -> None:
            if not (original := followed.pop()).done():
                self._cancel(original)

        stand_in.add_done_callback(pass_cancel_on)
        future.add_done_callback(lambda future: _copy(future, stand_in))
        return stand_in

    def _cancel(self, future: Future) -> None:
        # Any other loop gains from the detour too, because Dask's cancel blocks.
        if running_asyncio_loop() is not None:
            try:
                self._canceller.submit(future.cancel)
                return
            except RuntimeError:
                pass  # The interpreter is exiting, or has no thread to spare.
        future.cancel()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        try:
            self._executor.shutdown(wait=wait)
        finally:
            self._canceller.shutdown(wait=wait)  # Last, since a cancel may still be on its way.


def _copy(future: Future, stand_in: Future) -> None:
    if future.cancelled():
        stand_in.cancel()
    elif stand_in.set_running_or_notify_cancel():
        if (error := future.exception()) is None:
            stand_in.set_result(future.result())
        else:
            stand_in.set_exception(error)
