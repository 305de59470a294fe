"""An unpinned producer that gives its worker back, against a read, a close and a shutdown."""

from contextlib import suppress
from functools import partial

import pytest
from races.stand_ins import Event, settle

from futuretask import CancellationError, ExecutorService, ThreadPoolExecutor
from futuretask._lifecycle import process
from futuretask._streams.relay import Relay
from futuretask._waiting.starting import new_thread
from futuretask._waiting.waits import BLOCKING, drive

HAND_ON = ["relay", "channel"]


class Custom(ExecutorService):
    def execute(self, command):
        new_thread("worker", command, daemon=False).start()


class Paused:
    """Has made two items, and the first has been read."""

    def __init__(self, items, make=lambda: ThreadPoolExecutor(2, "worker")):
        self.service = make()
        self.events = []
        self.stream = self.service.iterate(self.source(items), buffersize=1, pinned=False)
        drive(self.stream._next, BLOCKING.not_at_all())  # A set-up may not wait for an item.
        settle()
        self.items = [next(self.stream)]
        settle()

    def source(self, items):
        try:
            yield from range(items)
        finally:
            self.events.append("source closed")

    def read_on(self):
        with suppress(CancellationError):
            self.items.extend(self.stream)
            self.events.append("end")

    def read_one(self):
        with suppress(CancellationError, StopIteration):
            self.items.append(next(self.stream))

    def check_nothing_is_left(self):
        assert self.events.count("source closed") == 1
        assert self.items == list(range(len(self.items)))
        state = self.service._ft_run_state
        assert not (state.producers or state.close_list or process.exiting.wait_list)


@pytest.fixture(autouse=True)
def own_exit_list(monkeypatch):
    monkeypatch.setattr(process.exiting, "wait_list", {})


def test_a_read_that_races_the_hand_on_loses_no_item_and_no_wake_up(explore):
    def check(s):
        assert s.items == [0, 1, 2] and s.events == ["source closed", "end"]
        s.check_nothing_is_left()

    explore(partial(Paused, 3), [Paused.read_on], check, detours=1, within=HAND_ON)


def test_a_close_that_races_the_hand_on_closes_the_source_once_before_the_block_ends(explore):
    def read_one_and_leave(s):
        with s.stream:
            s.read_one()
        assert s.events == ["source closed"]

    setup = partial(Paused, 9)
    explore(setup, [read_one_and_leave], Paused.check_nothing_is_left, detours=1, within=HAND_ON)


def test_a_read_and_a_close_that_both_wake_the_producer_send_it_once(explore, monkeypatch):
    batons, new_leg = [], Relay._new_leg

    def note_baton(relay, baton):
        batons.append(baton)
        return new_leg(relay, baton)

    monkeypatch.setattr(Relay, "_new_leg", note_baton)

    def close(s):
        s.stream.close()

    def check(s):
        assert len(batons) == len(set(batons)), "two legs were sent for one baton"
        batons.clear()
        s.check_nothing_is_left()

    explore(partial(Paused, 9), [Paused.read_one, close], check, detours=1, within=["relay"])


def test_a_leg_and_its_rescue_never_both_touch_the_source(explore):
    class Unsure(Custom):
        """Can raise for a task that it runs all the same."""

        is_to_raise = False

        def execute(self, command):
            super().execute(command)
            if self.is_to_raise:
                self.is_to_raise = False
                raise OSError("no answer")

    class SlowToClose(Paused):
        def source(self, items):
            try:
                yield from super().source(items)
            finally:
                Event().wait(1)  # A second holder of the baton would run into us here.

    def read_on(s):
        s.service.is_to_raise = True
        try:
            s.read_on()
        except OSError:
            s.events.append("refused")

    def check(s):
        s.check_nothing_is_left()
        return s.events[-1]

    setup = partial(SlowToClose, 3, Unsure)
    endings = explore(setup, [read_on], check, detours=1, within=["relay"])
    assert endings == {"end", "refused"}


@pytest.mark.parametrize("how", ["shutdown", "shutdown_now"])
@pytest.mark.parametrize("executor", ["pool", "custom"])
def test_a_shutdown_that_races_the_hand_on_ends_only_after_the_source(explore, how, executor):
    def shut_down(s):
        assert not getattr(s.service, how)()
        s.service.await_termination_sync()
        assert "source closed" in s.events

    def check(s):
        s.read_on()
        assert "end" not in s.events and s.service.is_terminated()
        s.check_nothing_is_left()

    setup = partial(Paused, 9) if executor == "pool" else partial(Paused, 9, Custom)
    explore(setup, [Paused.read_one, shut_down], check, detours=1, within=["relay", "run_state"])
