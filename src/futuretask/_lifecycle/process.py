"""What the exit of the interpreter, and a fork, do to every executor."""

import concurrent.futures.thread  # noqa: F401  # See the exit hook below.
import os
import sys
import weakref
from typing import Generic, Protocol, TypeVar

from .._stdlib import before_threads_are_joined, copy_of
from .._waiting.flag import Flag
from .._waiting.goals import Goal
from .._waiting.starting import wait_for_threads_on_their_way
from .._waiting.waits import block, has_ctrl_c

T = TypeVar("T")


class WeakBag(Generic[T]):
    """Like a `WeakSet`, but safe to list while other threads add to it."""

    def __init__(self) -> None:
        self._references: dict[weakref.ref[T], None] = {}

    def add(self, item: T) -> None:
        self._references[weakref.ref(item, self._references.pop)] = None

    def members(self) -> list[T]:
        return [item for ref in copy_of(self._references) if (item := ref()) is not None]


class _RunState(Protocol):
    stops_on_ctrl_c: bool

    @property
    def at_exit(self) -> str: ...
    def close(self) -> None: ...
    def stop(self, *, cancel: bool, interrupt: bool) -> object: ...
    def stop_on_the_way_out(self) -> None: ...
    def until_terminated(self) -> Goal: ...
    def reset_in_child(self) -> None: ...


_states = WeakBag[_RunState]()
#: Set once the interpreter has begun to exit.
exiting = Flag()


def register(state: _RunState) -> None:
    _states.add(state)
    # The exit sets the flag and then lists the states. If we looked before adding ours, the exit
    # could do both in between, and would then wait for workers that nobody has told to end.
    if exiting.is_set() and state.at_exit != "ignore":
        state.close()


def _finish_at_exit() -> None:
    """Reject new tasks and finish the accepted ones, unless the user has pressed Ctrl-C."""
    exiting.send()
    states = [state for state in _states.members() if state.at_exit != "ignore"]
    # At a prompt, last_value may be left from long ago.
    ctrl_c = has_ctrl_c(getattr(sys, "last_value", None)) and not hasattr(sys, "ps1")
    stopped = [state for state in states if ctrl_c and state.stops_on_ctrl_c]
    awaited = [state for state in states if state.at_exit == "finish" and state not in stopped]
    try:
        for state in states:
            state.close()
        for state in stopped:
            state.stop_on_the_way_out()
        for state in awaited:
            block(state.until_terminated(), None)
        wait_for_threads_on_their_way()
    except KeyboardInterrupt:  # Raising would skip the stdlib's exit hooks.
        for state in states:
            state.close()
            state.stop(cancel=True, interrupt=True)


def _after_fork_in_child() -> None:
    exiting.sent.clear()
    for state in _states.members():
        state.reset_in_child()


# Hooks run last first, so ours comes before the stdlib's. That one waits for threads that we do
# not own, such as those under an adapter, and a stream's producer there must give up first.
before_threads_are_joined(_finish_at_exit)
if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(after_in_child=_after_fork_in_child)
