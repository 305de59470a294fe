"""Prints what Sentry's events say, as JSON. Sentry patches the stdlib for good, hence a process.

Arguments: the module of the pool, and whether to import it "before" or "after" Sentry starts.
"""

import json
import sys
import threading
from importlib import import_module

import sentry_sdk
from sentry_sdk.integrations.threading import ThreadingIntegration
from sentry_sdk.transport import Transport

module, when = sys.argv[1:]
events = []
together = threading.Barrier(2, timeout=60)


class InMemory(Transport):
    def capture_envelope(self, envelope):
        if event := envelope.get_event():
            events.append(event)


def report(message):
    sentry_sdk.capture_message(message)


def serve(name):
    sentry_sdk.set_user({"id": name})
    together.wait()
    report(name)


def serve_in_isolation(name):
    with sentry_sdk.isolation_scope():
        serve(name)


def tasks_that_run_together(pool):
    list(pool.map(serve, ["ann", "ben"]))
    report("submitter")


def tasks_that_isolate_themselves(pool):
    list(pool.map(serve_in_isolation, ["ann", "ben"]))
    report("submitter")


def tasks_that_reuse_a_worker(pool):
    list(pool.map(serve, ["ann", "ben"]))
    pool.submit(report, "later").result()


def requests_that_reuse_a_worker(pool):
    for name in ("ann", "ben", "cat"):
        with sentry_sdk.isolation_scope():
            sentry_sdk.set_user({"id": name})
            pool.submit(report, name).result()
    pool.submit(report, "later").result()


def a_submitter_that_moves_on(pool):
    moved_on = threading.Event()
    sentry_sdk.set_user({"id": "ann"})
    task = pool.submit(lambda: (moved_on.wait(60), report("ann")))
    sentry_sdk.set_user({"id": "ben"})
    moved_on.set()
    task.result()


def a_failure_that_is_read(pool):
    pool.submit(int, "x").exception()


def users_in(scenario):
    events.clear()
    with sentry_sdk.isolation_scope(), import_module(module).ThreadPoolExecutor(2) as pool:
        scenario(pool)
    assert all(event["tags"] == {"service": "shop"} for event in events)
    return {event.get("message"): event.get("user", {}).get("id") for event in events}


if when == "before":
    import_module(module)
sentry_sdk.init(
    transport=InMemory(),
    default_integrations=False,
    auto_enabling_integrations=False,
    integrations=[ThreadingIntegration()],
)
sentry_sdk.set_tag("service", "shop")
scenarios = [
    tasks_that_run_together,
    tasks_that_isolate_themselves,
    tasks_that_reuse_a_worker,
    requests_that_reuse_a_worker,
    a_submitter_that_moves_on,
    a_failure_that_is_read,
]
print(json.dumps({scenario.__name__: users_in(scenario) for scenario in scenarios}))
