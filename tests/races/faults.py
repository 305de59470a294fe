"""One fault for each rule of ordering in the source, with the race test that must catch it."""

import re
import tokenize
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).resolve().parents[2] / "src/futuretask"


class Fault(NamedTuple):
    name: str
    test: str
    file: str
    #: Replacements, all made at once, in the source without its comments. Indentation is left out:
    #: a line break in an old text matches any, and one in a new text takes that of the line on
    #: which the old text starts.
    edits: dict[str, str]

    def planted(self) -> str:
        """Return the file with the fault in it. Each old text must occur exactly once."""
        source = without_comments(PACKAGE / self.file)
        places = []
        for old, new in self.edits.items():
            found = list(re.finditer(r"\n+ *".join(map(re.escape, old.split("\n"))), source))
            if len(found) != 1:
                raise LookupError(f"{self.file} has {len(found)} of {old!r}")
            places.append((*found[0].span(), new))
        for start, end, new in sorted(places, reverse=True):
            indentation = re.match(" *", source[source.rfind("\n", 0, start) + 1 :])[0]
            source = source[:start] + new.replace("\n", "\n" + indentation) + source[end:]
        return source


def without_comments(path: Path) -> str:
    """Read a file, so that no fault depends on a comment. Each line keeps its number."""
    lines = path.read_text(encoding="utf-8").splitlines(keepends=True)
    for token in tokenize.generate_tokens(iter(lines.copy()).__next__):
        if token.type == tokenize.COMMENT:
            row, column = token.start
            lines[row - 1] = token.line[:column].rstrip() + "\n"
    return "".join(lines)


def swap(first: str, second: str) -> dict[str, str]:
    return {first: second, second: first}


def unlocked(method: str) -> dict[str, str]:
    return {f"@locked\ndef {method}(": f"def {method}("}


CORE, FUTURE_TASK = "_task/core.py", "_task/future_task.py"
WAITS, MAILBOX, DEADLOCK = "_waiting/waits.py", "_waiting/mailbox.py", "_waiting/deadlock.py"
FLAG, BLOCKS, UNBLOCKING = "_waiting/flag.py", "_waiting/blocks.py", "_waiting/unblocking.py"
CONDITION, CUTTING = "_hooks/hook_threading.py", "_hooks/cutting.py"
POOL, WORKERS, WORKER = "_pool/pool.py", "_pool/workers.py", "_pool/worker.py"
QUEUE, LIMIT = "_pool/work_queue.py", "_pool/queue_limit.py"
RUN_STATE, TRACKER = "_lifecycle/run_state.py", "_lifecycle/tracker.py"
STREAM, CHANNEL, RELAY = "_streams/iteration.py", "_streams/channel.py", "_streams/relay.py"
MAP, TURN, GROUP = "_streams/mapping.py", "_streams/turn.py", "_service/task_group.py"

FAULTS = [
    # Who runs the body, and how the task ends
    Fault(
        "the claim is set without a compare",
        "test_two_runs_call_the_body_once",
        CORE,
        {"setdefault(RUNNER, here) is not here": "update(runner=here)"},
    ),
    Fault(
        "the body's outcome is checked, then set",
        "test_either_the_value_or_the_cancel_wins_for_good",
        CORE,
        {
            "self._ft_outcome = self._ft_races.setdefault(OUTCOME, outcome)\n"
            "if self._ft_outcome is outcome:": (
                "if self._ft_outcome is None:\n"
                "    self._ft_outcome = self._ft_races[OUTCOME] = outcome"
            )
        },
    ),
    Fault(
        "a cancel's outcome is checked, then set",
        "test_of_two_cancels_one_wins",
        CORE,
        {
            "self._ft_outcome = self._ft_races.setdefault(OUTCOME, outcome)\n"
            "if self._ft_outcome is not outcome:": (
                "if self._ft_outcome is None:\n"
                "    self._ft_outcome = self._ft_races[OUTCOME] = outcome\n"
                "else:"
            )
        },
    ),
    Fault(
        "the bar is checked, then set",
        "test_the_stdlib_cancel_wins_only_if_the_body_never_starts",
        CORE,
        {
            "self._ft_races.setdefault(RUNNER, BARRED) is not BARRED:": (
                "self._ft_runner in (None, BARRED):\n    self._ft_races[RUNNER] = BARRED\nelse:"
            )
        },
    ),
    Fault(
        "the outcome is set before the body counts as left",
        "test_whoever_sees_the_value_also_sees_that_the_body_has_left",
        CORE,
        {
            "self._ft_races[RUNNER] = LEFT\n"
            "self._ft_outcome = self._ft_races.setdefault(OUTCOME, outcome)": (
                "self._ft_outcome = self._ft_races.setdefault(OUTCOME, outcome)\n"
                "self._ft_races[RUNNER] = LEFT"
            )
        },
    ),
    Fault(
        "a failure does not look again for a cancel",
        "test_a_failure_that_races_a_cancel_is_raised_or_logged",
        CORE,
        {"if outcome[0] is EXCEPTIONAL:\nself.__note_failure(outcome[1])\nwake_all": ("wake_all")},
    ),
    Fault(
        "a cancelled body leaves without a wake-up",
        "test_a_join_is_woken_when_a_cancelled_body_leaves",
        CORE,
        {"wake_all(self._ft_wait_list)\nreturn False": "return False"},
    ),
    # Waiters
    Fault(
        "a blocking get does not look again",
        "test_a_waiter_is_woken_by_the_end",
        FUTURE_TASK,
        {"= unpark\nif self._ft_outcome is None:": "= unpark\nif True:"},
    ),
    Fault(
        "get_async does not look again",
        "test_a_waiter_is_woken_by_the_end",
        FUTURE_TASK,
        {"mailbox.post\nif self._ft_outcome is None:": "mailbox.post\nif True:"},
    ),
    Fault(
        "an awaited run does not look again",
        "test_an_awaited_run_is_woken_by_the_end_of_its_task",
        CORE,
        {"park(waiter, None) if self._ft_outcome is None else None": "park(waiter, None)"},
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
        {"self._ft_wait_list.pop(parker, None)": "self._ft_wait_list.clear()"},
    ),
    Fault(
        "the end of a task wakes its waiters without a copy",
        "test_a_waiter_that_times_out_removes_only_itself",
        CORE,
        {"copy_of(self._ft_wait_list)": "self._ft_wait_list"},
    ),
    Fault(
        "a wait list is woken without a copy",
        "test_a_join_that_leaves_does_not_keep_the_next_from_being_woken",
        "_waiting/goals.py",
        {"copy_of(wait_list)": "wait_list"},
    ),
    Fault(
        "the coroutines of a loop are woken without a copy",
        "test_every_coroutine_of_a_loop_is_woken",
        MAILBOX,
        {"in copy_of(self):": "in self:", "self.pop(waiter, None)": "pass"},
    ),
    Fault(
        "the mailbox clears its mark after the drain",
        "test_a_post_during_a_drain_is_delivered",
        MAILBOX,
        {
            "self._drain_is_due = False\nself._deliver(self._posted, len(self._posted))": (
                "self._deliver(self._posted, len(self._posted))\nself._drain_is_due = False"
            )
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
        {"self._ft_call_back(key)": "pass"},
    ),
    Fault(
        "a callback is read, then removed",
        "test_a_callback_is_either_removed_or_called",
        CORE,
        {
            "self._ft_callbacks.pop(key, None)": (
                "self._ft_callbacks.get(key)\nself._ft_callbacks.pop(key, None)"
            )
        },
    ),
    Fault(
        "the table of callbacks is checked, then set",
        "test_callbacks_that_two_threads_add_are_both_kept",
        FUTURE_TASK,
        {
            "self._ft_callbacks = self._ft_races.setdefault(CALLBACKS, {})": (
                "self._ft_callbacks or {}\nself._ft_callbacks = callbacks"
            )
        },
    ),
    # Interrupts
    Fault(
        "the interrupt goes to whatever the task's thread is running",
        "test_an_interrupt_never_reaches_the_next_task",
        CORE,
        {
            "self._ft_get_flag().send()": (
                "thread = self._ft_runner\n"
                '(getattr(thread, "task", None) or self)._ft_get_flag().send()'
            )
        },
    ),
    Fault(
        "the flag is checked, then made",
        "test_a_body_that_starts_to_sleep_is_woken_by_an_interrupt",
        CORE,
        {"self._ft_races.setdefault(FLAG, Flag())": "Flag()"},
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
        FLAG,
        swap("self.sent.append(None)", "wake_all(wait_list)"),
    ),
    Fault(
        "on_interrupt looks at the flag before it joins the list",
        "test_an_interrupt_that_races_the_start_of_on_interrupt_calls_back",
        UNBLOCKING,
        {
            "self._flag.wait_list[self] = _Listener._hear\nself._hear()": (
                "self._hear()\nself._flag.wait_list[self] = _Listener._hear"
            )
        },
    ),
    Fault(
        "the block does not wait for a callback that has started",
        "test_an_on_interrupt_callback_runs_once_and_never_after_its_block",
        UNBLOCKING,
        {" park(self._returned)": " pass"},
    ),
    Fault(
        "the block does not look at the flag again as it ends",
        "test_an_on_interrupt_callback_runs_once_and_never_after_its_block",
        UNBLOCKING,
        {"listener._hear()": "pass"},
    ),
    Fault(
        "the end of the block does not claim the callback",
        "test_a_slow_interrupter_does_not_call_back_for_an_interrupt_after_the_block",
        UNBLOCKING,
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
        {"self.withdraw(task) and self.closed": "[self.withdraw(task)] and self.closed"},
    ),
    Fault(
        "a worker that goes idle does not look again for a close",
        "test_a_submit_is_rejected_or_runs_before_shutdown_returns",
        WORKERS,
        {"if not (pool.closed or ": "if not ("},
    ),
    Fault(
        "a close unparks the workers before it is marked",
        "test_idle_workers_end_after_a_shutdown_that_does_not_wait",
        POOL,
        {
            "self.closed = True": "self.workers.unpark_all()\nself.closed = True",
            "wake_all(self.close_list)\nself.workers.unpark_all()": "wake_all(self.close_list)",
        },
    ),
    Fault(
        "a worker reads the close after it has found the queue empty",
        "test_a_worker_that_finds_the_pool_closed_leaves_no_task_to_a_new_one",
        POOL,
        {"if closed or not workers": "if self.closed or not workers"},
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
        FLAG,
        {"if self._requests.setdefault(request, mine) is mine:": "if mine:"},
    ),
    Fault(
        "workers go on taking tasks while the queue is being emptied",
        "test_no_task_starts_once_the_queue_is_being_emptied",
        POOL,
        {"self._stopping = True": "pass"},
    ),
    Fault(
        "shutdown_now interrupts only the bodies that have started",
        "test_a_submit_is_rejected_or_interrupted_or_returned_by_shutdown_now",
        POOL,
        {"running.task._ft_get_flag().send_once(request)": "running.task.interrupt()"},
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
        WORKERS,
        {"queue.may_have_next() or serving": "serving"},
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
            "@locked\ndef retire_above(": "def retire_above(",
            "return len(self.serving) > count and": (
                "spare = len(self.serving) > count\nreturn spare and"
            ),
        },
    ),
    Fault(
        "a worker that sees more tasks does not unpark the next",
        "test_a_task_does_not_wait_behind_a_blocked_one_while_a_worker_is_to_be_had",
        WORKERS,
        {"if len(queue.tasks) > 1:": "if False:"},
    ),
    Fault(
        "the shortage counts the workers before the tasks",
        "test_a_task_does_not_wait_behind_a_blocked_one_while_a_worker_is_to_be_had",
        WORKERS,
        {
            "return len(self._queue.tasks) - len(self.idle) - len(self.starting)": (
                "coming = len(self.idle) + len(self.starting)\n"
                "return len(self._queue.tasks) - coming"
            )
        },
    ),
    Fault(
        "a worker is counted in without the lock",
        "test_two_submits_start_no_more_than_max_workers",
        WORKERS,
        unlocked("_count_in"),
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
        {"workers.unpark_one()\nworker.tear_down()": "worker.tear_down()"},
    ),
    Fault(
        "a worker that goes idle does not look again for a resize",
        "test_a_worker_that_goes_idle_misses_no_shrinking",
        WORKERS,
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
        unlocked("let_in"),
    ),
    Fault(
        "a place is reserved without the lock",
        "test_the_last_place_is_either_reserved_or_taken",
        LIMIT,
        unlocked("_reserve_or_line_up"),
    ),
    Fault(
        "a worker wakes the submitters before the body has left",
        "test_a_submitter_is_woken_when_a_body_leaves",
        POOL,
        {"if self.limit.wait_list:": "if False:", "taken += 1": "taken += 1\nself._wake_waiters()"},
    ),
    Fault(
        "a cancel wakes the submitters before it frees the place",
        "test_a_submitter_is_woken_when_a_queued_task_is_cancelled",
        POOL,
        {
            "self.queue.remove(task)": "self.queue.remove(task)\nself._wake_waiters()",
            "self._wake_waiters()\nreturn found": "return found",
        },
    ),
    Fault(
        "a close wakes the submitters before it is marked",
        "test_a_submitter_is_woken_by_a_shutdown",
        POOL,
        {
            "self.closed = True": "self._wake_waiters()\nself.closed = True",
            "unpark_all()\nself._wake_waiters()": "unpark_all()",
        },
    ),
    Fault(
        "a submitter steps out of its line without the lock",
        "test_those_who_join_a_line_as_its_last_steps_out_get_their_turns",
        LIMIT,
        unlocked("_step_out"),
    ),
    Fault(
        "a coroutine in line does not look again whether it is first",
        "test_a_coroutine_that_lines_up_as_the_one_ahead_is_collected_gets_its_turn",
        LIMIT,
        {"if self.is_first:": "if False:"},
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
        unlocked("enter"),
    ),
    Fault(
        "a refused wait stays in the table until it has raised",
        "test_a_wait_for_a_task_that_is_being_refused_is_not_refused_too",
        DEADLOCK,
        {"self.leave(wait)": "pass"},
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
        WORKERS,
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
        {"if last_time:": "if self._ft_has_stopped():"},
    ),
    Fault(
        "a watcher does not look again",
        "test_on_task_end_is_called_only_for_a_task_that_was_accepted",
        CORE,
        {"if self._ft_outcome is not None:\nself.__notify(watcher)": "pass"},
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
        CHANNEL,
        {
            "self.items.append(item)\ncount = len(self.items)": "count = len(self.items) + 1\n"
            "self.items.append(item)"
        },
    ),
    Fault(
        "a producer that pauses does not look again at the buffer",
        "test_a_take_that_races_a_pause_loses_no_item_and_no_wake_up",
        CHANNEL,
        {"not self.paused or len(self.items) <= self.size // 2": "not self.paused"},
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
        CHANNEL,
        {"has_room or self._is_shut_down(on_loop) or": "has_room or"},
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
        {"turn.wake()\nif turn.closed:": "turn.wake()\nif False:"},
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
            "task._ft_keep_late_failure()": (
                "task._ft_keep_late_failure()\nseen = self._is_cancelled"
            ),
            "_update)\nif self._is_cancelled:": "_update)\nif seen:",
        },
    ),
    Fault(
        "a group is marked as cancelled after it has listed its tasks",
        "test_a_submit_that_races_a_failure_is_refused_or_cancelled",
        GROUP,
        {
            "self._is_cancelled = True": (
                "tasks = copy_of(self._tasks)\nself._is_cancelled = True"
            ),
            "reversed(copy_of(self._tasks).values())": "reversed(tasks.values())",
        },
    ),
    Fault(
        "a submit joins the group without the lock",
        "test_a_late_submit_is_refused_or_runs_before_the_block_ends",
        GROUP,
        unlocked("_add_if_open"),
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
    Fault(
        "a failed task leaves the cancel to a thread that has only begun it",
        "test_a_failure_keeps_a_queued_task_from_starting_whoever_sees_it_first",
        GROUP,
        {"(self._cancel_is_complete or": "(self._is_cancelled or"},
    ),
    Fault(
        "a group takes its failures again after it has raised them",
        "test_a_failure_that_the_block_raises_is_not_logged_as_well",
        GROUP,
        {"[] if self._has_reported else failures": "failures"},
    ),
    # A wait on a condition
    Fault(
        "a waiter that has taken a notification raises all the same",
        "test_a_notify_is_never_lost_with_an_interrupted_waiter",
        CONDITION,
        {"if waiter.is_notified:": "if waiter.is_notified and not flag.is_set():"},
    ),
    Fault(
        "a waiter joins the line after it has released the lock",
        "test_a_notify_is_never_lost_with_an_interrupted_waiter",
        CONDITION,
        swap("condition._waiters.append(waiter)", "saved = condition._release_save()"),
    ),
    Fault(
        "an interrupted waiter takes a notification",
        "test_an_interrupted_waiter_leaves_a_later_item_alone",
        CONDITION,
        {"self.is_notified or self._flag.is_set()": "self.is_notified"},
    ),
    Fault(
        "a waiter does not look again at the flag",
        "test_a_wait_on_a_condition_never_misses_an_interrupt",
        CONDITION,
        {"if not flag.is_set() and (": "if ("},
    ),
    Fault(
        "the wake-up for an interrupt that has been taken ends a wait",
        "test_a_slow_interrupter_does_not_end_the_wait_of_the_clean_up",
        CONDITION,
        {"if flag.is_set():": "if True:"},
    ),
    # The cut of a socket
    Fault(
        "a call looks at the flag before its socket is watched",
        "test_a_slow_interrupter_never_cuts_the_socket_of_the_clean_up",
        CUTTING,
        {
            "if SHUTDOWN_WAKES:\nblock.watched[sock] = _cut\nif not flag.is_set():": (
                "seen = flag.is_set()\nblock.watched[sock] = _cut\nif not seen:"
            )
        },
    ),
    Fault(
        "an interrupter reads the flag before it lists the sockets",
        "test_a_slow_interrupter_cuts_nothing_once_a_sleep_has_taken_its_interrupt",
        BLOCKS,
        {
            "watched = copy_of(self.watched)\nif self.flag.is_set():": (
                "if self.flag.is_set():\n    watched = copy_of(self.watched)"
            )
        },
    ),
    Fault(
        "an interrupter cuts although the interrupt has been taken",
        "test_a_slow_interrupter_never_cuts_the_socket_of_the_clean_up",
        BLOCKS,
        {"if self.flag.is_set():": "if True:"},
    ),
    Fault(
        "a call ends without waiting for a cut that is under way",
        "test_a_socket_is_shut_down_if_and_only_if_its_read_raises",
        BLOCKS,
        {"with_lock(self._lock, int)": "pass"},
    ),
    Fault(
        "a call that was cut keeps its result",
        "test_a_socket_is_shut_down_if_and_only_if_its_read_raises",
        CUTTING,
        {"if not flag.is_set():\nreturn result": "if result is not None:\n    return result"},
    ),
    Fault(
        "a socket is shut down before it is remembered",
        "test_the_cut_is_never_the_end_of_the_data_for_a_thread_that_shares_the_socket",
        CUTTING,
        {
            "cut_sockets[id(sock)] = weakref": (
                "base_of(sock).shutdown(sock, socket.SHUT_RDWR)\ncut_sockets[id(sock)] = weakref"
            )
        },
    ),
    Fault(
        "a call does not look again for a cut by another thread",
        "test_the_cut_is_never_the_end_of_the_data_for_a_thread_that_shares_the_socket",
        CUTTING,
        {
            "if cut_sockets and id(sock) in cut_sockets:\nrefuse_if_cut(sock)\nreturn result": (
                "return result"
            )
        },
    ),
    # The helper thread of interruptible(by=)
    Fault(
        "the helper calls back without the claim",
        "test_a_by_callback_never_runs_after_its_block_nor_lets_it_commit",
        UNBLOCKING,
        {"lambda: self._if_first(self._repeat)": "self._repeat"},
    ),
    Fault(
        "the block does not wait for its helper",
        "test_a_by_callback_never_runs_after_its_block_nor_lets_it_commit",
        UNBLOCKING,
        {"return super().stop()": 'return self._claim.setdefault("by", None) is not None'},
    ),
    Fault(
        "the block waits for its helper before it tells it to stop",
        "test_a_by_callback_never_runs_after_its_block_nor_lets_it_commit",
        UNBLOCKING,
        {
            "unpark(self._stopped)\nreturn super().stop()": (
                "has_called = super().stop()\nunpark(self._stopped)\nreturn has_called"
            )
        },
    ),
    Fault(
        "a block that ends before its helper starts lets the body commit",
        "test_a_by_block_raises_although_its_helper_is_yet_to_start",
        UNBLOCKING,
        {" or (error is None and self.flag.is_set())": ""},
    ),
    Fault(
        "a by= block does not look again at the flag",
        "test_a_by_callback_is_called_however_the_interrupt_races_the_entry",
        UNBLOCKING,
        {"_Listener._hear\nself._hear()": "_Listener._hear"},
    ),
    # Unpinned producers
    Fault(
        "a baton looks before it joins the lists",
        "test_a_read_that_races_the_hand_on_loses_no_item_and_no_wake_up",
        RELAY,
        {
            "self._wake(baton)\nif baton.sender:": "if baton.sender:",
            "for wait_list in baton.goal.wait_lists:\nwait_list[baton] =": (
                "self._wake(baton)\nfor wait_list in baton.goal.wait_lists:\n    wait_list[baton] ="
            ),
        },
    ),
    Fault(
        "a baton that was sent as it joined the lists stays in them",
        "test_a_read_that_races_the_hand_on_loses_no_item_and_no_wake_up",
        RELAY,
        {"if baton.sender:": "if False:"},
    ),
    Fault(
        "a leg hands on before it has left the context",
        "test_a_read_that_races_the_hand_on_loses_no_item_and_no_wake_up",
        RELAY,
        {
            "return context.run(self._step)": (
                "return context.run(lambda: self._step() and not self._hand_on())"
            ),
            "if outcome is None:\nself._hand_on()": "if outcome is None:\n    pass",
        },
    ),
    Fault(
        "the sender of a leg is checked, then set",
        "test_a_read_and_a_close_that_both_wake_the_producer_send_it_once",
        RELAY,
        {
            "if baton.sender.setdefault(None, token) is not token:\nreturn": (
                "if baton.sender:\n    return\nbaton.sender[None] = token"
            )
        },
    ),
    Fault(
        "termination does not wait for a producer between its legs",
        "test_a_shutdown_that_races_the_hand_on_ends_only_after_the_source",
        RELAY,
        {"self._run_state.producers[self] = None": "pass"},
    ),
    Fault(
        "shutdown_now takes a leg back",
        "test_a_shutdown_that_races_the_hand_on_ends_only_after_the_source",
        RUN_STATE,
        {" if id(task) not in legs]": "]"},
    ),
    Fault(
        "the last producer ends without a wake-up",
        "test_a_shutdown_that_races_the_hand_on_ends_only_after_the_source",
        RUN_STATE,
        {"None)\nif self.closed:": "None)\nif False:"},
    ),
    Fault(
        "a baton is checked, then taken",
        "test_a_leg_and_its_rescue_never_both_touch_the_source",
        RELAY,
        {
            "return self.is_free.pop(None, False)": (
                "is_ours = bool(self.is_free)\nself.is_free.clear()\nreturn is_ours"
            )
        },
    ),
    # A start of a thread that Ctrl-C cuts short
    Fault(
        "a worker that was called off runs all the same",
        "test_a_worker_whose_start_is_cut_short_either_counts_or_never_runs",
        WORKER,
        {
            'self._fate.setdefault(None, "running") == "running"': (
                'self._fate.setdefault(None, "running")'
            )
        },
    ),
    Fault(
        "a worker is checked, then called off",
        "test_a_worker_whose_start_is_cut_short_either_counts_or_never_runs",
        WORKER,
        {
            'return self._fate.setdefault(None, "called off") == "called off"': (
                'in_time = self._fate.get(None) != "running"\n'
                'self._fate.setdefault(None, "called off")\n'
                "return in_time"
            )
        },
    ),
]
