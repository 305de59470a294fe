"""Makes it safe for pebble to stop a process that is still starting, as one is after a kill."""

import signal
from typing import Any


def guard_forks(pool: Any) -> None:
    """Keep the SIGTERM that stops a worker from reaching this process.

    A forked worker inherits the descriptor through which signals wake its parent's loop. The parent
    would take the worker's SIGTERM for its own, and shut down. So the signal is blocked from before
    the fork until the worker has let go of that descriptor.
    """
    from multiprocessing.util import register_after_fork

    manager = pool._pool_manager.worker_manager
    new_worker = manager.new_worker

    def guarded_new_worker() -> None:
        if manager.mp_context.get_start_method() != "fork":
            new_worker()
            return
        fork = _Fork()  # multiprocessing drops the callback with this object.
        register_after_fork(fork, _Fork.in_child)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
            new_worker()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    manager.new_worker = guarded_new_worker


class _Fork:
    def in_child(self) -> None:
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])


def join_quietly(pool: Any) -> None:
    """Join the pool, and keep its locks alive meanwhile.

    pebble drops them before it stops its processes. One that had yet to open them would fail, and
    print a traceback.
    """
    channel = pool._pool_manager.worker_manager.workers_channel
    locks = [] if channel is None else [channel.mutex.reader_mutex, channel.mutex.writer_mutex]
    pool.join()
    del locks
