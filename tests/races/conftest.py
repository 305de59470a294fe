"""The `explore` fixture, and the rule that no test in this folder may be skipped.

To search deeper than the tests do, give each race some seconds of random schedules as well:

    RANDOM_SCHEDULES=10 pytest tests/races
"""

import os

import pytest
from races import explorer


@pytest.fixture
def explore():
    """Give a function that races `threads` in many schedules, each time on a new `setup()`.

    `check` asserts what must always hold, and returns a label for how the race ended. The labels
    are returned, so that a test can show that each side of the race has won at some time. A
    thread that raises, or stays parked for ever, fails the test.
    """

    def explore(setup, threads, check, preemptions=1, **limits):
        endings = set()
        count = explorer.every_schedule(
            setup, threads, lambda state: endings.add(check(state)), preemptions, **limits
        )
        assert count > 1
        if seconds := os.environ.get("RANDOM_SCHEDULES"):
            count += explorer.random_schedules(setup, threads, check, float(seconds))
        print(f"{count} schedules")  # Shown by pytest -rP.
        return endings

    return explore


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))


def _fail_if_skipped(report):
    if report.skipped:
        report.outcome = "failed"
        report.longrepr = f"a race test must not be skipped: {report.longrepr}"
        vars(report).pop("wasxfail", None)
    return report
