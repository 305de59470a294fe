"""The methods of `ssl.SSLSocket` that use the network. Its others call these."""

from . import cutting
from .cutting import READ, WRITE, closing_if_cut, retrying, wrap_stream_call
from .sites import Function, Site


def sites() -> list[Site]:
    try:
        import ssl
    except ImportError:  # pragma: no cover
        return []  # This Python was built without it.

    def wanted_by(error: OSError) -> int:
        if isinstance(error, ssl.SSLWantReadError):
            return READ
        return WRITE if isinstance(error, ssl.SSLWantWriteError | BlockingIOError) else 0

    def wrap(original: Function) -> Function:
        waiting = original if cutting.SHUTDOWN_WAKES else retrying(original, wanted_by)
        return wrap_stream_call(original, waiting)

    return [
        *(Site(ssl.SSLSocket, name, wrap) for name in ("read", "write", "send", "unwrap")),
        Site(ssl.SSLSocket, "do_handshake", lambda original: closing_if_cut(wrap(original))),
    ]
