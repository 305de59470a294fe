"""The hooks and other libraries' patches both work, whichever come first."""

from pathlib import Path

import pytest
from support import finish, start_python

PROGRAM = Path(__file__).parent / "programs" / "patched_world.py"
EVERYWHERE = ["sleep", "recv", "accept", "select", "selector", "run", "by"]
# The green libraries put queues and pipes of their own in place of the standard library's.
REACHED = {
    "sentry": [*EVERYWHERE, "event", "queue", "check_output"],
    "opentelemetry": [*EVERYWHERE, "event", "queue", "check_output"],
    "gevent": EVERYWHERE,
    "eventlet": [*EVERYWHERE, "event"],
}


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("library", REACHED)
def test_interrupts_work_and_so_do_the_other_patches(library, when):
    result = finish(start_python("-W", "ignore", PROGRAM, library, when, *REACHED[library]))
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines() == [*REACHED[library], "their patches work"]
