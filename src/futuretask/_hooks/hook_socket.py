"""The methods of `socket.socket`. Those of `makefile` read and write through them."""

import errno
import os
import socket
import sys
import threading
import weakref
from functools import partial
from typing import Any

from .._waiting.timeouts import deadline_after, time_left
from . import cutting
from .cutting import (
    READ,
    WRITE,
    closing_if_cut,
    retrying,
    wait_for,
    without_blocking,
    wrap_stream_call,
)
from .reach import cutting_block
from .sites import Function, Site

#: Each method that reads, with the place of `flags` among its arguments.
_READS = {
    "recv": 1,
    "recvfrom": 1,
    "recv_into": 2,
    "recvfrom_into": 2,
    "recvmsg": 2,
    "recvmsg_into": 2,
}
_NEVER_WAITS = getattr(socket, "MSG_DONTWAIT", 0) | getattr(socket, "MSG_ERRQUEUE", 0)
_IN_PROGRESS = errno.EWOULDBLOCK if sys.platform == "win32" else errno.EINPROGRESS

_turns: weakref.WeakKeyDictionary[Any, threading.Semaphore] = weakref.WeakKeyDictionary()
if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_turns.clear)


def sites() -> list[Site]:
    if not isinstance(cls := socket.socket, type):
        return []  # A test has replaced it.
    return [
        *(Site(cls, name, partial(_wrap_read, place)) for name, place in _READS.items()),
        *(Site(cls, name, _wrap_write) for name in ("send", "sendto", "sendmsg")),
        Site(cls, "sendall", _wrap_sendall),
        Site(cls, "sendfile", lambda original: wrap_stream_call(original, original)),
        Site(cls, "accept", _wrap_accept),
        Site(cls, "connect", _wrap_connect),
        Site(cls, "connect_ex", _wrap_connect_ex),
    ]


# Reads and writes


def _wrap_read(place_of_flags: int, original: Function) -> Function:
    def read_when_ready(sock: Any, /, *args: Any, **kwargs: Any) -> Any:
        flags = args[place_of_flags] if args[place_of_flags:] else kwargs.get("flags", 0)
        if not isinstance(flags, int) or flags & _NEVER_WAITS:
            return original(sock, *args, **kwargs)
        return _when_readable(sock, partial(original, sock, *args, **kwargs))

    waiting = original if cutting.SHUTDOWN_WAKES else read_when_ready
    return wrap_stream_call(original, waiting, on_datagram=read_when_ready)


def _wrap_write(original: Function) -> Function:
    if cutting.SHUTDOWN_WAKES:
        return wrap_stream_call(original, original)
    # A blocking write may wait even after `select`, if it has more data than there is room for.
    waiting = retrying(original, lambda error: WRITE if isinstance(error, BlockingIOError) else 0)
    return wrap_stream_call(original, waiting)


def _wrap_sendall(original: Function) -> Function:
    def send_in_parts(sock: Any, data: Any, /, *flags: int) -> None:
        with memoryview(data) as view, view.cast("B") as octets:
            _send_all(sock, octets, *flags)

    return wrap_stream_call(original, original if cutting.SHUTDOWN_WAKES else send_in_parts)


def _send_all(sock: Any, octets: memoryview, *flags: int) -> None:
    sent = sock.send(octets, *flags)
    while sent < len(octets):
        sent += sock.send(octets[sent:], *flags)


# Calls after which the socket stays usable


def _wrap_accept(original: Function) -> Function:
    def accept(sock: Any) -> Any:
        if cutting_block() is None or sock.gettimeout() == 0 or sock.type == socket.SOCK_DGRAM:
            return original(sock)
        return _when_readable(sock, partial(original, sock))

    return accept


def _when_readable(sock: Any, call: Function) -> Any:
    if sock.fileno() < 0 or _has_a_timeout_in_the_kernel(sock):
        return call()
    deadline = deadline_after(sock.gettimeout())
    # Workers that share a listener take turns. Otherwise one connection would wake them all, and
    # those that came too late for it would block in `call`, where no interrupt reaches them.
    turn = _turns.setdefault(sock, threading.Semaphore())
    if not turn.acquire(timeout=time_left(deadline)):
        raise TimeoutError("timed out")
    try:
        wait_for(sock, READ, deadline)
        return call()
    finally:
        turn.release()


def _has_a_timeout_in_the_kernel(sock: Any) -> bool:
    """Tell whether `SO_RCVTIMEO` ends the call, as it would not end a wait in a selector."""
    return sock.gettimeout() is None and any(
        sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, 16)
    )


# Connecting. A shutdown would be lost if it came just before the call, so this waits in a selector.


def _wrap_connect(original: Function) -> Function:
    def connect(sock: Any, /, *args: Any) -> Any:
        try:
            return without_blocking(original, sock, *args)
        except BlockingIOError as error:
            is_under_way = error.errno == _IN_PROGRESS
        if not is_under_way:  # The backlog of a Unix socket is full, say.
            return original(sock, *args)
        if code := _finish_connecting(sock):
            raise _error_for(code)
        return None

    return closing_if_cut(wrap_stream_call(original, connect))


def _wrap_connect_ex(original: Function) -> Function:
    def connect_ex(sock: Any, /, *args: Any) -> Any:
        code = without_blocking(original, sock, *args)
        if code != _IN_PROGRESS:
            return original(sock, *args) if code in (errno.EAGAIN, errno.EALREADY) else code
        try:
            return _finish_connecting(sock)
        except TimeoutError:
            return errno.EWOULDBLOCK

    return closing_if_cut(wrap_stream_call(original, connect_ex))


def _finish_connecting(sock: Any) -> int:
    """Wait for the connection, and return its error number."""
    wait_for(sock, WRITE, deadline_after(sock.gettimeout()))
    return int(sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))


def _error_for(code: int) -> OSError:
    if sys.platform == "win32":  # pragma: no cover
        import ctypes

        return ctypes.WinError(code)
    return OSError(code, os.strerror(code))
