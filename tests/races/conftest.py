"""The `explore` fixture, and the rule that no test in this folder may be skipped."""

import pytest
from races import by_lines


def pytest_configure(config):
    config.addinivalue_line("markers", "preemptions(count): the most that one schedule may have")


@pytest.fixture
def explore(request):
    """Give a function that runs `workers` in many schedules, each time on a new `setup()`.

    `check` asserts what must always hold, and returns a label for how the race ended. The labels
    are returned, so that a test can show that each side of the race has won at some time.
    """
    (preemptions,) = request.node.get_closest_marker("preemptions").args

    def explore(setup, workers, check):
        endings = set()
        count = by_lines.explore(setup, workers, lambda s: endings.add(check(s)), preemptions)
        print(f"{count} interleavings")  # Shown by pytest -rP.
        assert count > 1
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
