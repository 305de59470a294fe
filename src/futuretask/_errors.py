"""The exceptions that futuretask raises."""

import concurrent.futures


class ExecutionError(Exception):
    """The task failed. Its own exception is the `__cause__`.

    The wrapper keeps a body's `TimeoutError` or `CancelledError` from passing for the wait's.
    """


class CancellationError(concurrent.futures.CancelledError):
    """The task was cancelled. This is not asyncio's error, because the waiter was not."""

    #: By this, a `TaskGroup` knows the errors that it has caused. It is the outcome of the task, or
    #: the group's own token. Unlike an `id`, it cannot come to stand for something else.
    _source: object = None


class WaitTimeoutError(TimeoutError):
    """The wait ran out of time. That alone does not stop the task that it was for."""


class RejectedExecutionError(RuntimeError):
    """The executor did not take the task: it is shut down, full, or out of threads."""


class QueueFullError(RejectedExecutionError):
    """The executor did not take the task because its queue is full. A later try may succeed."""


class DeadlockError(RuntimeError):
    """A blocking wait without a timeout could never have ended."""


class Interrupted(BaseException):
    """The running task was asked to stop.

    It is not an `Exception`, so that a retry loop with `except Exception` lets it through.
    """

    #: Whether it was raised in an `interruptible` block, so that `with Popen` is not to wait.
    _kills_children = False
    #: Whether a socket was shut down for it, which its client may then stumble over.
    _has_cut_a_socket = False
