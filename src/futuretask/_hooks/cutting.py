"""How a call on a stream socket is cut: by shutting the socket down, as the JDK does.

The shutdown wakes the call. It also keeps a connection pool from handing the late answer to the
next request. But a read of such a socket gives `b""`, which must never pass for the end of the
data. So the socket is remembered, and every later call on it raises, whichever thread makes it.
"""

import _socket
import errno
import selectors
import socket
import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from .._errors import Interrupted
from .._waiting.blocks import Cutting
from .._waiting.timeouts import Deadline, deadline_after
from .reach import cutting_block
from .sites import Function
from .waker import wait_until_ready

READ, WRITE = selectors.EVENT_READ, selectors.EVENT_WRITE

_Socket, _STREAM = _socket.socket, int(socket.SOCK_STREAM)
_type_of = vars(_Socket)["type"].__get__  # `sock.type` makes an enum, which is slow.

#: Whether a shutdown wakes a blocked call. Windows does not promise that.
#: There, a call waits in `select`, and not in the socket.
SHUTDOWN_WAKES = sys.platform != "win32"

#: The sockets that have been cut, by their `id`, for as long as they live.
cut_sockets: dict[int, weakref.ref[Any]] = {}


def refuse_if_cut(sock: object) -> None:
    if (reference := cut_sockets.get(id(sock))) is not None and reference() is sock:
        raise ConnectionAbortedError(
            errno.ECONNABORTED,
            "this socket was shut down to interrupt a task that was using it. Connect again",
        )


def _cut(sock: Any) -> None:
    # Remember it first. The shutdown wakes every thread that reads this socket, and one that did
    # not find it here yet would take its empty read for the end of the data.
    cut_sockets[id(sock)] = weakref.ref(sock, partial(cut_sockets.pop, id(sock)))
    with suppress(OSError):  # It is not connected, or has been closed.
        # Not an `SSLSocket`'s own, which drops the TLS object under the blocked thread.
        base_of(sock).shutdown(sock, socket.SHUT_RDWR)


def base_of(sock: object) -> Any:
    """Return the class whose methods act on `sock` directly, whatever a subclass makes of them."""
    return _Socket if isinstance(sock, _Socket) else _Green


class _Green:
    """The sockets of gevent and eventlet only hold a real one."""

    shutdown = staticmethod(lambda sock, how: sock.shutdown(how))
    settimeout = staticmethod(lambda sock, seconds: sock.settimeout(seconds))


def wrap_stream_call(
    original: Function, waiting: Function, on_datagram: Function | None = None
) -> Function:
    """Make the hook for a method of sockets.

    In a block, it calls `waiting`, which is `original` in a form that an interrupt can wake. On
    a socket that is no stream, it calls `on_datagram`, or else `original`.
    """

    def hook(sock: Any, /, *args: Any, **kwargs: Any) -> Any:
        if cut_sockets and id(sock) in cut_sockets:
            refuse_if_cut(sock)
        # A non-blocking socket holds up nobody, and may be the one by which a loop is woken.
        if (block := cutting_block()) is None or sock.gettimeout() == 0:
            result = original(sock, *args, **kwargs)
        elif (_type_of(sock) if isinstance(sock, _Socket) else sock.type) == _STREAM:
            result = _call_or_cut(block, waiting, sock, args, kwargs)
        else:
            result = (on_datagram or original)(sock, *args, **kwargs)
        if cut_sockets and id(sock) in cut_sockets:  # Another thread's interrupt has woken us.
            refuse_if_cut(sock)
        return result

    return hook


def _call_or_cut(block: Cutting, call: Function, sock: Any, args: Any, kwargs: Any) -> Any:
    """Return `call(sock, ...)`. On an interrupt, shut `sock` down and raise `Interrupted`."""
    flag = block.flag
    result = None
    try:
        try:
            # On Windows the selector wakes the call, which then cuts the socket itself. A shutdown
            # in the middle of a TLS call there has made this thread's next connection fail.
            if SHUTDOWN_WAKES:
                block.watched[sock] = _cut
            # Look only now. An interrupt that came before the line above found no socket to cut,
            # and the call would block for good. One that comes after it finds ours.
            if not flag.is_set():
                result = call(sock, *args, **kwargs)
        finally:
            block.unwatch(sock)
    except Interrupted as interrupt:  # From a hook further in.
        _cut(sock)
        interrupt._has_cut_a_socket = True
        raise
    except Exception:
        if not flag.is_set():
            raise
    if not flag.is_set():
        return result
    # Even a result is dropped, since the shutdown may have cut it short.
    _cut(sock)
    error = flag.take()
    error._has_cut_a_socket = True
    try:
        raise error
    finally:
        del error  # Its traceback keeps this frame.


def closing_if_cut(hook: Function) -> Function:
    """Add to the hook for a step of connecting, whose caller has no socket yet to close.

    `create_connection`, `wrap_socket` and their like close theirs after an `OSError` only.
    """

    def connect(sock: Any, /, *args: Any, **kwargs: Any) -> Any:
        try:
            return hook(sock, *args, **kwargs)
        except Interrupted:
            sock.close()
            raise

    return connect


def wait_for(sock: Any, events: int, deadline: Deadline) -> None:
    """Wait until `sock` is ready, or raise `Interrupted`, or time out as the socket would."""
    if sock.fileno() >= 0 and not wait_until_ready(sock.fileno(), events, deadline):
        raise TimeoutError("timed out")


def without_blocking(call: Function, sock: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Return `call(sock, ...)`, with the socket non-blocking for that long."""
    base, timeout = base_of(sock), sock.gettimeout()
    try:
        base.settimeout(sock, 0)
        return call(sock, *args, **kwargs)
    finally:
        if sock.fileno() >= 0:
            base.settimeout(sock, timeout)


def retrying(call: Function, wanted_by: Callable[[OSError], int]) -> Function:
    """Make `call` wait in a selector, for the event that `wanted_by` reads from its error."""

    def call_when_ready(sock: Any, /, *args: Any, **kwargs: Any) -> Any:
        deadline = deadline_after(sock.gettimeout())
        while True:
            try:
                return without_blocking(call, sock, *args, **kwargs)
            except OSError as error:
                if not (events := wanted_by(error)):
                    raise
            wait_for(sock, events, deadline)

    return call_when_ready
