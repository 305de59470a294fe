"""A blocking facade on `httpx.AsyncClient`, for callers that have no event loop. Needs httpx.

The same few lines give any async library a sync API. The program starts a small server of its own
on loopback, and talks to that.
"""

import itertools
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Self

import httpx

from futuretask import LoopExecutor, Stream


class Client:
    """Use it in `with`. Any number of threads may share it, and so its connections."""

    def __init__(self, base_url: str) -> None:
        self._base_url = base_url

    def __enter__(self) -> Self:
        with ExitStack() as stack:  # If the client cannot start, this stops the loop again.
            # "native" cancels as asyncio does, so a cancelled request can await its clean-up.
            self._loop = stack.enter_context(LoopExecutor.in_thread(cancellation="native"))
            # Without trust_env=False, a proxy in the environment would get the loopback requests.
            http = httpx.AsyncClient(base_url=self._base_url, timeout=None, trust_env=False)
            self._http = stack.enter_context(self._loop.enter(http))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exc_info) -> None:
        self._stack.__exit__(*exc_info)

    async def _get(self, path: str) -> str:
        return (await self._http.get(path)).raise_for_status().text

    def get(self, path: str, timeout: float = 30) -> str:
        """Fetch a page. The timeout covers the whole request, and it or Ctrl-C aborts it."""
        task = self._loop.submit(self._get, path)
        try:
            return task.result(timeout)
        finally:
            task.cancel(True)  # Waiting never cancels by itself.

    def get_all(self, paths: Iterable[str], timeout: float = 30) -> list[str]:
        """Fetch pages, ten at a time. A failure or the timeout aborts the rest."""
        return list(self._loop.map(self._get, paths, timeout=timeout, buffersize=10))

    @contextmanager
    def lines(self, path: str) -> Iterator[Stream[str]]:
        """Give a response's lines as they arrive. Leaving the block hangs up."""
        with (
            self._loop.enter(self._http.stream("GET", path)) as response,
            self._loop.iterate(response.raise_for_status().aiter_lines()) as lines,
        ):
            yield lines


class Handler(BaseHTTPRequestHandler):
    """Serves /hello/NAME, and at /ticks a response that never ends."""

    def do_GET(self) -> None:
        with suppress(ConnectionError):
            self.send_response(200 if self.path.startswith(("/hello/", "/ticks")) else 404)
            self.end_headers()
            if self.path == "/ticks":
                for number in itertools.count():
                    self.wfile.write(f"tick {number}\n".encode())
                    time.sleep(0.01)
            self.wfile.write(f"hello, {self.path.removeprefix('/hello/')}".encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextmanager
def serving() -> Iterator[str]:
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def main() -> None:
    with serving() as address, Client(address) as client:
        print(client.get("/hello/world"))
        print(client.get_all(f"/hello/{name}" for name in ("Ada", "Grace", "Edsger")))
        with client.lines("/ticks") as lines:
            print(list(itertools.islice(lines, 3)))
        try:
            client.get("/ticks", timeout=0.2)
        except TimeoutError:
            print("the endless page timed out")
        try:
            client.get("/missing")
        except httpx.HTTPStatusError as error:
            print("the missing page gave", error.response.status_code)


if __name__ == "__main__":
    main()
