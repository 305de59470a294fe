"""Tells the errors that stopping a body has provoked from those that are news."""

import traceback

from .._errors import Interrupted


def unwrap(error: BaseException) -> list[BaseException]:
    """List `error` and, from the outside in, the exceptions that it was raised to stand for."""
    chain = [error]
    while True:
        inner = error.__cause__
        if inner is None and any(argument is error.__context__ for argument in error.args):
            inner = error.__context__
        if inner is None or any(inner is seen for seen in chain):
            return chain
        chain.append(error := inner)


def follows_a_cut(error: BaseException) -> bool:
    """Tell whether `error` comes from a client that tried to clean up over a socket that was cut.

    Such a client says goodbye, or rolls back. It fails with a `ConnectionError`, or with an
    exception of its own. Any other failure of a `finally` clause is still worth an error.
    """
    earlier: BaseException | None = error
    seen: set[int] = set()
    while earlier is not None and id(earlier) not in seen:
        if isinstance(earlier, Interrupted) and earlier._has_cut_a_socket:
            clients = _packages_between(error, earlier)
            return any(
                isinstance(each, ConnectionError) or _package(type(each).__module__) in clients
                for each in unwrap(error)
                if each is not earlier
            )
        seen.add(id(earlier))
        earlier = earlier.__context__
    return False


def _packages_between(error: BaseException, cut: Interrupted) -> set[str]:
    """List the packages through which the body had called the socket."""
    body = [package for package in _packages_in(error) if package != "futuretask"][:1]
    return set(_packages_in(cut)) - {"futuretask", *body}


def _packages_in(error: BaseException) -> list[str]:
    frames = traceback.walk_tb(error.__traceback__)
    return [_package(frame.f_globals.get("__name__")) for frame, _ in frames]


def _package(module: object) -> str:
    return str(module).partition(".")[0]
