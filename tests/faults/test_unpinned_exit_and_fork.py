"""What the exit of the interpreter, and a fork, do to streams that hold no worker."""

import pytest
from support import needs_fork, output_of

SOURCE = """
import concurrent.futures, itertools
parent = os.getpid()

def source():
    try:
        yield from itertools.count()
    finally:
        os.write(1, b"closed\\n" if os.getpid() == parent else b"closed in the child\\n")
"""
EXECUTORS = {
    "pool": "ThreadPoolExecutor(1)",
    "pool with no thread left": "ThreadPoolExecutor(1, keep_alive=0.001)",
    "adapter": "ExecutorAdapter(concurrent.futures.ThreadPoolExecutor(1))",
    "per task": "ThreadPerTaskExecutor()",
}


@pytest.mark.parametrize("executor", EXECUTORS.values(), ids=EXECUTORS)
def test_the_exit_closes_every_forgotten_stream(executor):
    script = f"""
executor = {executor}
streams = [executor.iterate(source(), buffersize=1, pinned=False) for _ in range(300)]
assert not any(map(next, streams))
sleep(0.05)
"""
    assert output_of(SOURCE + script) == ["closed"] * 300


@needs_fork
def test_a_child_neither_goes_on_with_its_parents_streams_nor_closes_them():
    script = """
import multiprocessing

def child():
    for stream in (paused, queued):
        try:
            list(stream)
        except CancellationError:
            print("cut short", flush=True)
    pool.shutdown()

pool = ThreadPoolExecutor(1)
paused = pool.iterate(source(), buffersize=1, pinned=False)
next(paused)
started, released = threading.Event(), threading.Event()
pool.submit(lambda: (started.set(), released.wait()))
started.wait()
queued = pool.iterate(range(3), pinned=False)
reader = threading.Thread(target=list, args=[queued])
before = pool.stats().queued
reader.start()
while pool.stats().queued == before:
    sleep(0.001)

process = multiprocessing.get_context("fork").Process(target=child)
process.start()
process.join(60)
process.kill()
released.set()
reader.join()
print(next(paused), next(paused), flush=True)
"""
    assert output_of(SOURCE + script) == ["cut short", "cut short", "1 2", "closed"]
