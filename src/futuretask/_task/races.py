"""The state of a task that threads race for, and every transition that it can make.

A task takes no lock. Each of its races is decided by `dict.setdefault`, which is thread-safe and
lets exactly one caller win, as a compare-and-set does. Python has no such operation on an
attribute, which is why this state lives in a dict.

    RUNNER   unset -> a ThreadState    `run` has won the claim, and calls the body on that thread
             unset -> a RemoteRunner   `_ft_claim` has won it, for a loop or another process
             unset -> BARRED           a cancel has won it, so the body never starts
             either runner -> LEFT     the body has returned or raised: `_ft_leave`
             a RemoteRunner -> unset   the call could not be sent, or was taken back: `_ft_unclaim`

    OUTCOME  unset -> NORMAL, value          the body returned, or `set_result`
             unset -> EXCEPTIONAL, Failure   the body raised, or `set_exception`
             unset -> CANCELLED, None        `cancel()` or `cancel(False)`
             unset -> INTERRUPTED, None      `cancel(True)`, or the body let `Interrupted` out

    others   unset -> set, for good

A task is *final* once it has an outcome. It has *stopped* once its runner is also LEFT or BARRED.
A cancel makes a running task final at once, and the task stops when its body has left. In the
child of a fork, an unfinished task goes straight to LEFT and CANCELLED.
"""

from collections.abc import Callable
from typing import Any, Final, TypeAlias, TypedDict

from .._waiting.flag import Flag
from .._waiting.threads import ThreadState
from .outcome import Outcome
from .runners import RemoteRunner


class NoRunner:
    """Stands for the runner of a body that is not running, and never will be again."""


BARRED: Final = NoRunner()
LEFT: Final = NoRunner()

Runner: TypeAlias = ThreadState | RemoteRunner | NoRunner
Callbacks: TypeAlias = dict[object, tuple[object, Callable[[Any], object]]]
"""Maps a token to a done-callback as the user gave it, and to what is called in its place."""


class Races(TypedDict, total=False):
    runner: Runner
    outcome: Outcome
    #: The token of the one thread that is to call `on_done`.
    on_done_caller: object
    # These are made at their first use, which two threads can reach at once.
    flag: Flag
    callbacks: Callbacks
    stdlib_view: Any


RUNNER: Final = "runner"
OUTCOME: Final = "outcome"
ON_DONE_CALLER: Final = "on_done_caller"
FLAG: Final = "flag"
CALLBACKS: Final = "callbacks"
STDLIB_VIEW: Final = "stdlib_view"
