"""`multiprocessing.Process.start`, which is kept from being cut.

With a fork server, it talks over a socket. Cut there, a process pool's `submit` would raise with
the call already queued, and no worker to run it.
"""

from multiprocessing.process import BaseProcess

from .hook_threading import wrap_start
from .sites import Site


def sites() -> list[Site]:
    return [Site(BaseProcess, "start", wrap_start)]
