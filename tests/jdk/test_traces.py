"""Replays what a real JDK pool did under random operations.

traces.jsonl comes from `java Record.java 1 40` on OpenJDK 17. Each line is a fixed pool and its
steps: an operation, what it returned, and what could be seen once the pool had come to rest.
To replay others, record them and pass the file as `--jdk-traces`.
"""

import json
from pathlib import Path

from support import Gate, wait_all_threads_blocked

from futuretask import (
    CancellationError,
    ExecutionError,
    Interrupted,
    RejectedExecutionError,
    WaitTimeoutError,
)


def pytest_generate_tests(metafunc):
    path = metafunc.config.getoption("jdk_traces") or Path(__file__).with_name("traces.jsonl")
    metafunc.parametrize(
        "trace", [json.loads(line) for line in Path(path).read_text().splitlines()]
    )


def body(kind, gate):
    try:
        value = gate()
    except Interrupted:
        if kind == "catches":
            return -1
        raise
    if kind == "raises":
        raise ArithmeticError
    return value


def look_at(gate, task):
    words = {WaitTimeoutError: "pending", CancellationError: "cancelled", ExecutionError: "failed"}
    try:
        outcome = f"value {task.get(0)}"
    except tuple(words) as error:
        outcome = words[type(error)]
    return f"{'started' if gate.started.is_set() else 'unstarted'} {outcome}"


class Replay:
    def __init__(self, pool):
        self.pool, self.gates, self.tasks = pool, [], []

    def submit(self, kind):
        gate = Gate(len(self.tasks), deaf=kind == "deaf")
        try:
            self.tasks.append(self.pool.submit(body, kind, gate))
        except RejectedExecutionError:
            return False
        self.gates.append(gate)
        return True

    def open(self, number):
        self.gates[number].open()

    def cancel(self, number, interrupt):
        return self.tasks[number].cancel(interrupt)

    def shutdown(self):
        self.pool.shutdown(wait=False)

    def shutdown_now(self):
        return [self.tasks.index(task) for task in self.pool.shutdown_now(cancel_queued=False)]

    def look(self):
        return {
            "tasks": list(map(look_at, self.gates, self.tasks)),
            "shutdown": self.pool.is_shutdown(),
            "terminated": self.pool.is_terminated(),
        }


def test_the_pool_does_what_the_jdk_did(make_pool, trace):
    replay = Replay(make_pool(trace["workers"]))
    try:
        for step in trace["steps"]:
            name, *arguments = step["op"]
            returns = getattr(replay, name)(*arguments)
            wait_all_threads_blocked()
            assert {"op": step["op"], "returns": returns, **replay.look()} == step
    finally:
        for gate in replay.gates:
            gate.open()
