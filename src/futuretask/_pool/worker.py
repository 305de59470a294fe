"""One thread of a pool, and how it is set up and torn down."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import copy_context
from typing import NamedTuple

from .._lifecycle.run_state import Task
from .._log import call_logged
from .._waiting.threads import ThreadState, new_parker, set_this_thread, this_thread
from .options import Options


class Status(NamedTuple):
    """What a thread is running. It is replaced as a whole, so a reader sees one moment."""

    #: How many tasks the thread has taken, this one included.
    taken: int
    task: Task | None
    started_at: float


class Worker(ThreadState):
    __slots__ = ("_fate", "_leave", "candidate", "parker", "starter", "status", "thread")

    thread: threading.Thread

    def __init__(self, pool_name: str) -> None:
        super().__init__(pool_name)
        self.parker = new_parker()
        #: The fields of a `Status`, in a plain tuple, which is quicker to make.
        self.status: tuple[int, Task | None, float] = 0, None, 0.0
        #: The task that it is about to take, or has taken.
        self.candidate: Task | None = None
        #: The thread that is starting it.
        self.starter: ThreadState | None = this_thread()
        self._leave: Callable[[], object] | None = None
        self._fate: dict[None, str] = {}

    def live(self, work: Callable[["Worker"], None]) -> None:
        """Be the target of the worker's thread."""
        if self._fate.setdefault(None, "running") == "running":
            set_this_thread(self)
            work(self)

    def call_off(self) -> bool:
        """Keep the worker from ever running, and tell whether it is not too late for that.

        After Ctrl-C inside `Thread.start`, nobody can tell whether the thread is coming. To count
        on it could strand the queue, and to forget it could exceed `max_workers`. So the starter
        and the thread race for one entry, and a thread that loses ends at once.
        """
        return self._fate.setdefault(None, "called off") == "called off"

    def set_up(self, options: Options) -> None:
        """Call the initializer and enter the lifespan. Tasks see the variables that they set."""
        if options.initialize is not None:
            options.initialize()
        if options.worker_lifespan is not None:
            lifespan = options.worker_lifespan()
            if not isinstance(lifespan, AbstractContextManager):
                raise TypeError(
                    f"worker_lifespan returned {lifespan!r}, which `with` cannot enter. Decorate "
                    "a generator function with @contextlib.contextmanager."
                )
            lifespan.__enter__()
            self._leave = lambda: lifespan.__exit__(None, None, None)
        self.variables = tuple(copy_context().items())

    def tear_down(self) -> None:
        leave, self._leave = self._leave, None
        if leave is not None:
            call_logged("the exit of worker_lifespan", leave)
