"""Ctrl-C in a blocking call brings no warning about the coroutines that the call runs inside."""

import warnings
from contextlib import nullcontext, suppress
from functools import partial

import pytest
from faults.points import every_point
from support import GUARD, fail

from futuretask import LoopExecutor, ThreadPoolExecutor, as_completed


def leave(manager):
    with manager:
        pass


def fail_in_a_group(pool):
    with suppress(KeyError), pool.task_group():
        raise KeyError


def read_a_stream(pool):
    with pool.iterate([1]) as stream:
        next(stream)


one_place = partial(ThreadPoolExecutor, 1, queue_capacity=0, on_full="block")
CALLS = {
    "with": (one_place, leave),
    "task_group": (one_place, lambda pool: leave(pool.task_group())),
    "task_group that fails": (one_place, fail_in_a_group),
    "invoke_all": (one_place, lambda pool: pool.invoke_all([int])),
    "invoke_any": (one_place, lambda pool: pool.invoke_any([int])),
    "map": (one_place, lambda pool: list(pool.map(abs, [1]))),
    "as_completed": (one_place, lambda pool: list(as_completed([pool.submit(int)]))),
    "iterate": (one_place, read_a_stream),
    "enter": (LoopExecutor.in_thread, lambda loop: leave(loop.enter(nullcontext()))),
}


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # In finalizers.
@pytest.mark.parametrize(("make", "call"), CALLS.values(), ids=CALLS)
def test_ctrl_c_at_any_point_leaves_no_coroutine_never_awaited(make, call, no_collector):
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "coroutine .* was never awaited")
        for point in every_point():
            executor = make()
            with suppress(KeyboardInterrupt):
                point.cut(partial(call, executor), partial(fail, KeyboardInterrupt))
            executor.shutdown_now()
            assert executor.await_termination(GUARD)
    assert [str(each.message) for each in caught if each.category is RuntimeWarning] == []
