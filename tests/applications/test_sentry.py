"""Each event names the right user. Sentry patches `Thread.start` and the stdlib's `submit`."""

import json
from functools import cache
from pathlib import Path

import pytest
from support import finish, start_python

PROGRAM = Path(__file__).parent / "programs" / "sentry_app.py"
#: For each scenario, the user that each message must carry.
USERS = {
    "tasks_that_run_together": {"ann": "ann", "ben": "ben", "submitter": None},
    "tasks_that_isolate_themselves": {"ann": "ann", "ben": "ben", "submitter": None},
    "tasks_that_reuse_a_worker": {"ann": "ann", "ben": "ben", "later": None},
    "requests_that_reuse_a_worker": {"ann": "ann", "ben": "ben", "cat": "cat", "later": None},
    "a_submitter_that_moves_on": {"ann": "ann"},
    "a_failure_that_is_read": {},
}


@cache
def users_with(module, when):
    result = finish(start_python(PROGRAM, module, when))
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)


@pytest.mark.parametrize("scenario", USERS)
@pytest.mark.parametrize(
    ("module", "when"),
    [
        ("concurrent.futures", "before"),
        ("futuretask.compat", "before"),
        ("futuretask.compat", "after"),
    ],
)
def test_the_drop_in_blames_whom_the_stdlib_blames(module, when, scenario):
    assert users_with(module, when)[scenario] == USERS[scenario]


@pytest.mark.parametrize(
    "scenario",
    ["tasks_that_isolate_themselves", "requests_that_reuse_a_worker", "a_failure_that_is_read"],
)
def test_a_copied_context_carries_the_scope_of_the_submitter(scenario):
    assert users_with("futuretask", "before")[scenario] == USERS[scenario]
