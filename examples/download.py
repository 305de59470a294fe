"""Download many URLs with plain requests, each with a deadline. Needs requests and tqdm.

    download.py --into wheels --timeout 60 URL...

One Ctrl-C stops everything, and leaves no partial file. Without a URL, it downloads from a server
of its own, on which some URLs stall.
"""

import argparse
import asyncio
import os
import re
import sys
import tempfile
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import requests
from tqdm import tqdm  # type: ignore[import-untyped]

from futuretask import ThreadPoolExecutor, interruptible


@interruptible  # Without this line, nothing could stop a download that has stalled.
def download(url, path):
    part = path.with_name(path.name + "~part")
    try:
        with requests.get(url, stream=True) as response, part.open("wb") as file:
            response.raise_for_status()
            file.writelines(response.iter_content(64 * 1024))
        part.replace(path)  # Only a whole file ever gets the real name.
    finally:
        part.unlink(missing_ok=True)


async def download_all(paths, jobs, timeout):
    """Download each URL to its path, and return those that have failed."""
    failed = []
    waiting = iter(paths.items())

    # There are as many of these as workers, so no URL spends its deadline in the pool's queue.
    async def take_turns(pool, bar):
        for url, path in waiting:
            try:
                async with asyncio.timeout(timeout):
                    # Unlike `run`, this returns only when the partial file has been removed.
                    await pool.run_and_join(download, url, path)
            except (OSError, ValueError) as error:  # A timeout and requests' errors are OSErrors.
                failed.append(url)
                bar.write(f"{url}: {str(error) or 'timed out'}", file=sys.stderr)
            bar.update()

    with tqdm(total=len(paths), unit="file") as bar:
        async with ThreadPoolExecutor(jobs) as pool, asyncio.TaskGroup() as group:
            for _ in range(jobs):
                group.create_task(take_turns(pool, bar))
    return failed


def paths_for(urls, folder):
    """Name each file after the end of its URL, with a number in front if that name is taken."""
    paths, taken = {}, set()
    for url in dict.fromkeys(urls):
        last = re.split("[?#]", url)[0].rpartition("/")[2]
        name = plain = re.sub(r"[^\w.+-]", "_", last).strip(".") or "index"
        number = 1
        while name.lower() in taken:  # Some file systems ignore case.
            number += 1
            name = f"{number}-{plain}"
        taken.add(name.lower())
        paths[url] = folder / name
    return paths


def save(urls, folder, jobs, timeout):
    paths = paths_for(urls, folder)
    failed = asyncio.run(download_all(paths, jobs, timeout))  # Ctrl-C cancels the coroutine.
    print(f"{len(paths) - len(failed)} saved, {len(failed)} failed")
    return 1 if failed else 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("urls", nargs="*", metavar="URL")
    parser.add_argument("--into", type=Path, help="the folder; by default, ./downloads")
    parser.add_argument("--jobs", type=int, default=8, help="downloads that run at once")
    parser.add_argument("--timeout", type=float, help="seconds for each URL; by default, 60")
    options = parser.parse_args()
    if options.jobs < 1 or not (options.timeout is None or options.timeout > 0):
        parser.error("--jobs and --timeout must be above 0")
    folder = options.into or Path("downloads")
    try:
        if options.into or options.urls:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {folder}: {error.strerror}; pick another --into")

    try:
        if options.urls:
            return save(options.urls, folder, options.jobs, options.timeout or 60)
        with demo_urls() as urls, tempfile.TemporaryDirectory() as scratch:
            save(urls, options.into or Path(scratch), options.jobs, options.timeout or 3)
        return 0  # Its stalls are meant to fail.
    except KeyboardInterrupt:
        print("stopped", file=sys.stderr)
        return 130


# The rest is only the server for the demonstration.


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        half = bytes(100_000)
        with suppress(ConnectionError):
            self.send_response(200)
            self.send_header("Content-Length", str(2 * len(half)))
            self.end_headers()
            self.wfile.write(half)
            if "stalls" in self.path:
                self.rfile.read(1)  # This returns when the client hangs up.
            else:
                self.wfile.write(half)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128  # With the default of 5, some connections would wait for a second.


@contextmanager
def demo_urls():
    os.environ["no_proxy"] = "127.0.0.1"  # A proxy could not reach this server.
    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        names = [f"file-{n}" if n % 10 else f"stalls-{n}" for n in range(40)]
        try:
            yield [f"http://127.0.0.1:{server.server_port}/{name}.bin" for name in names]
        finally:
            server.shutdown()


if __name__ == "__main__":
    sys.exit(main())
