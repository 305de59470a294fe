"""Export a pool's metrics to Prometheus, and log what it is running on SIGUSR1.

Needs prometheus-client and a Unix. The pool hashes passwords until Ctrl-C, and one of its tasks is
stuck, so that there is something to find.
"""

import argparse
import hashlib
import logging
import os
import signal
import time
from contextlib import suppress

from prometheus_client import REGISTRY, Counter, Histogram, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from futuretask import TaskReport, ThreadPoolExecutor, sleep

log = logging.getLogger("metrics")

ENDED = Counter("pool_tasks", "Tasks that have ended", ["function", "state"])
QUEUED = Histogram("pool_task_queued_seconds", "Time spent waiting for a worker", ["function"])
RAN = Histogram("pool_task_run_seconds", "Time spent running", ["function"])


def record(report: TaskReport) -> None:
    ENDED.labels(report.name, report.state.name).inc()
    QUEUED.labels(report.name).observe(report.queued_seconds)
    if report.run_seconds:  # A task that was cancelled in the queue has not run.
        RAN.labels(report.name).observe(report.run_seconds)


class PoolCollector(Collector):
    """Reads `stats()` once for each scrape, so that the counts are of one moment."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool

    def collect(self):
        stats = self._pool.stats()
        yield GaugeMetricFamily("pool_workers", "Threads, busy or idle", stats.workers)
        yield GaugeMetricFamily("pool_active", "Tasks that are running", stats.active)
        yield GaugeMetricFamily("pool_queued", "Tasks that wait for a worker", stats.queued)
        yield CounterMetricFamily("pool_rejected", "Submits that were refused", stats.rejected)


def log_running_tasks(pool: ThreadPoolExecutor) -> None:
    # Each entry has the function, its thread, its age and its stack, but never an argument.
    log.warning("%r\n%s", pool, "\n".join(map(str, pool.running_tasks())))


def hash_password(password: bytes) -> bytes:
    return hashlib.pbkdf2_hmac("sha256", password, os.urandom(16), 20_000)


def call_dead_service() -> None:
    sleep(24 * 3600)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8000, help="0 picks a free one")
    port = parser.parse_args().port
    logging.basicConfig(format="%(asctime)s %(message)s")
    try:
        server, _ = start_http_server(port, addr="127.0.0.1")
    except (OSError, OverflowError) as error:
        parser.error(f"cannot listen on port {port} ({error}); pick another --port")

    pool = ThreadPoolExecutor(3, "auth", queue_capacity=16, on_full="block", on_task_end=record)
    REGISTRY.register(PoolCollector(pool))
    signal.signal(signal.SIGUSR1, lambda *_: log_running_tasks(pool))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Have it unwind as Ctrl-C does.
    with suppress(KeyboardInterrupt), pool:  # Ctrl-C interrupts the tasks, the stuck one too.
        pool.submit(call_dead_service)
        print(f"metrics: http://127.0.0.1:{server.server_port}/metrics")
        print(f"running tasks: kill -USR1 {os.getpid()}", flush=True)
        while True:
            pool.submit(hash_password, b"correct horse")
            time.sleep(0.05)


if __name__ == "__main__":
    main()
