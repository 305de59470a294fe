"""Runs some of CPython's own tests, and writes how many passed and which failed to `result.json`.

Arguments: "inside" or "outside" a block, and then names such as `test_queue.PyQueueTest`.
"""

import inspect
import json
import re
import signal
import sys
import unittest
from pathlib import Path

from futuretask import FutureTask, interruptible

where, *names = sys.argv[1:]
del sys.argv[1:]
# A shell's background job ignores SIGINT, and some of the tests would then spin for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)
NAMES_A_HOST = re.compile(r"\w\.(com|net|org)\b")
LEFT_OUT = {
    # It fakes Ctrl-C by mocking the private method behind `Popen.wait`, where a block never waits.
    "test.test_subprocess.MiscTests.test_call_keyboardinterrupt_no_kill",
    # These fail if a thread is held up for less than a second, in a block or outside.
    "test.test_selectors.DefaultSelectorTestCase.test_timeout",
    "test.test_threading.ConditionTests.test_waitfor_timeout",
    "test.test_threading.EventTests.test_set_and_clear",
}


def in_a_block(fn, *args):
    # The task runs on this very thread, since many of the tests need the main one for signals.
    task = FutureTask(interruptible(fn), *args)
    task.run()
    return task.result()


def stays_on_loopback(test):
    source = inspect.getsource(getattr(test, test.id().rpartition(".")[2]))
    return not NAMES_A_HOST.search(re.sub(r"#.*", "", source))


suites = [unittest.defaultTestLoader.loadTestsFromName(f"test.{name}") for name in names]
tests = [test for each in suites for test in each if test.id() not in LEFT_OUT]
suite = unittest.TestSuite(filter(stays_on_loopback, tests))
run = unittest.TextTestRunner().run
if where == "outside":
    result = run(suite)
else:
    if sockets := sys.modules.get("test.test_socket"):  # Its clients have threads of their own.
        run_client = sockets.ThreadableTest.clientRun
        sockets.ThreadableTest.clientRun = lambda *args: in_a_block(run_client, *args)
    result = in_a_block(run, suite)

failed = {getattr(test, "test_case", test).id() for test, _ in result.failures + result.errors}
passed = result.testsRun - len(result.skipped) - len(failed)
Path("result.json").write_text(json.dumps({"passed": passed, "failed": sorted(failed)}))
