"""The places of a bounded queue: those who want one against each other, and against its release."""

from functools import partial

import pytest
from races.stand_ins import Event, Thread, run_loop, settle

from futuretask import RejectedExecutionError, ThreadPoolExecutor


class OnePlaceLeft:
    """The one worker is held at a gate, and the queue has room for `capacity` tasks."""

    def __init__(self, on_full="reject", capacity=1):
        self.pool = ThreadPoolExecutor(1, "worker", queue_capacity=capacity, on_full=on_full)
        self.gate = Event()
        self.running = self.pool.submit(self.gate.wait)
        self.tasks = []
        settle()


class Full(OnePlaceLeft):
    def __init__(self):
        super().__init__("block")
        self.queued = self.pool.submit(int)


class AboutToComeFree(OnePlaceLeft):
    def __init__(self, on_full="block"):
        super().__init__(on_full, capacity=0)
        self.gate.set()


def submit(s):
    s.tasks.append(s.pool.submit(int))


def submit_async(s):
    s.tasks.append(run_loop(s.pool.submit_async(int)))


def try_to_submit(s):
    try:
        submit(s)
    except RejectedExecutionError:
        pass


def all_ran(s):
    assert all(task.done() for task in s.tasks)
    assert not s.pool._run_state.limit._holders
    return len(s.tasks)


def test_of_two_submitters_one_gets_the_last_place(explore):
    endings = explore(OnePlaceLeft, [try_to_submit] * 2, lambda s: len(s.tasks))
    assert endings == {1}


def test_a_reserved_place_is_not_given_away(explore):
    def submit_and_close(s):
        try_to_submit(s)
        s.pool.shutdown(wait=False)

    def wait_for_a_place(s):
        try:
            submit_async(s)
        except RejectedExecutionError as error:
            assert "after shutdown" in str(error)

    endings = explore(OnePlaceLeft, [wait_for_a_place, submit_and_close], lambda s: len(s.tasks))
    assert endings == {0, 1}


@pytest.mark.parametrize("wait", [submit, submit_async])
def test_a_submitter_is_woken_when_a_body_leaves(explore, wait):
    assert explore(AboutToComeFree, [wait], all_ran) == {1}


def test_a_submitter_is_woken_when_a_queued_task_is_cancelled(explore):
    def cancel(s):
        assert s.queued.cancel()

    assert explore(Full, [submit, cancel], lambda s: s.pool.stats().queued) == {1}


def test_a_submitter_is_woken_by_a_shutdown(explore):
    def shutdown(s):
        s.pool.shutdown(wait=False)

    assert explore(Full, [try_to_submit, shutdown], lambda s: len(s.tasks)) == {0}


def test_the_first_in_line_passes_the_turn_on(explore):
    assert explore(
        AboutToComeFree, [submit, submit], all_ran, detours=1, within=["queue_limit"]
    ) == {2}


def test_two_places_that_come_free_reach_the_submitters_of_two_loops(explore):
    def setup():
        s = OnePlaceLeft(capacity=2)
        s.queued = [s.pool.submit(int), s.pool.submit(int)]
        for name in ("first loop", "second loop"):
            Thread(target=submit_async, name=name, args=[s]).start()
        settle()
        return s

    def cancel(s):
        s.queued.pop().cancel()

    endings = explore(setup, [cancel, cancel], lambda s: len(s.tasks), within=["queue_limit"])
    assert endings == {2}


def test_whoever_has_a_result_finds_its_place_free(explore):
    def get_and_submit(s):
        s.running.result()
        submit(s)

    assert explore(partial(AboutToComeFree, "reject"), [get_and_submit], all_ran) == {1}


def test_whoever_has_cancelled_a_task_finds_its_place_free(explore):
    def setup():
        s = AboutToComeFree("reject")
        settle()
        s.first = s.pool.submit(int)
        return s

    def cancel_and_submit(s):
        if s.first.cancel():
            submit(s)

    assert explore(setup, [cancel_and_submit], all_ran) == {0, 1}
