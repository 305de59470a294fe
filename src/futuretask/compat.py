"""The exact drop-in for `concurrent.futures.ThreadPoolExecutor`.

A program that works on the stdlib's pool works the same on this one. Only what hangs or loses an
error there may differ.
"""

from ._pool.compat import ThreadPoolExecutor

__all__ = ["ThreadPoolExecutor"]

ThreadPoolExecutor.__module__ = __name__
