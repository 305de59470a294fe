"""Cancels at seeded random moments lose no item, permit or notify, and leave nothing behind."""

import gc
import os
import queue
import random
import select
import socket
import subprocess
import threading
import time

import psutil
import pytest
from support import GUARD, ROOT, eventually, needs_fork, needs_posix_files, output_of
from support_stopping import LONG

from futuretask import Interrupted, interruptible

ROUNDS = 150


class Permits:
    def __init__(self):
        semaphore = threading.Semaphore(0)
        self.put, self.get = semaphore.release, semaphore.acquire


class Items:
    def __init__(self):
        items = queue.Queue()
        self.put, self.get = lambda: items.put(1), items.get


class Room:
    """The waiters are the producers of a full queue."""

    def __init__(self):
        items = queue.Queue(1)
        items.put(1)
        self.put, self.get = items.get, lambda: items.put(1)


class Notifies:
    def __init__(self):
        self._condition, self._count = threading.Condition(), 0

    def put(self):
        with self._condition:
            self._count += 1
            self._condition.notify()

    def get(self):
        with self._condition:
            self._condition.wait_for(lambda: self._count)
            self._count -= 1


@pytest.mark.parametrize("kind", [Items, Room, Permits, Notifies])
def test_what_a_cancelled_waiter_does_not_take_goes_to_the_next(make_pool, kind):
    pool, chance = make_pool(2, interruptible=True), random.Random(0)
    for _ in range(ROUNDS):
        source, takers = kind(), queue.SimpleQueue()

        def take(name, source=source, takers=takers):
            source.get()
            takers.put(name)

        victim, bystander = pool.submit(take, "victim"), pool.submit(take, "bystander")
        for step in chance.sample([source.put, lambda task=victim: task.cancel(True)], 2):
            time.sleep(chance.choice([0, 0, 0.001]))
            step()
        assert victim.join(GUARD)
        if takers.get(timeout=GUARD) == "victim":
            source.put()
            assert takers.get(timeout=GUARD) == "bystander"
        assert bystander.join(GUARD) and takers.empty()


def on_a_pair(call):
    first, second = socket.socketpair()
    with first, second:
        call(first)


def accept():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.accept()


def connect_and_read():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as sock,
    ):
        sock.recv(1)


def cancel_by_a_callback():
    cancelled = threading.Event()
    with interruptible(by=cancelled.set):
        cancelled.wait()


CALLS = {
    "select": lambda: on_a_pair(lambda sock: select.select([sock], [], [])),
    "accept": accept,
    "connect": connect_and_read,
    "by": cancel_by_a_callback,
    "run": lambda: subprocess.run(["sleep", str(LONG)]),
    "check_output": lambda: subprocess.check_output(["sleep", str(LONG)]),
}


def belongings():
    process = psutil.Process()
    return process.num_fds(), set(process.children()), set(threading.enumerate())


@needs_posix_files
@pytest.mark.parametrize(("name", "has_pidfd"), [*((name, True) for name in CALLS), ("run", False)])
def test_no_descriptor_child_or_thread_is_left(make_pool, monkeypatch, log, name, has_pidfd):
    if not has_pidfd:
        monkeypatch.delattr(os, "pidfd_open", raising=False)
    pool, chance, kept = make_pool(1, interruptible=True), random.Random(0), []
    started = queue.SimpleQueue()

    def body():
        started.put(None)
        try:
            CALLS[name]()
        except BaseException as error:
            kept.append(error)  # Its traceback keeps a finalizer from hiding a leak.
            raise

    pool.submit(gc.collect).result(GUARD)
    descriptors, children, threads = belongings()
    for _ in range(40):
        task = pool.submit(body)
        started.get(timeout=GUARD)
        time.sleep(chance.uniform(0, 0.002))
        task.cancel(True)
        assert task.join(GUARD)
    eventually(lambda: set(threading.enumerate()) <= threads)
    descriptors_now, children_now, _ = belongings()
    assert descriptors_now <= descriptors and children_now <= children
    assert [type(error) for error in kept] == [Interrupted] * 40 and log() == []


@needs_fork
def test_a_child_neither_cuts_the_parents_sockets_nor_keeps_its_wakers():
    assert output_of(f"""
        import select, socket

        sys.path.append({str(ROOT / "tests")!r})
        from support import wait_all_threads_blocked

        def count():
            return len(os.listdir("/dev/fd"))

        sock, peer = socket.socketpair()
        pool = ThreadPoolExecutor(2, interruptible=True)
        before = count()
        reader = pool.submit(sock.recv, 9)
        selecting = pool.submit(select.select, [peer], [], [])
        wait_all_threads_blocked(reader, selecting)
        assert count() > before
        if (child := os.fork()) == 0:
            for task in (reader, selecting):
                task.interrupt()
                task.cancel(True)
            pool.shutdown_now()
            print(count() - before, flush=True)
            os._exit(0)
        os.waitpid(child, 0)
        peer.sendall(b"alive")
        print(reader.result(), selecting.done())
        selecting.cancel(True)
        print(selecting.join(), count() - before)
    """) == ["0", "b'alive' False", "True 0"]


@needs_fork
def test_a_process_that_a_body_forks_is_not_in_its_block_but_can_make_its_own():
    assert output_of("""
        import socket, time

        sock, peer = socket.socketpair()

        def body():
            task.interrupt()
            if (child := os.fork()) == 0:
                sock.sendall(b"child, ")
                inner = FutureTask(interruptible(lambda: (inner.interrupt(), time.sleep(600))))
                inner.run()
                print(inner.state is State.INTERRUPTED, flush=True)
                os._exit(0)
            os.waitpid(child, 0)

        task = FutureTask(interruptible(body))
        task.run()
        sock.sendall(b"parent")
        print(peer.recv(99))
    """) == ["True", "b'child, parent'"]
