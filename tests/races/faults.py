"""One fault for each rule of ordering in the source, with the race test that must catch it."""

import re
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).resolve().parents[2] / "src/futuretask"


class Fault(NamedTuple):
    name: str
    test: str
    file: str
    #: Replacements, all made at once. Indentation is left out: a line break in an old text matches
    #: any, and one in a new text takes that of the line on which the old text starts.
    edits: dict[str, str]

    def planted(self) -> str:
        """Return the file with the fault in it. Each old text must occur exactly once."""
        source = (PACKAGE / self.file).read_text(encoding="utf-8")
        places = []
        for old, new in self.edits.items():
            found = list(re.finditer(r"\n *".join(map(re.escape, old.split("\n"))), source))
            if len(found) != 1:
                raise LookupError(f"{self.file} has {len(found)} of {old!r}")
            places.append((*found[0].span(), new))
        for start, end, new in sorted(places, reverse=True):
            indentation = re.match(" *", source[source.rfind("\n", 0, start) + 1 :])[0]
            source = source[:start] + new.replace("\n", "\n" + indentation) + source[end:]
        return source


def swap(first: str, second: str) -> dict[str, str]:
    return {first: second, second: first}


CORE, FUTURE_TASK = "_task/core.py", "_task/future_task.py"
WAITS, INTERRUPTS = "_waiting/waits.py", "_waiting/interrupts.py"
MAILBOX, DEADLOCK = "_waiting/mailbox.py", "_waiting/deadlock.py"
POOL, STATE, WORKERS = "_pool/pool.py", "_pool/pool_state.py", "_pool/workers.py"
QUEUE, LIMIT = "_pool/work_queue.py", "_pool/queue_limit.py"
TRACKER, STREAM, GROUP = "_lifecycle/tracker.py", "_streams/iteration.py", "_service/task_group.py"
MAP, TURN = "_streams/mapping.py", "_streams/turn.py"

FAULTS = [
    # Who runs the body, and how the task ends
    Fault(
        "the claim is set without a compare",
        "test_two_runs_call_the_body_once",
        CORE,
        {'setdefault("runner", here) is not here': "update(runner=here)"},
    ),
    Fault(
        "the body's outcome is checked, then set",
        "test_either_the_value_or_the_cancel_wins_for_good",
        CORE,
        {
            'self._outcome = self._atomics.setdefault("outcome", outcome)\n'
            "if self._outcome is outcome:": "if self._outcome is None:\n"
            '    self._outcome = self._atomics["outcome"] = outcome'
        },
    ),
    Fault(
        "a cancel's outcome is checked, then set",
        "test_of_two_cancels_one_wins",
        CORE,
        {
            'self._outcome = self._atomics.setdefault("outcome", outcome)\n'
            "if self._outcome is not outcome:": "if self._outcome is None:\n"
            '    self._outcome = self._atomics["outcome"] = outcome\n'
            "else:"
        },
    ),
    Fault(
        "the bar is checked, then set",
        "test_the_stdlib_cancel_wins_only_if_the_body_never_starts",
        CORE,
        {
            'self._atomics.setdefault("runner", BARRED) is not BARRED:': "not self._runner:\n"
            '    self._atomics["runner"] = BARRED\n'
            "else:"
        },
    ),
    Fault(
        "the outcome is set before the body counts as left",
        "test_whoever_sees_the_value_also_sees_that_the_body_has_left",
        CORE,
        {"# LEFT comes first": 'self._outcome = self._atomics.setdefault("outcome", outcome)  #'},
    ),
    Fault(
        "a failure does not look again for a cancel",
        "test_a_failure_that_races_a_cancel_is_raised_or_logged",
        CORE,
        {"self._note_failure(outcome[1])  # Again": "pass  #"},
    ),
    Fault(
        "a cancelled body leaves without a wake-up",
        "test_a_join_is_woken_when_a_cancelled_body_leaves",
        CORE,
        {"wake_all(self._wait_list)  # For join": "pass  #"},
    ),
    # Waiters
    Fault(
        "a blocking get does not look again",
        "test_a_waiter_is_woken_by_the_end",
        FUTURE_TASK,
        {"= unpark\nif self._outcome is None:": "= unpark\nif True:"},
    ),
    Fault(
        "get_async does not look again",
        "test_a_waiter_is_woken_by_the_end",
        FUTURE_TASK,
        {"own loop.\nif self._outcome is None:": "own loop.\nif True:"},
    ),
    Fault(
        "block does not look again at its goal",
        "test_a_waiter_is_woken_by_the_end",
        WAITS,
        {"if goal.reached() or (flag": "if (flag"},
    ),
    Fault(
        "suspend does not look again",
        "test_a_waiter_is_woken_by_the_end",
        WAITS,
        {"if not goal.reached():": "if True:"},
    ),
    Fault(
        "the stdlib's wait does not look again",
        "test_the_stdlib_wait_sees_the_task_end",
        "_task/stdlib_view.py",
        {"if task._ft_outcome is not None:": "if False:"},
    ),
    Fault(
        "the state moves while the stdlib's wait holds the lock",
        "test_the_stdlib_wait_sees_the_task_end",
        "_task/stdlib_view.py",
        {"self._snapshots[threading.get_ident()] =": "_ ="},
    ),
    Fault(
        "a waiter that gives up empties the list",
        "test_a_waiter_that_times_out_removes_only_itself",
        FUTURE_TASK,
        {"self._wait_list.pop(parker, None)": "self._wait_list.clear()"},
    ),
    Fault(
        "the end of a task wakes its waiters without a copy",
        "test_a_waiter_that_times_out_removes_only_itself",
        CORE,
        {"self._wait_list.copy().items()": "self._wait_list.items()"},
    ),
    Fault(
        "a wait list is woken without a copy",
        "test_a_join_that_leaves_does_not_keep_the_next_from_being_woken",
        "_waiting/goals.py",
        {"wait_list.copy().items()": "wait_list.items()"},
    ),
    Fault(
        "the coroutines of a loop are woken without a copy",
        "test_every_coroutine_of_a_loop_is_woken",
        MAILBOX,
        {"for waiter in self.copy():": "for waiter in self:", "self.pop(waiter, None)": "pass"},
    ),
    Fault(
        "the mailbox clears its mark after the drain",
        "test_a_post_during_a_drain_is_delivered",
        MAILBOX,
        {
            "self._drain_is_due = False\n# Later": "# Later",
            "len(self._posted))": "len(self._posted))\nself._drain_is_due = False",
        },
    ),
    Fault(
        "a post looks at the mark before it appends",
        "test_a_post_during_a_drain_is_delivered",
        MAILBOX,
        {
            "self._posted.append(item)": "due = self._drain_is_due\nself._posted.append(item)",
            "if not self._drain_is_due:": "if not due:",
        },
    ),
    # Callbacks
    Fault(
        "add_done_callback does not look again",
        "test_a_callback_that_races_the_end_is_called_once",
        FUTURE_TASK,
        {"self._call_back(key)": "pass"},
    ),
    Fault(
        "a callback is read, then removed",
        "test_a_callback_is_either_removed_or_called",
        CORE,
        {"self._callbacks.pop(key, None)": "self._callbacks.get(key)\nself._callbacks.pop(key, 0)"},
    ),
    Fault(
        "the table of callbacks is checked, then set",
        "test_callbacks_that_two_threads_add_are_both_kept",
        FUTURE_TASK,
        {
            'self._callbacks = self._atomics.setdefault("callbacks", {})': "self._callbacks or {}\n"
            "self._callbacks = callbacks"
        },
    ),
    # Interrupts
    Fault(
        "the interrupt goes to whatever the task's thread is running",
        "test_an_interrupt_never_reaches_the_next_task",
        CORE,
        {
            "self._get_flag().send()\nself._atomics": "thread = self._runner\n"
            '(getattr(thread, "task", None) or self)._get_flag().send()\nself._atomics'
        },
    ),
    Fault(
        "the flag is checked, then made",
        "test_a_body_that_starts_to_sleep_is_woken_by_an_interrupt",
        CORE,
        {'self._atomics.setdefault("flag", Flag())': "Flag()"},
    ),
    Fault(
        "block does not look again at the flag",
        "test_a_body_that_starts_to_sleep_is_woken_by_an_interrupt",
        WAITS,
        {" or (flag is not None and flag.is_set())": ""},
    ),
    Fault(
        "an interrupt wakes before it is counted",
        "test_a_body_that_starts_to_sleep_is_woken_by_an_interrupt",
        "_waiting/flag.py",
        swap("self.sent.append(None)", "wake_all(wait_list)"),
    ),
    Fault(
        "on_interrupt looks at the flag before it joins the list",
        "test_an_interrupt_that_races_the_start_of_on_interrupt_calls_back",
        INTERRUPTS,
        {
            "self._flag.wait_list[self] = _Hook._fire\nself._fire()": "self._fire()\n"
            "self._flag.wait_list[self] = _Hook._fire"
        },
    ),
    Fault(
        "the block does not wait for a callback that has started",
        "test_an_on_interrupt_callback_runs_once_and_never_after_its_block",
        INTERRUPTS,
        {" park(self._returned)": " pass"},
    ),
    Fault(
        "the block does not look at the flag again as it ends",
        "test_an_on_interrupt_callback_runs_once_and_never_after_its_block",
        INTERRUPTS,
        {"self._fire()  # The body": "pass  #"},
    ),
    Fault(
        "the end of the block does not claim the callback",
        "test_a_slow_interrupter_does_not_call_back_for_an_interrupt_after_the_block",
        INTERRUPTS,
        {'self._claim.setdefault("by", None)': 'self._claim.get("by")'},
    ),
    # A pool's submit and shutdown
    Fault(
        "a submit does not look again for a close",
        "test_a_submit_is_rejected_or_runs_before_shutdown_returns",
        POOL,
        {"if self.closed or not task": "if not task"},
    ),
    Fault(
        "a late submit is rejected although a worker has its task",
        "test_a_submit_is_rejected_or_runs_before_shutdown_returns",
        POOL,
        {"if self.withdraw(task) and": "if [self.withdraw(task)] and"},
    ),
    Fault(
        "a worker that goes idle does not look again for a close",
        "test_a_submit_is_rejected_or_runs_before_shutdown_returns",
        POOL,
        {"if not (self.closed or self.queue": "if not (self.queue"},
    ),
    Fault(
        "a close unparks the workers before it is marked",
        "test_a_submit_is_rejected_or_runs_before_shutdown_returns",
        STATE,
        {
            "self.closed = True\nself.workers.unpark_all()": "self.workers.unpark_all()\n"
            "self.closed = True"
        },
    ),
    Fault(
        "a worker reads the close after it has found the queue empty",
        "test_a_worker_that_finds_the_pool_closed_leaves_no_task_to_a_new_one",
        POOL,
        {"if closed or not self._wait": "if self.closed or not self._wait"},
    ),
    Fault(
        "a caller that runs its task does not look again for a close",
        "test_a_task_that_its_caller_runs_is_rejected_or_ends_before_shutdown_returns",
        POOL,
        {"monotonic())\nif self.closed:": "monotonic())\nif False:"},
    ),
    Fault(
        "a worker does not look for a shutdown_now that has missed its task",
        "test_a_submit_is_rejected_or_interrupted_or_returned_by_shutdown_now",
        POOL,
        {"if self._interrupt_request is not None": "if False"},
    ),
    Fault(
        "a worker and shutdown_now both interrupt a task",
        "test_shutdown_now_interrupts_a_task_that_a_worker_is_taking_only_once",
        CORE,
        {"if self._atomics.setdefault(request, mine) is mine:": "if mine:"},
    ),
    Fault(
        "workers go on taking tasks while the queue is being emptied",
        "test_no_task_starts_once_the_queue_is_being_emptied",
        STATE,
        {"self._stopping = True": "pass"},
    ),
    Fault(
        "shutdown_now interrupts only the bodies that have started",
        "test_a_submit_is_rejected_or_interrupted_or_returned_by_shutdown_now",
        STATE,
        {"running.task._ft_interrupt_once(request)": "running.task.interrupt()"},
    ),
    Fault(
        "a submit does not look again for a cancel",
        "test_a_task_that_is_cancelled_during_its_submit_leaves_the_queue",
        POOL,
        {"self.closed or not task._ft_can_start()": "self.closed"},
    ),
    # Workers
    Fault(
        "a worker that goes idle does not look again for a task",
        "test_a_worker_that_goes_idle_misses_no_submit",
        POOL,
        {"self.queue.may_have_next() or serving": "serving"},
    ),
    Fault(
        "a worker that has retired does not look again for a task",
        "test_a_worker_that_retires_strands_no_submit",
        POOL,
        {"workers.remove(worker)\nself.restore_workers()": "workers.remove(worker)"},
    ),
    Fault(
        "workers decide to retire without the lock",
        "test_workers_that_retire_together_leave_min_workers",
        WORKERS,
        {
            "return len(self.serving) > count and": "spare = len(self.serving) > count\n"
            "return spare and",
            "locked(self._lock, retire)": "retire()",
        },
    ),
    Fault(
        "a worker that sees more tasks does not unpark the next",
        "test_a_task_does_not_wait_behind_a_blocked_one_while_a_worker_is_to_be_had",
        POOL,
        {"if len(self.queue.tasks) > 1:": "if False:"},
    ),
    Fault(
        "the shortage counts the workers before the tasks",
        "test_a_task_does_not_wait_behind_a_blocked_one_while_a_worker_is_to_be_had",
        WORKERS,
        {
            "waiting = len(self._queue.tasks) - ": "waiting = -",
            "return min(waiting,": "return min(waiting + len(self._queue.tasks),",
        },
    ),
    Fault(
        "a worker is counted in without the lock",
        "test_two_submits_start_no_more_than_max_workers",
        WORKERS,
        {"locked(self._lock, self._add, worker)": "self._add(worker)"},
    ),
    Fault(
        "a resize looks for queued tasks before it sets the size",
        "test_a_submit_that_races_growth_gets_the_new_worker",
        POOL,
        {
            "self.options.max_workers = max_workers\nself.workers.unpark_all()\n"
            "self.restore_workers()": "was_short = bool(self.queue.tasks)\n"
            "self.options.max_workers = max_workers\nwas_short and self.restore_workers()"
        },
    ),
    Fault(
        "a worker that retires does not pass its wake-up on",
        "test_a_worker_that_is_woken_for_a_task_and_retires_wakes_another",
        POOL,
        {"workers.unpark_one()  # It may": "pass  #"},
    ),
    Fault(
        "a worker that goes idle does not look again for a resize",
        "test_a_worker_that_goes_idle_misses_no_shrinking",
        POOL,
        {" or serving > options.max_workers)": ")"},
    ),
    # The queue
    Fault(
        "a put appends before it enters the task",
        "test_a_rebuild_loses_and_reorders_nothing",
        QUEUE,
        swap("self.tasks[id(task)] = task", "self._tail.append(task)"),
    ),
    Fault(
        "a rebuild moves the takes before the deque is full",
        "test_a_rebuild_loses_and_reorders_nothing",
        QUEUE,
        swap("tail.extendleft(self.snapshot()[::-1])", "self._head = tail"),
    ),
    Fault(
        "a rebuild moves the puts after the snapshot",
        "test_a_rebuild_loses_and_reorders_nothing",
        QUEUE,
        {
            "self._tail = deque()\nself._fill_tail()": "fresh = deque(self.snapshot())\n"
            "self._head = self._tail = fresh"
        },
    ),
    Fault(
        "a take does not finish a rebuild that is held up",
        "test_a_rebuild_loses_and_reorders_nothing",
        QUEUE,
        {"if head is self._tail:": "if True:"},
    ),
    Fault(
        "a worker that goes idle overlooks a rebuild",
        "test_a_rebuild_loses_and_reorders_nothing",
        QUEUE,
        {" or head is not self._tail": ""},
    ),
    Fault(
        "a take checks for the task, then pops it",
        "test_a_task_is_either_taken_or_removed",
        QUEUE,
        {
            "if self.tasks.pop(id(task), None) is not None:": "if id(task) in self.tasks:\n"
            "    self.tasks.pop(id(task), None)"
        },
    ),
    # A bounded queue
    Fault(
        "a place is taken without the lock",
        "test_of_two_submitters_one_gets_the_last_place",
        LIMIT,
        {"locked(self._lock, self._let_in, task, enqueue)": "self._let_in(task, enqueue)"},
    ),
    Fault(
        "a place is reserved without the lock",
        "test_the_last_place_is_either_reserved_or_taken",
        LIMIT,
        {"locked(self._lock, self._reserve_or_line_up, ": "self._reserve_or_line_up("},
    ),
    Fault(
        "a worker wakes the submitters before the body has left",
        "test_a_submitter_is_woken_when_a_body_leaves",
        POOL,
        {
            "self.limit.release(task)\nwake_all(self.limit.wait_list)": "self.limit.release(task)",
            "taken += 1": "taken += 1\nself._wake_waiters()",
        },
    ),
    Fault(
        "a cancel wakes the submitters before it frees the place",
        "test_a_submitter_is_woken_when_a_queued_task_is_cancelled",
        STATE,
        {
            "self.queue.remove(task)": "self.queue.remove(task)\nself._wake_waiters()",
            "self._wake_waiters()\nreturn found": "return found",
        },
    ),
    Fault(
        "a close wakes the submitters before it is marked",
        "test_a_submitter_is_woken_by_a_shutdown",
        STATE,
        {
            "self.closed = True": "self._wake_waiters()\nself.closed = True",
            "unpark_all()\nself._wake_waiters()": "unpark_all()",
        },
    ),
    Fault(
        "a submitter steps out of its line without the lock",
        "test_those_who_join_a_line_as_its_last_steps_out_get_their_turns",
        LIMIT,
        {"locked(self._lock, self._step_out, ticket)": "self._step_out(ticket)"},
    ),
    Fault(
        "a coroutine in line does not look again whether it is first",
        "test_a_coroutine_that_lines_up_as_the_one_ahead_is_collected_gets_its_turn",
        LIMIT,
        {"if self.is_first:  # The collector": "if False:  #"},
    ),
    Fault(
        "a ticket and its task hold two places for a moment",
        "test_two_places_that_come_free_reach_the_submitters_of_two_loops",
        LIMIT,
        {
            "self._holders.pop(id(this_thread().reservation), None) is None": (
                "id(this_thread().reservation) not in self._holders"
            ),
            "self._holders[id(task)] = task": "self._holders[id(task)] = task\n"
            "self._holders.pop(id(this_thread().reservation), None)",
        },
    ),
    Fault(
        "a body that has left keeps its place until its worker goes on",
        "test_whoever_has_a_result_finds_its_place_free",
        LIMIT,
        {"if task._ft_has_stopped():": "if False:"},
    ),
    # Executors without a queue
    Fault(
        "accept does not look again for a close",
        "test_a_task_is_refused_or_runs_before_termination",
        TRACKER,
        {"if self.closed and self.take(task):": "if False:"},
    ),
    Fault(
        "accept refuses a task that shutdown_now has handed back",
        "test_a_task_is_refused_or_interrupted_or_handed_back",
        TRACKER,
        {"if self.closed and self.take(task):": "if self.closed:"},
    ),
    Fault(
        "an unstarted task is checked, then taken",
        "test_a_task_is_refused_or_interrupted_or_handed_back",
        TRACKER,
        {
            "return self._unstarted.pop(id(task), None) is not None": (
                "ours = id(task) in self._unstarted\nself._unstarted.pop(id(task), 0)\nreturn ours"
            )
        },
    ),
    # The deadlock check
    Fault(
        "the table of waits is used without the lock",
        "test_of_two_tasks_that_wait_on_each_other_one_is_refused",
        DEADLOCK,
        {"locked(_table.lock, _enter, wait)": "_enter(wait)"},
    ),
    Fault(
        "a refused wait stays in the table until it has raised",
        "test_a_wait_for_a_task_that_is_being_refused_is_not_refused_too",
        DEADLOCK,
        {"_leave(wait)  # At once": "pass  #"},
    ),
    Fault(
        "a thread counts as stuck although its goal is reached",
        "test_a_thread_whose_goal_is_reached_does_not_count_as_stuck",
        DEADLOCK,
        {"any(wait.goal.reached() or ": "any("},
    ),
    Fault(
        "a thread counts as stuck although it is interrupted",
        "test_a_thread_that_is_interrupted_does_not_count_as_stuck",
        DEADLOCK,
        {" or (wait.flag and wait.flag.is_set())": ""},
    ),
    Fault(
        "the check overlooks a worker that another submit is about to start",
        "test_a_wait_for_a_task_whose_submitter_is_yet_to_start_a_worker_is_not_refused",
        STATE,
        {"if may_grow or not workers else workers": "if not workers else workers"},
    ),
    Fault(
        "a worker that retires does not have the check repeated",
        "test_a_wait_that_shrinking_makes_hopeless_is_refused",
        POOL,
        {"if self.queue.tasks or self.bounded:": "if False:"},
    ),
    # on_task_end, and the shared pool
    Fault(
        "a task's record is read, then removed",
        "test_on_task_end_is_called_once_when_a_cancel_races_the_body",
        "_pool/diagnostics.py",
        {
            "self._records.pop(id(task), None)) is not None:": "self._records.get(id(task))):\n"
            "    self._records.pop(id(task), None)"
        },
    ),
    Fault(
        "a watcher leaves if the task has stopped after its call",
        "test_on_task_end_is_called_once_when_a_body_leaves_during_its_cancel",
        CORE,
        {"if last_time:": "if self._has_stopped():"},
    ),
    Fault(
        "a watcher does not look again",
        "test_on_task_end_is_called_only_for_a_task_that_was_accepted",
        CORE,
        {"if self._outcome is not None:\nself._notify(watcher)": "pass"},
    ),
    Fault(
        "the shared pool is set without a compare",
        "test_threads_that_race_for_the_default_executor_get_the_same",
        "_pool/default.py",
        {'link = link.setdefault("next", {': 'link["next"] = link = ({'},
    ),
    # Streams
    Fault(
        "a put counts the items before it appends",
        "test_a_take_that_races_a_pause_loses_no_item_and_no_wake_up",
        STREAM,
        {
            "self.items.append(item)\ncount = len(self.items)": "count = len(self.items) + 1\n"
            "self.items.append(item)"
        },
    ),
    Fault(
        "a producer that pauses does not look again at the buffer",
        "test_a_take_that_races_a_pause_loses_no_item_and_no_wake_up",
        STREAM,
        {"not self.paused or len(self.items) <= self.size // 2 or": "not self.paused or"},
    ),
    Fault(
        "the reader looks for the end after it has found the buffer empty",
        "test_the_last_item_is_not_lost_to_the_end_of_the_producer",
        STREAM,
        {"if ended:": "if task.done():"},
    ),
    Fault(
        "a close counts on the buffer staying empty",
        "test_a_close_that_races_a_put_frees_the_worker_and_ends_the_items",
        STREAM,
        {
            "self._closed = True\nself._set_reader(None)": "self._closed = True",
            "this_thread() and not self._closed": "this_thread()",
        },
    ),
    Fault(
        "the block waits only until the producer is cancelled",
        "test_a_block_that_ends_during_a_put_outlasts_the_producer",
        STREAM,
        {"self._task._ft_until_stopped()": "self._task._ft_until_final()"},
    ),
    Fault(
        "a producer that pauses does not look again for a shutdown",
        "test_a_shutdown_that_races_a_pause_neither_hangs_nor_cuts_the_stream_in_silence",
        STREAM,
        {"// 2 or must_end()": "// 2"},
    ),
    Fault(
        "the readers of a map do not take turns to submit",
        "test_two_readers_of_a_map_get_each_result_once",
        TURN,
        {
            "self._holder.setdefault(None, caller) is caller": "True",
            "del self._holder[None]": "pass",
        },
    ),
    Fault(
        "a reader wakes the others before it gives up its turn",
        "test_two_readers_of_a_map_get_each_result_once",
        TURN,
        {"del self._holder[None]\nself.wake()": "self.wake()\ndel self._holder[None]"},
    ),
    Fault(
        "a map that has submitted does not look again for a close",
        "test_a_close_that_races_the_submit_of_a_map_leaves_no_call_running",
        MAP,
        {"if turn.closed:  # Look last": "if False:  # Look last"},
    ),
    Fault(
        "a wait for an arrival needs nobody while nothing is pending",
        "test_a_map_that_another_reader_empties_and_refills_is_no_deadlock",
        "_task/completions.py",
        {"if future is None:": "if False:"},
    ),
    Fault(
        "a map forgets the result for which it gave way",
        "test_a_result_that_another_reader_takes_is_no_timeout_of_the_input",
        MAP,
        {"tasks.until_arrival().latched()": "tasks.until_arrival()"},
    ),
    # Task groups
    Fault(
        "a submit looks for a cancel before its task is in the group",
        "test_a_submit_that_races_a_failure_is_refused_or_cancelled",
        GROUP,
        {
            "task._ft_keep_late_failure()": "task._ft_keep_late_failure()\n"
            "seen = self._is_cancelled",
            "if self._is_cancelled:  # After": "if seen:  #",
        },
    ),
    Fault(
        "a group is marked as cancelled after it has listed its tasks",
        "test_a_submit_that_races_a_failure_is_refused_or_cancelled",
        GROUP,
        {
            "self._is_cancelled = True": "tasks = self._tasks.copy()\nself._is_cancelled = True",
            "reversed(self._tasks.copy().values())": "reversed(tasks.values())",
        },
    ),
    Fault(
        "a submit joins the group without the lock",
        "test_a_late_submit_is_refused_or_runs_before_the_block_ends",
        GROUP,
        {"locked(self._lock, self._add_if_open, task)": "self._add_if_open(task)"},
    ),
    Fault(
        "the block waits only for the tasks that it saw first",
        "test_the_block_outlasts_a_task_that_its_last_task_adds",
        GROUP,
        {"while not self._end_if_empty():": "if not self._end_if_empty():"},
    ),
    Fault(
        "a group reads a task's failure before it reads its end",
        "test_a_failure_that_races_the_end_of_the_block_is_raised_once",
        GROUP,
        {"if stopped:": "if task._ft_has_stopped():"},
    ),
]
