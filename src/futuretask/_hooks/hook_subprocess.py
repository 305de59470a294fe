"""`Popen.wait`, `communicate` and the end of `with Popen`. `run` and its like are built on them."""

import io
import os
import selectors
import subprocess
import sys
import weakref
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import Any

from .._errors import Interrupted
from .._waiting.goals import Goal, WaitList, wake_all
from .._waiting.interrupts import uninterruptible
from .._waiting.starting import new_thread, start_thread
from .._waiting.timeouts import Deadline, deadline_after
from .._waiting.waits import block
from .reach import cutting_block
from .sites import Function, Site
from .waker import wait_until_ready

_WEEKS = 14 * 24 * 3600

_under_way: weakref.WeakKeyDictionary[Any, dict[str, "_Aside"]] = weakref.WeakKeyDictionary()


def sites() -> list[Site]:
    if not isinstance(cls := subprocess.Popen, type):
        return []  # A test has replaced it.
    return [
        Site(cls, "wait", _wrap_wait),
        Site(cls, "communicate", _wrap_communicate),
        Site(cls, "__exit__", _wrap_exit),
    ]


def _wrap_wait(original: Function) -> Function:
    def wait(process: Any, timeout: float | None = None, **kwargs: Any) -> Any:
        if cutting_block() is not None and process.returncode is None:
            if not _wait_for_exit(process, original, deadline_after(timeout)):
                # The original raises its own error, and gevent's gives `None`.
                return _with_timeout_named(timeout, partial(original, process, 0, **kwargs))
        return original(process, timeout, **kwargs)

    return wait


def _with_timeout_named(timeout: float | None, call: Function) -> Any:
    try:
        return call()
    except subprocess.TimeoutExpired as error:
        error.timeout = timeout or 0
        raise


def _wait_for_exit(process: Any, original_wait: Function, deadline: Deadline) -> bool:
    try:
        descriptor = os.pidfd_open(process.pid)
    except ProcessLookupError:
        return True  # Somebody has reaped it.
    except (AttributeError, OSError):  # Only Linux has it, and a sandbox may forbid it.
        if process.poll() is not None:
            return True
        return _Aside.of(process, "wait", partial(original_wait, process)).wait(deadline)
    try:
        # Look only now: if the child had been reaped already, this may be a stranger's number.
        is_over = process.poll() is not None
        return is_over or wait_until_ready(descriptor, selectors.EVENT_READ, deadline)
    finally:
        os.close(descriptor)


def _wrap_communicate(original: Function) -> Function:
    def communicate(process: Any, input: Any = None, timeout: float | None = None) -> Any:
        if cutting_block() is None:
            return original(process, input, timeout)
        pipes = [pipe for pipe in (process.stdin, process.stdout, process.stderr) if pipe]
        if pipes and sys.platform == "win32":  # pragma: no cover
            # No selector takes a pipe there, so the original waits in `Thread.join`.
            aside = _Aside.of(process, "communicate", partial(original, process, input))
            if not aside.wait(deadline_after(timeout)):
                raise subprocess.TimeoutExpired(process.args, timeout or 0)
            return aside.result()
        if timeout is not None or len(pipes) != 1:
            return original(process, input, timeout)  # It waits in a selector, or in `wait`.
        if (process.stdin and not input) or not isinstance(pipes[0], io.IOBase):
            return original(process, input)  # There is nothing to write, or the pipe is a mock.
        return _communicate_over(pipes[0], partial(original, process), input)

    return communicate


def _communicate_over(pipe: Any, communicate: Function, input: Any) -> Any:
    """With one pipe and no timeout, the original would block in a plain read or write."""
    raw = getattr(getattr(pipe, "buffer", pipe), "raw", None)
    if type(raw) is io.FileIO and not raw.closed and raw.readable():
        # A timeout would make it bypass the pipe's buffer, and lose what `readline` has left there.
        # This stays on the pipe, so that a call after an interrupt gets the earlier output too.
        vars(raw).setdefault("readall", partial(_read_all, weakref.proxy(raw), []))
        return communicate(input)
    while True:  # With a timeout, it uses a selector.
        with suppress(subprocess.TimeoutExpired):
            return communicate(input, _WEEKS)
        input = None


def _read_all(raw: io.FileIO, chunks: list[bytes]) -> bytes:
    descriptor = raw.fileno()
    while wait_until_ready(descriptor, selectors.EVENT_READ, None):
        if not (chunk := os.read(descriptor, 1 << 16)):
            break
        chunks.append(chunk)
    output = b"".join(chunks)
    chunks.clear()
    return output


def _wrap_exit(original: Function) -> Function:
    def __exit__(process: Any, kind: Any, error: BaseException | None, traceback: Any) -> Any:
        if _kills_children(error):
            return _kill_and_leave(process, original, error)
        try:
            return original(process, kind, error, traceback)
        except Interrupted as interrupt:  # It came while the original was waiting for the child.
            _kill_and_leave(process, original, interrupt)
            raise

    return __exit__


def _kills_children(error: BaseException | None) -> bool:
    if isinstance(error, GeneratorExit):  # A stream is being closed, which interrupts its producer.
        return (block := cutting_block()) is not None and bool(block.flag.sent)
    return isinstance(error, Interrupted) and (error._kills_children or bool(cutting_block()))


def _kill_and_leave(process: Any, original_exit: Function, error: BaseException | None) -> None:
    process.kill()
    # A second interrupt must not leave a zombie. Closing the child's input tries to flush it.
    with uninterruptible(), suppress(BrokenPipeError):
        if "communicate" in _under_way.get(process, ()):  # pragma: no cover
            process.wait()  # Other threads are using the pipes, and will close them.
        else:
            original_exit(process, type(error), error, None)


class _Aside:
    """Makes a call that nothing can wake on a thread of its own, which ends when the child does.

    A later call of the same method joins the one that is under way.
    """

    def __init__(self) -> None:
        self._wait_list: WaitList = {}
        self._outcome: list[tuple[Any, BaseException | None]] = []

    @classmethod
    def of(cls, process: Any, method: str, call: Function) -> "_Aside":
        calls, new = _under_way.setdefault(process, {}), cls()
        if (aside := calls.setdefault(method, new)) is new:
            try:
                # In our context, where a patch such as Sentry's finds its span.
                run = partial(new._run, partial(copy_context().run, call))
                start_thread(new_thread(f"Popen.{method}", run, daemon=True))
            except BaseException:
                del calls[method]
                raise
        return aside

    def _run(self, call: Function) -> None:
        try:
            self._outcome.append((call(), None))
        except BaseException as error:
            self._outcome.append((None, error))
        wake_all(self._wait_list)

    def wait(self, deadline: Deadline) -> bool:
        return block(Goal((self._wait_list,), self._outcome.__len__), deadline)

    def result(self) -> Any:
        value, error = self._outcome[0]
        if error is not None:
            raise error
        return value
