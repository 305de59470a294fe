"""The places where a hook goes, and how it is put there."""

import sys
from collections.abc import Callable
from functools import partial, update_wrapper
from types import (
    BuiltinFunctionType,
    FunctionType,
    MethodDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, NamedTuple, TypeAlias

from .._stdlib import copy_of

Function: TypeAlias = Callable[..., Any]

#: These replace blocking calls by real ones of their own, and keep the originals on purpose.
_GREEN = ("gevent", "eventlet")

#: Each hook that has been installed, by its `id`, with what it has replaced.
_installed: dict[int, tuple["Site", Function, Function]] = {}


class Site(NamedTuple):
    """A function of a module, or a method of a class, and how to wrap it."""

    owner: Any
    name: str
    wrap: Callable[[Function], Function]
    #: The private attributes that the hook uses, as a function that reads them all.
    needs: Callable[[], object] = int

    def install(self) -> None:
        """Put the hook in place, unless it is there, or a mock is, which must stay in charge."""
        holder, name = self.owner, self.name
        is_method = isinstance(holder, type)
        original = vars(holder).get(name) or getattr(holder, name, None)
        # OpenTelemetry patches with wrapt, and can only undo a patch that is still on top.
        while type(original).__name__ == "FunctionWrapper":
            holder, name = original, "__wrapped__"
            original = getattr(holder, name)
        if not _is_real(original, is_method) or _leads_to_a_hook(original):
            return
        assert original is not None
        self.needs()
        hook: Function = update_wrapper(self.wrap(original), original, updated=())
        if not is_method:
            hook = _LikeBuiltin(hook, self)
        _installed[id(hook)] = self, original, hook
        setattr(holder, name, hook)
        if not is_method:
            _replace_imported_names(original, hook)


def _is_real(original: object, is_method: bool) -> bool:
    if is_method:  # Hooks on methods always call what they wrap, so any patch may lie beneath.
        return type(original) in (FunctionType, MethodDescriptorType)
    if type(original) is FunctionType:
        return _is_green(original.__module__)
    return type(original) is BuiltinFunctionType


def _is_green(module: object) -> bool:
    return str(module).partition(".")[0] in _GREEN


def _leads_to_a_hook(function: object) -> bool:
    """Tell whether `function` is a hook, or a patch such as Sentry's on top of one."""
    if id(function) in _installed:
        return True
    inner = getattr(function, "__wrapped__", None)
    return inner is not None and _leads_to_a_hook(inner)


class _LikeBuiltin:
    """A function that, like a built-in, does not bind as a class attribute, and pickles by name."""

    def __init__(self, hook: Function, site: Site) -> None:
        update_wrapper(self, hook, updated=())
        self.__module__ = site.owner.__name__
        self._hook, self._name = hook, site.name

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._hook(*args, **kwargs)

    def __reduce__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"<{self.__module__}.{self._name}, hooked by futuretask>"


def _replace_imported_names(original: Function, hook: Function) -> None:
    """Reach the modules that have run `from time import sleep`."""
    for name, module in copy_of(sys.modules).items():
        if issubclass(type(module), ModuleType) and not _is_green(name):
            # Any other way to read it would load a module that is being imported lazily.
            namespace = ModuleType.__getattribute__(module, "__dict__")
            for key in [key for key, value in copy_of(namespace).items() if value is original]:
                namespace[key] = hook


def hooked(fn: Function) -> Function:
    """Return the hook for `fn`, which may have been looked up just before that was installed.

    That is so in the first `interruptible(time.sleep)` or `interruptible(sock.recv)` of a program.
    """
    if type(fn) is partial and (inner := hooked(fn.func)) is not fn.func:
        return partial(inner, *fn.args, **fn.keywords)
    if type(fn) not in (FunctionType, MethodType, BuiltinFunctionType, MethodDescriptorType):
        return fn
    name, instance = getattr(fn, "__name__", None), getattr(fn, "__self__", None)
    for site, original, hook in copy_of(_installed).values():
        if fn is original:
            return hook
        if site.name == name and isinstance(site.owner, type) and isinstance(instance, site.owner):
            if fn == original.__get__(instance, site.owner):
                return MethodType(hook, instance)
    return fn
