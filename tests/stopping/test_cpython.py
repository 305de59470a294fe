"""With no interrupt, nothing changes: CPython's own tests pass in a block as they do outside.

Only classes that stay on loopback are listed. A quick part runs by default. For all of them:

    FUTURETASK_ALL_CPYTHON_TESTS=1 pytest tests/stopping/test_cpython.py
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import pytest

PROGRAM = Path(__file__).parent / "programs" / "cpython_tests.py"

# Each string is a module and the classes of it that one process runs.
QUICK = [
    "socket BasicTCPTest BasicUDPTest BasicSocketPairTest TCPCloserTest BufferIOTest"
    " UnbufferedFileObjectClassTestCase NetworkConnectionNoServer NetworkConnectionAttributesTest"
    " ContextManagersTest RecvmsgUDPTest",
    "socket TCPTimeoutTest UDPTimeoutTest",
    "ssl SimpleBackgroundTests",
    "select SelectTestCase",
    "selectors DefaultSelectorTestCase",
    "queue PyQueueTest",
    "threading EventTests ConditionTests SemaphoreTests",
    "subprocess RunFuncTestCase ContextManagerTests",
]
THE_REST = [
    "socket BasicTCPTest2 NonBlockingTCPTests NetworkConnectionBehaviourTest TestUnixDomain"
    " FileObjectClassTestCase LineBufferedFileObjectClassTestCase InheritanceTest SendRecvFdsTests"
    " SmallBufferedFileObjectClassTestCase UnicodeReadFileObjectClassTestCase"
    " UnicodeWriteFileObjectClassTestCase UnicodeReadWriteFileObjectClassTestCase",
    "socket SendmsgUDPTest RecvmsgIntoUDPTest SendmsgUDP6Test RecvmsgUDP6Test RecvmsgIntoUDP6Test"
    " SendmsgTCPTest RecvmsgTCPTest RecvmsgIntoTCPTest SendmsgUnixStreamTest RecvmsgUnixStreamTest"
    " RecvmsgIntoUnixStreamTest RecvmsgSCMRightsStreamTest RecvmsgIntoSCMRightsStreamTest",
    "socket InterruptedRecvTimeoutTest InterruptedSendTimeoutTest",
    "socket SendfileUsingSendTest SendfileUsingSendfileTest",
    "ssl ThreadedTests TestPostHandshakeAuth",
    "selectors SelectSelectorTestCase PollSelectorTestCase",
    "selectors EpollSelectorTestCase KqueueSelectorTestCase",
    "queue CQueueTest PyLifoQueueTest PyPriorityQueueTest PyFailingQueueTest PySimpleQueueTest",
    "threading ThreadTests ThreadJoinOnShutdown ThreadingExceptionTests ExceptHookTests TimerTests",
    "threading ConditionAsRLockTests BoundedSemaphoreTests BarrierTests InterruptMainTests",
    "subprocess ProcessTestCase",
    "subprocess ProcessTestCaseNoPoll",
    "subprocess POSIXProcessTestCase Win32ProcessTestCase MiscTests CommandsWithSpaces",
]
GROUPS = QUICK + THE_REST if os.environ.get("FUTURETASK_ALL_CPYTHON_TESTS") else QUICK

pytestmark = pytest.mark.skipif(
    not (find_spec("test") and find_spec("test.test_socket")),
    reason="this Python was installed without its `test` package",
)


def run(where, group, folder):
    module, *classes = group.split()
    command = [sys.executable, PROGRAM, where, *(f"test_{module}.{name}" for name in classes)]
    process = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=280
    )
    report = process.stderr.decode(errors="replace")
    assert process.returncode == 0, report
    return json.loads((folder / "result.json").read_text()), report


@pytest.fixture(scope="module")
def inside(tmp_path_factory):
    """Starts every group at once, since they mostly sleep."""
    with ThreadPoolExecutor(8) as pool:
        yield {g: pool.submit(run, "inside", g, tmp_path_factory.mktemp("in")) for g in GROUPS}


@pytest.mark.parametrize("group", GROUPS, ids=lambda group: "-".join(group.split()[:2]))
def test_cpythons_tests_pass_in_a_block_as_they_do_outside(inside, group, tmp_path):
    result, report = inside[group].result()
    print(result)  # Shown by pytest -rP.
    if result["failed"]:
        outside, _ = run("outside", group, tmp_path)
        assert set(result["failed"]) <= set(outside["failed"]), report
    if sys.platform == "linux":  # Elsewhere, CPython skips some of these groups as a whole.
        assert result["passed"] > 0
