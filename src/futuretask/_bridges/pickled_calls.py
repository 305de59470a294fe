"""Carries a call to another process, and its outcome back, as bytes.

pebble would do the pickling itself, but on threads that all calls share. If an exception cannot be
unpickled there, which a constructor with two arguments is enough for, the thread dies and every
call hangs. Bytes always make the trip, so whatever goes wrong here fails one call only.
"""

import pickle
import traceback
from multiprocessing.reduction import ForkingPickler

from .._task.core import Call
from .._task.outcome import NORMAL, Outcome, outcome_of

#: A pickled value and `None`, or a pickled exception and the text of its traceback.
Reply = tuple[bytes, str | None]


class RemoteTraceback(Exception):
    """The cause of a failure in another process. It shows where that failure was raised."""


def pack(call: Call) -> bytes:
    return _dumps((call.fn, call.args, call.kwargs))


def run_packed(packed: bytes) -> Reply:
    """Make the call. This runs in the worker process."""
    try:
        fn, args, kwargs = pickle.loads(packed)
        return _dumps(fn(*args, **kwargs)), None
    except BaseException as error:
        try:
            return _dumps(error), traceback.format_exc()
        except Exception as pickling_error:
            return _dumps(pickling_error), traceback.format_exc()


def unpack(reply: Reply) -> Outcome:
    payload, remote_traceback = reply
    try:
        value = pickle.loads(payload)
    except Exception as error:
        if remote_traceback is None:
            return outcome_of(error)
        value = error
    if remote_traceback is None:
        return NORMAL, value
    # An exception that is a frozen dataclass would refuse a plain assignment.
    BaseException.__setattr__(value, "__cause__", RemoteTraceback(f"\n{remote_traceback}"))
    return outcome_of(value)


def _dumps(value: object) -> bytes:
    return bytes(ForkingPickler.dumps(value))  # Unlike plain pickle, it can send pipes and sockets.
