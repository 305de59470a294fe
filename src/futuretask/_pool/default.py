"""One shared pool, for code that has no place to keep one of its own."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from .executor import ThreadPoolExecutor

P = ParamSpec("P")
T = TypeVar("T")

# The pool is under "pool". Threads that find it shut down race to set "next", and one wins.
_latest: dict[str, Any] = {}


def default_executor() -> ThreadPoolExecutor:
    """Return the shared pool. It is made at first use, and anew if someone has shut it down."""
    global _latest
    link = _latest
    while "next" in link:
        link = link["next"]
    if "pool" not in link or link["pool"].is_shutdown():
        link = link.setdefault("next", {"pool": ThreadPoolExecutor(None, "futuretask")})
    _latest = link
    return link["pool"]  # type: ignore[no-any-return]


async def to_thread(fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Call `fn` on the shared pool, and return its value. A failure is raised as itself.

    If the caller is cancelled, the body is interrupted, and this returns at once.
    """
    return await default_executor().run(fn, *args, **kwargs)
