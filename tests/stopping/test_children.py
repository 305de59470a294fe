"""The waits of `subprocess`, with a descriptor for the child and, as on macOS, without one."""

import os
import select
import signal
import subprocess
import sys
import threading
from subprocess import PIPE, Popen

import pytest
from support import GUARD, eventually, fail, in_thread, needs_posix_files
from support_stopping import LONG, MOMENTS, blocked_in, in_a_block, interrupt_during

from futuretask import interruptible

at_each_moment = pytest.mark.parametrize("interrupt", MOMENTS)


def python(source):
    # On Windows, a virtual environment's own is a launcher, whose child may outlive a kill.
    return [sys._base_executable, "-S", "-c", source]


SLEEPER = python(f"import time; time.sleep({LONG})")
FLOOD = bytes(1 << 20)


@pytest.fixture(autouse=True, params=["pidfd", "no pidfd"][not hasattr(os, "pidfd_open") :])
def system(request, monkeypatch):
    if request.param == "no pidfd":
        monkeypatch.delattr(os, "pidfd_open", raising=False)
        monkeypatch.setattr(subprocess, "_CAN_USE_PIDFD_OPEN", False, raising=False)  # Since 3.15.


@pytest.fixture
def children(monkeypatch):
    """Lists the processes that the test starts."""
    started, init = [], Popen.__init__

    def record(process, *args, **kwargs):
        init(process, *args, **kwargs)
        started.append(process)

    monkeypatch.setattr(Popen, "__init__", record)
    yield started
    for process in started:
        process.kill()
        process.wait()


def leave_a_with_block():
    with Popen(SLEEPER):
        pass


def wait_in_a_with_block():
    with Popen(SLEEPER, stdin=PIPE) as process:
        process.wait(LONG)


CALLS = {
    "run": lambda: subprocess.run(SLEEPER),
    "call": lambda: subprocess.call(SLEEPER),
    "timeout": lambda: subprocess.run(SLEEPER, timeout=LONG),
    "check_output": lambda: subprocess.check_output(SLEEPER, text=True),
    "capture_output": lambda: subprocess.run(SLEEPER, capture_output=True),
    "input": lambda: subprocess.run(SLEEPER, input=FLOOD),
    "with": leave_a_with_block,
    "wait in with": wait_in_a_with_block,
}


@at_each_moment
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_child_is_killed_and_reaped(children, call, interrupt):
    interrupt(call)
    [child] = children
    assert child.returncode not in (None, 0)


@at_each_moment
@pytest.mark.parametrize("method", ["wait", "communicate"])
def test_a_child_outside_a_with_block_lives_on(children, method, interrupt):
    child = Popen(python("input(); raise SystemExit(7)"), stdin=(pipe := os.pipe())[0])
    interrupt(getattr(child, method))
    assert child.poll() is None
    os.write(pipe[1], b"\n")
    assert in_a_block(child.wait) == 7
    for end in pipe:
        os.close(end)


def test_an_interrupt_of_another_call_in_the_with_block_kills_the_child(children):
    def body():
        with Popen(SLEEPER):
            Popen(SLEEPER).wait()

    interrupt_during(body)
    assert [child.poll() is None for child in children] == [False, True]


def test_a_stream_that_is_closed_between_lines_kills_its_child(children, make_pool):
    def lines():
        command = python(f"import time; print(flush=True); time.sleep({LONG})")
        with Popen(command, stdout=PIPE) as child:
            line = child.stdout.readline()
            while True:
                yield line

    with make_pool(1, interruptible=True).iterate(lines(), buffersize=1) as stream:
        assert next(stream).strip() == b""
    eventually(lambda: children[0].returncode is not None)


def test_a_timeout_is_still_a_timeout(children):
    for options in [{}, {"stdout": PIPE}]:
        with pytest.raises(subprocess.TimeoutExpired, match="timed out after"):
            in_a_block(lambda options=options: subprocess.run(SLEEPER, timeout=0.02, **options))
    with pytest.raises(subprocess.TimeoutExpired) as caught:
        in_a_block(lambda: Popen(SLEEPER).wait(0.02))
    assert caught.value.timeout == 0.02


def test_communicate_gives_what_readline_has_left_in_the_buffer():
    with Popen(python("print('a\\nb\\nc')"), stdout=PIPE, text=True) as child:
        assert child.stdout.readline() == "a\n"
        assert in_a_block(child.communicate) == ("b\nc\n", None)


@needs_posix_files
def test_communicate_after_an_interrupt_gives_the_whole_output():
    # In one write. Where output is unbuffered, `print` makes two, and the kill could part them.
    source = f"import os, time; os.write(1, b'early\\n'); time.sleep({LONG})"
    with Popen(python(source), stdout=PIPE, text=True) as child:
        select.select([child.stdout], [], [], GUARD)
        interrupt_during(child.communicate)
        child.kill()
        assert child.communicate() == ("early\n", None)


def test_communicate_takes_an_input_that_was_closed_by_hand():
    with Popen(python("raise SystemExit(len(input()))"), stdin=PIPE) as child:
        child.stdin.write(b"abc\n")
        child.stdin.close()
        assert in_a_block(child.communicate) == (None, None) and child.returncode == 3


@needs_posix_files
def test_a_wait_that_got_no_helper_thread_can_be_made_again(children, monkeypatch):
    child = Popen(SLEEPER)
    with monkeypatch.context() as patch:
        patch.delattr(os, "pidfd_open", raising=False)
        patch.setattr(threading.Thread, "start", lambda _: fail(RuntimeError("no new thread")))
        with pytest.raises(RuntimeError, match="no new thread"):
            in_a_block(child.wait)
    waiting = blocked_in(interruptible(child.wait))
    child.kill()
    assert waiting.result(GUARD) == -signal.SIGKILL


def test_two_threads_can_wait_for_one_child():
    child = Popen(python("raise SystemExit(5)"))
    tasks = [in_thread(interruptible(child.wait)) for _ in range(2)]
    assert [task.result(GUARD) for task in tasks] == [5, 5]
