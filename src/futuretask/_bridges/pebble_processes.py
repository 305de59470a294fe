"""Makes it safe for pebble to stop a process that is still starting, as one is after a kill."""

import signal
from dataclasses import replace
from functools import partial
from typing import Any

from .._signals import with_cleanup


def guard_forks(pool: Any) -> None:
    """Keep the SIGTERM that stops a worker from reaching this process.

    A forked worker inherits the descriptor through which signals wake its parent's loop. The parent
    would take the worker's SIGTERM for its own, and shut down. So the signal is blocked from before
    the fork until the worker has let go of that descriptor.
    """
    manager = pool._pool_manager.worker_manager
    new_worker, parameters = manager.new_worker, manager.worker_parameters

    def in_the_worker(*args: object) -> None:
        signal.set_wakeup_fd(-1)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        if parameters.initializer is not None:
            parameters.initializer(*args)

    def fork() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        new_worker()

    def guarded_new_worker() -> None:
        # Asked only now, since asking would make the program's own `set_start_method` fail.
        if manager.mp_context.get_start_method() == "fork":
            manager.worker_parameters = replace(parameters, initializer=in_the_worker)
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
            with_cleanup(fork, partial(signal.pthread_sigmask, signal.SIG_SETMASK, mask))
        else:
            new_worker()

    manager.new_worker = guarded_new_worker


def join_quietly(pool: Any) -> None:
    """Join the pool, and keep its locks alive meanwhile.

    pebble drops them before it stops its processes. One that had yet to open them would fail, and
    print a traceback.
    """
    channel = pool._pool_manager.worker_manager.workers_channel
    locks = [] if channel is None else [channel.mutex.reader_mutex, channel.mutex.writer_mutex]
    pool.join()
    del locks
