"""The places of a bounded queue: those who want one against each other, and against its release."""

import asyncio
from contextlib import suppress
from functools import partial

import pytest
from races.stand_ins import Event, Thread, run_loop, settle

from futuretask import RejectedExecutionError, ThreadPoolExecutor


class OnePlaceLeft:
    """The one worker is held at a gate, and the queue has room for `capacity` tasks."""

    def __init__(self, on_full="reject", capacity=1, kind=ThreadPoolExecutor):
        self.pool = kind(1, "worker", queue_capacity=capacity, on_full=on_full)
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
    assert not s.pool._ft_run_state.limit._holders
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


def test_the_last_place_is_either_reserved_or_taken(explore):
    def wait_for_a_place(s):
        with suppress(RejectedExecutionError):
            submit_async(s)

    def close(s):
        """End the wait of the loser. Any earlier, and it would turn a second winner away too."""
        s.pool.shutdown(wait=False)

    threads = [wait_for_a_place, try_to_submit, close]
    endings = explore(
        OnePlaceLeft, threads, lambda s: len(s.tasks), detours=0, within=["queue_limit"]
    )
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


def test_those_who_join_a_line_as_its_last_steps_out_get_their_turns(explore):
    def setup():
        s = OnePlaceLeft("block", capacity=0)
        Thread(target=submit, name="last in line", args=[s]).start()
        settle()
        s.gate.set()
        return s

    assert explore(setup, [submit, submit], all_ran, detours=1, within=["queue_limit"]) == {3}


def test_a_coroutine_that_lines_up_as_the_one_ahead_is_collected_gets_its_turn(explore):
    def setup():
        s = Full()
        s.lined_up = Event()
        return s

    def submit_behind_an_abandoned_one(s):
        async def main():
            s.abandoned = s.pool.submit_async(int)
            s.abandoned.send(None)
            s.lined_up.set()
            s.tasks.append(await s.pool.submit_async(int))

        run_loop(main())

    def collect_and_make_room(s):
        s.lined_up.wait()
        s.abandoned.close()  # As the collector does, on whichever thread it runs.
        assert s.queued.cancel()

    def check(s):
        assert not s.pool._ft_run_state.limit._lines
        return len(s.tasks)

    threads = [submit_behind_an_abandoned_one, collect_and_make_room]
    assert explore(setup, threads, check, within=["queue_limit"]) == {1}


def test_the_coroutines_of_a_loop_get_in_in_order_as_places_come_free(explore):
    def setup():
        s = OnePlaceLeft()
        s.order = []
        s.gate.set()
        return s

    def gather(s):
        async def main():
            return await asyncio.gather(*(s.pool.submit_async(s.order.append, n) for n in range(4)))

        s.tasks = run_loop(main())

    def check(s):
        assert s.order == [0, 1, 2, 3]
        return all_ran(s)

    assert explore(setup, [gather], check, detours=1, within=["queue_limit"]) == {4}


def test_two_places_that_come_free_reach_the_submitters_of_two_loops(explore):
    class Lingering(ThreadPoolExecutor):
        """Puts off the end of a submit, whose wake-up would make up for a place that was missed."""

        def __init__(self, *args, **options):
            super().__init__(*args, **options)
            self.let_in, self.both_are_in = [], Event()

        def submit(self, fn):
            task = super().submit(fn)
            if fn is list:
                self.let_in.append(task)
                if len(self.let_in) == 2:
                    self.both_are_in.set()
                self.both_are_in.wait()
            return task

    def wait_for_a_place(s):
        s.tasks.append(run_loop(s.pool.submit_async(list)))

    def setup():
        s = OnePlaceLeft(capacity=2, kind=Lingering)
        s.queued = [s.pool.submit(int), s.pool.submit(int)]
        for name in ("first loop", "second loop"):
            Thread(target=wait_for_a_place, name=name, args=[s]).start()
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
