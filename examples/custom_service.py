"""A service that writes only `execute`, and gets the rest from `ExecutorService`."""

import threading

from futuretask import ExecutorService


class DelayedService(ExecutorService):
    """Starts each task a tenth of a second from now."""

    def execute(self, command):
        threading.Timer(0.1, command).start()


with DelayedService() as service:
    print("sum:", service.submit(sum, range(300)).get())
    print("squares:", list(service.map(pow, range(5), [2] * 5)))
print("terminated:", service.is_terminated())
