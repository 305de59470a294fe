"""Runs the tests of test_iterate.py again with `pinned=False`, but for those about pinning."""

import threading
from functools import partial

import anyio
import pytest
from service import test_iterate
from service.test_iterate import service  # noqa: F401  # A fixture.
from support import drive

from futuretask import ExecutorService

ONLY_PINNED = [
    "test_one_thread_pulls_from_iter_to_the_end",
    "test_eight_sqlite_cursors_share_two_workers",
    "test_a_reader_that_blocks_behind_its_paused_producer_is_a_deadlock",
    "test_a_producer_that_completes_the_deadlock_gets_the_error",
    "test_closing_interrupts_a_producer_that_was_cancelled_without_an_interrupt",
    # These have no producer, or make it in another process.
    "test_an_inline_stream_that_outlives_our_modules_closes_quietly",
    "test_a_forgotten_stream_does_not_hang_the_exit",
]
globals().update(
    (name, test)
    for name, test in vars(test_iterate).items()
    if name.startswith("test_") and name not in ONLY_PINNED
)


@pytest.fixture(autouse=True)
def unpinned(monkeypatch):
    def was_closed_on_a_worker(source):
        return source.closed.is_set() and source.threads[1] is not threading.main_thread()

    monkeypatch.setitem(ExecutorService.iterate.__kwdefaults__, "pinned", False)
    where_it_ran = test_iterate.Endless.was_closed_where_it_ran
    monkeypatch.setattr(
        test_iterate.Endless,
        "was_closed_where_it_ran",
        lambda source: where_it_ran(source) or was_closed_on_a_worker(source),
    )


# The reader's side is the same for both kinds, so one loop is enough here.


@pytest.fixture
def loop():
    return partial(anyio.run, backend="asyncio")


@pytest.fixture(params=["thread", "asyncio"])
def caller(request):
    return anyio.run if request.param == "asyncio" else lambda test: drive(test())
