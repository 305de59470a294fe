"""Sleeps, the waits that are built on `Condition`, and those on descriptors."""

import concurrent.futures
import pickle
import queue
import select
import selectors
import socket
import threading
import time
from time import sleep as sleep_by_name
from unittest import mock

import pytest
from support import GUARD
from support_stopping import LONG, MOMENTS, as_a_task, blocked_in, in_a_block, interrupt_during

from futuretask import Interrupted, interruptible, is_interrupted

at_each_moment = pytest.mark.parametrize("interrupt", MOMENTS)
with_and_without_a_timeout = pytest.mark.parametrize("timeout", [None, LONG])
KINDS = "SelectSelector", "PollSelector", "EpollSelector", "KqueueSelector"
each_selector = pytest.mark.parametrize("kind", [k for k in KINDS if hasattr(selectors, k)])


@pytest.fixture
def pair():
    first, second = socket.socketpair()
    with first, second:
        yield first, second


@at_each_moment
def test_sleep_raises_also_where_it_was_imported_by_name(interrupt):
    interrupt(lambda: time.sleep(LONG))
    interrupt(lambda: sleep_by_name(LONG))


def test_sleep_takes_its_time_and_refuses_what_it_refused():
    started = time.monotonic()
    assert in_a_block(lambda: time.sleep(0.05)) is None
    assert time.monotonic() - started >= 0.03  # The clock of Windows ticks every 16 ms.
    bad = [(-1, ValueError), (float("nan"), ValueError), (None, TypeError), (1e99, OverflowError)]
    for seconds, error in bad:
        with pytest.raises(error):
            in_a_block(lambda seconds=seconds: time.sleep(seconds))


@pytest.mark.parametrize(("module", "name"), [(time, "sleep"), (select, "select")])
def test_a_hooked_built_in_still_pickles_and_does_not_bind(module, name):
    in_a_block(int)
    function = getattr(module, name)
    holder = type("Holder", (), {"function": function})()
    assert holder.function is function and pickle.loads(pickle.dumps(function)) is function
    assert function.__name__ == name and name in repr(function)


@pytest.mark.parametrize("autospec", [None, True])
def test_a_mock_of_sleep_stays_in_charge_and_the_hook_is_back_after_it(autospec):
    in_a_block(int)
    with mock.patch("time.sleep", autospec=autospec) as fake:
        in_a_block(lambda: time.sleep(LONG))
        assert time.sleep is fake
    fake.assert_called_once_with(LONG)
    interrupt_during(lambda: time.sleep(LONG))


def wait_on(condition, timeout):
    with condition:
        condition.wait(timeout)


def put_twice(items, timeout):
    items.put(1)
    items.put(2, timeout=timeout)


WAITS = {
    "Condition": lambda timeout: wait_on(threading.Condition(), timeout),
    "Event": lambda timeout: threading.Event().wait(timeout),
    "Semaphore": lambda timeout: threading.Semaphore(0).acquire(timeout=timeout),
    "Barrier": lambda timeout: threading.Barrier(2).wait(timeout),
    "get": lambda timeout: queue.Queue().get(timeout=timeout),
    "put": lambda timeout: put_twice(queue.Queue(1), timeout),
    "result": lambda timeout: concurrent.futures.Future().result(timeout),
    "wait": lambda timeout: concurrent.futures.wait([concurrent.futures.Future()], timeout),
}


@at_each_moment
@with_and_without_a_timeout
@pytest.mark.parametrize("wait", WAITS.values(), ids=WAITS)
def test_a_wait_on_a_condition_raises(wait, timeout, interrupt):
    interrupt(lambda: wait(timeout))


def test_a_condition_is_held_again_as_often_as_before():
    condition = threading.Condition()

    def body():
        with condition, condition:  # Each exit would fail if the lock were not held.
            condition.wait()

    interrupt_during(body)
    assert condition.acquire(blocking=False)


def test_a_notify_passes_over_an_interrupted_waiter():
    condition = threading.Condition()
    first, second = (blocked_in(interruptible(lambda: wait_on(condition, None))) for _ in range(2))
    with condition:  # Until this is left, the first cannot step out of the line.
        first.interrupt()
        condition.notify()
    assert isinstance(first.result(GUARD), Interrupted) and second.result(GUARD) is None


def test_a_waiter_that_was_notified_first_returns_and_keeps_the_interrupt():
    condition = threading.Condition()
    task = blocked_in(interruptible(lambda: wait_on(condition, None) or is_interrupted()))
    with condition:
        condition.notify()
        task.interrupt()
    assert task.result(GUARD) is True


def test_a_wait_of_no_time_is_only_a_look():
    def body(task):
        task.interrupt()
        with interruptible():
            return threading.Event().wait(0), is_interrupted()

    assert as_a_task(body) == (False, True)


@at_each_moment
@with_and_without_a_timeout
def test_select_raises_and_leaves_the_socket_usable(pair, timeout, interrupt):
    sock, peer = pair
    interrupt(lambda: select.select([sock], [], [], timeout))
    task = blocked_in(interruptible(lambda: select.select((sock,), (), (), timeout)))
    peer.send(b"x")
    assert task.result(GUARD) == ([sock], [], []) and sock.recv(1) == b"x"


@at_each_moment
@with_and_without_a_timeout
@each_selector
def test_a_selector_raises_and_is_left_as_it_was(pair, kind, timeout, interrupt):
    sock, peer = pair
    with getattr(selectors, kind)() as selector:
        key = selector.register(sock, selectors.EVENT_READ)
        interrupt(lambda: selector.select(timeout))
        assert list(selector.get_map().values()) == [key]
        assert in_a_block(lambda: selector.select(0.01)) == []
        task = blocked_in(interruptible(lambda: selector.select(timeout)))
        peer.send(b"x")
        assert task.result(GUARD) == [(key, selectors.EVENT_READ)]
