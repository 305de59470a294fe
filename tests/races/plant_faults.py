"""Shows that each race test can fail: `python tests/races/plant_faults.py [part of its name]`.

Each fault is planted in a temporary copy of the package, and its test is run against that copy.
The exit status is 1 if a fault survives, or if a text to replace is not found exactly once.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parents[2]


class Fault(NamedTuple):
    name: str
    file: str
    edits: dict[str, str]
    test: str


FAULTS = [
    Fault(
        "the claim is checked, then set",
        "_task/core.py",
        {
            'if self.__dict__.setdefault("_runner", here) is not here:\n'
            "                    return\n": "if self._runner is not None:\n"
            "                    return\n"
            '                self.__dict__["_runner"] = here\n'
        },
        "test_two_runs_call_the_body_once",
    ),
    Fault(
        "the body's outcome is checked, then set",
        "_task/core.py",
        {
            'if cells.setdefault("_outcome", outcome) is outcome:\n': "if self._outcome is None:\n"
            '            cells["_outcome"] = outcome\n'
        },
        "test_either_the_value_or_the_cancel_wins_for_good",
    ),
    Fault(
        "the bar is checked, then set",
        "_task/core.py",
        {
            'if self.__dict__.setdefault("_runner", BARRED) is not BARRED:\n'
            "            return False\n": "if self._runner not in (None, BARRED):\n"
            "            return False\n"
            '        self.__dict__["_runner"] = BARRED\n'
        },
        "test_the_stdlib_cancel_wins_only_if_the_body_never_starts",
    ),
    Fault(
        "a blocking get does not look again after it registers",
        "_task/future_task.py",
        {"= ring\n                if self._outcome is None:": "= ring\n                if True:"},
        "test_a_thread_that_starts_to_wait_is_woken",
    ),
    Fault(
        "block does not look again after it registers",
        "_waiting/waits.py",
        {"if goal.reached() or (flag is not None and flag.is_set()):": "if False:"},
        "test_a_thread_that_starts_to_join_is_woken",
    ),
    Fault(
        "get_async does not look again after it registers",
        "_task/future_task.py",
        {
            "mailbox.post\n                if self._outcome is None:": "mailbox.post\n"
            "                if True:"
        },
        "test_a_coroutine_that_starts_to_wait_is_woken",
    ),
    Fault(
        "suspend does not look again after it registers",
        "_waiting/waits.py",
        {"if not goal.reached():": "if True:"},
        "test_a_coroutine_that_starts_to_join_is_woken",
    ),
    Fault(
        "a waiter that gives up empties the table",
        "_waiting/watchers.py",
        {"if watchers.pop(token, None) is not None:": "if watchers.clear():"},
        "test_a_waiter_that_times_out_removes_only_itself",
    ),
    Fault(
        "the waker counts on the waiter being still in the table",
        "_waiting/watchers.py",
        {"woken[token](token)": "watchers[token](token)"},
        "test_a_waiter_that_times_out_removes_only_itself",
    ),
    Fault(
        "the holder of the shadow's lock does not look again on release",
        "_stdlib.py",
        {"self._lock.release()\n        self.publish()": "self._lock.release()"},
        "test_the_stdlib_wait_sees_the_task_end",
    ),
    Fault(
        "the interrupt goes to whatever the task's thread is running",
        "_task/core.py",
        {
            "self._get_flag().send()": "thread = self._runner\n"
            '                (getattr(thread, "task", None) or self)._get_flag().send()'
        },
        "test_an_interrupt_never_reaches_the_next_task",
    ),
    Fault(
        "the block does not wait for a callback that has started",
        "_waiting/interrupts.py",
        {"self._returned.acquire()": "pass"},
        "test_an_on_interrupt_callback_runs_once_and_never_after_its_block",
    ),
    Fault(
        "the block does not look at the flag again as it ends",
        "_waiting/interrupts.py",
        {"self.fire()": "pass"},
        "test_an_on_interrupt_callback_runs_once_and_never_after_its_block",
    ),
    Fault(
        "the mailbox is disarmed after the drain",
        "_waiting/mailbox.py",
        {
            "ring(self._armed)\n            take,": "take,",
            "wake(take())": "wake(take())\n            ring(self._armed)",
        },
        "test_a_post_during_a_drain_is_delivered",
    ),
    Fault(
        "submit checks for a shutdown only before it takes the lock",
        "_executors/crew.py",
        {
            "if self.closed:\n                    raise self.refusal()\n": "pass\n",
            'queue is full."""\n': 'queue is full."""\n'
            "        if self.closed:\n"
            "            raise self.refusal()\n",
            "late = self.closed or ": "late = ",
        },
        "test_a_submit_is_rejected_or_runs_before_shutdown_returns",
    ),
    Fault(
        "shutdown_now interrupts only the bodies that have started",
        "_executors/crew.py",
        {
            "task._get_flag().send()  # Not interrupt()": "task.interrupt()  #",
            "if self._interrupting:": "if False:",
        },
        "test_a_submit_is_rejected_or_interrupted_or_returned_by_shutdown_now",
    ),
    Fault(
        "a worker drops the lock before it goes idle, and does not look again",
        "_executors/crew.py",
        {
            "worker.roll = idle\n": "lock.release()\n"
            "                    lock.acquire()\n"
            "                    worker.roll = idle\n",
            "if self.closed or backlog:": "if self.closed:",
        },
        "test_a_worker_that_goes_idle_misses_no_submit",
    ),
    Fault(
        "a worker that sees more tasks does not ring the next",
        "_executors/crew.py",
        {"if idle and idle[-1].bell.locked() and backlog:": "if False:"},
        "test_a_task_does_not_wait_behind_a_blocked_one_while_a_worker_is_idle",
    ),
    Fault(
        "a retiring worker is counted out in a later section, and does not look again",
        "_executors/crew.py",
        {
            "self._workers.discard(worker)\n                        return": "return",
            "self._restaff()  # A finalizer": "# A finalizer",
        },
        "test_a_worker_that_retires_strands_no_submit",
    ),
]


def plant(fault: Fault, package: Path) -> None:
    path = package / fault.file
    source = path.read_text(encoding="utf-8")
    for old, new in fault.edits.items():
        if source.count(old) != 1:
            raise LookupError(f"{fault.file} has {source.count(old)} of {old!r}")
        source = source.replace(old, new)
    path.write_text(source, encoding="utf-8")


def run_on_a_copy(tests: str, fault: Fault | None = None) -> dict[str, str | None]:
    """Map each test that ran to the first line of its failure, or to `None` if it has none."""
    with tempfile.TemporaryDirectory() as folder:
        package, report = Path(folder, "futuretask"), Path(folder, "report.xml")
        shutil.copytree(ROOT / "src/futuretask", package, ignore=shutil.ignore_patterns("*.pyc"))
        if fault is not None:
            plant(fault, package)
        options = ["-k", tests, f"--junitxml={report}", "-p", "no:cacheprovider"]
        run = subprocess.run(
            [sys.executable, "-m", "pytest", "tests/races", *options],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": folder},
            capture_output=True,
            text=True,
        )
        if run.returncode not in (0, 1):
            raise LookupError(f"pytest could not run {tests}:\n{run.stdout}{run.stderr}")
        return {
            case.attrib["name"]: case.findtext("failure") and _headline(case.find("failure"))
            for case in ElementTree.parse(report).iter("testcase")
        }


def _headline(failure: ElementTree.Element) -> str:
    return failure.attrib["message"].splitlines()[0]


def is_caught(fault: Fault) -> bool:
    """Tell whether every driver of the fault's test fails on it."""
    try:
        results = run_on_a_copy(fault.test, fault)
    except LookupError as error:
        print(f"STALE: {fault.name}: {error}")
        return False
    caught = all(results.values())
    print(f"{'caught' if caught else 'SURVIVED'}: {fault.name}")
    for name, failure in results.items():
        print(f"    {name.removeprefix(fault.test)} {failure or 'passed'}")
    return caught


def main(part: str = "test_") -> int:
    if any(run_on_a_copy(part).values()):
        print("The tests fail without any fault, so a failure would show nothing.")
        return 1
    caught = [is_caught(fault) for fault in FAULTS if part in fault.test]
    return 0 if caught and all(caught) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
