"""Installs the hooks at the first use, and again where somebody has replaced them."""

import os
import threading
from collections.abc import Callable, Iterable
from importlib import import_module

from .._log import logger
from .._signals import with_lock
from .sites import Site

_MODULES = (
    "time",
    "threading",
    "select",
    "selectors",
    "socket",
    "ssl",
    "subprocess",
    "multiprocessing",
)


class _Installer:
    """gevent may patch after us, and a test's patch takes ours with it when it is undone.

    So each entry into a block compares all the sites with what they held when we last looked.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        #: The owners and the names of the attributes to compare, and their values.
        self.seen: tuple[list[object], list[str], list[object]] | None = None
        self._left_out: set[str] = set()

    def install(self, finders: dict[str, Callable[[], Iterable[Site]]]) -> list[str]:
        """Install what is missing, and return the warnings that are due."""
        warnings: list[str] = []
        # A class is replaced as a whole, as `socket.socket` is by gevent.
        places: list[tuple[object, str]] = [(import_module("socket"), "socket")]
        for module, find_sites in finders.items():
            for site in find_sites():
                places.append((site.owner, site.name))
                try:
                    site.install()
                except (AttributeError, TypeError) as error:
                    if (name := f"{site.owner.__name__}.{site.name}") not in self._left_out:
                        self._left_out.add(name)
                        warnings.append(f"{name} in {module} cannot be hooked ({error})")
        owners, names = [owner for owner, _ in places], [name for _, name in places]
        self.seen = owners, names, _values_at(owners, names)
        return warnings

    def reset_in_child(self) -> None:
        self.lock = threading.RLock()


def _values_at(owners: list[object], names: list[str]) -> list[object]:
    return list(map(getattr, owners, names, [None] * len(names)))


_installer = _Installer()
if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_installer.reset_in_child)


def install_hooks() -> None:
    """See that every hook is in place."""
    seen = _installer.seen
    if seen is not None and _values_at(seen[0], seen[1]) == seen[2]:
        return
    # They are imported only now, so that a program that never comes here does not pay for them.
    finders = {name: import_module(f".hook_{name}", __package__).sites for name in _MODULES}
    for warning in with_lock(_installer.lock, _installer.install, finders):
        logger.warning("%s, so interruptible() does not reach it on this Python", warning)
