"""Print the SHA-256 of every file under DIR, as sha256sum does.

One worker walks the tree, and starts a task for each large file. The event loop prints the lines
in order. The walk stays only a little ahead of it, so memory does not grow with the tree.
"""

import argparse
import asyncio
import hashlib
import os
import signal
import sys
import time

from futuretask import FutureTask, ThreadPoolExecutor, check_interrupted

BLOCK = 256 * 1024
BATCH = 128


class Progress:
    """Shows how many of the files found so far have been printed."""

    def __init__(self):
        self.found = self.printed = self.shown = 0
        self.due = 0.0
        self.terminal = sys.stderr.isatty()
        # The reader of a pipe may write to the same terminal at any moment.
        self.hidden = self.terminal and not (sys.stdout.isatty() or sys.stdout.seekable())

    def show(self, last=False):
        if self.hidden or not self.printed or not (last or time.monotonic() >= self.due):
            return
        if self.terminal or self.printed != self.shown:
            # After "\r", the next line on the terminal, which is longer, covers the count.
            end = "\r" if self.terminal and not last else "\n"
            sys.stderr.write(f"{self.printed}/{self.found} files{end}")
            self.shown, self.due = self.printed, time.monotonic() + (0.1 if self.terminal else 1)


def escape(path):
    if sys.platform == "win32":
        return path  # A backslash is the separator there, and no name has a line break.
    return path.replace(b"\\", b"\\\\").replace(b"\n", b"\\n").replace(b"\r", b"\\r")


def checksum(path):
    """Return the line for a file, or the error that reading it gave."""
    digest = hashlib.sha256()
    try:
        with open(path, "rb", buffering=0) as file:
            while block := file.read(BLOCK):
                check_interrupted()  # Ctrl-C need not wait for the end of a huge file.
                digest.update(block)
    except OSError as error:
        return OSError(error.errno, error.strerror, path)
    name = escape(path)
    return (b"" if name == path else b"\\") + digest.hexdigest().encode() + b"  " + name + b"\n"


def walk(root, group, progress):
    """Yield lines and errors in order, and for a large file a task that will give one."""
    folders = [root]
    while folders:
        check_interrupted()
        try:
            files, subfolders = list_folder(folders.pop())
        except OSError as error:
            yield error
            continue
        folders += reversed(subfolders)
        progress.found += len(files)
        for path in files:
            try:
                # Small files are quickest on one thread: more would only fight over the GIL.
                large = os.path.getsize(path) > BLOCK
                yield group.submit(checksum, path) if large else checksum(path)
            except OSError as error:
                yield error


def list_folder(folder):
    files, subfolders = [], []
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                subfolders.append(entry.path)
            # Reading a pipe or a device might never end. A broken link is worth its error.
            elif (entry.is_symlink() and not os.path.exists(entry)) or entry.is_file():
                files.append(entry.path)
    return sorted(files), sorted(subfolders)


def batched(results):
    """Group results, so that the loop is not woken for each. The first goes alone, at once."""
    batch, due = [], 0.0
    for result in results:
        batch.append(result)
        if isinstance(result, FutureTask) or len(batch) == BATCH or time.monotonic() >= due:
            yield batch
            batch, due = [], time.monotonic() + 0.05
    yield batch


def complain(error):
    name = escape(error.filename or b"write error").decode(errors="backslashreplace")
    name = name if len(name) < 300 else f"{name[:100]}...{name[-100:]}"
    sys.stderr.write(f"checksum_tree: {name}: {error.strerror}\n")


async def main(root, out):
    if sys.platform != "win32":
        # Until it has a handler for some signal, asyncio can sleep through Ctrl-C.
        asyncio.get_running_loop().add_signal_handler(signal.SIGCHLD, lambda: None)
    progress, status = Progress(), 0
    # However this block is left, the walk and the tasks have stopped by its end.
    async with (
        ThreadPoolExecutor() as pool,
        pool.task_group() as group,
        pool.iterate(batched(walk(root, group, progress))) as batches,
    ):
        async for batch in batches:
            for result in batch:
                if isinstance(result, FutureTask):
                    out.flush()
                    progress.show()
                    result = await result.get()
                if isinstance(result, OSError):
                    out.flush()
                    complain(result)
                    status = 1
                else:
                    out.write(result)
                    progress.printed += 1
            out.flush()
            progress.show()
    progress.show(last=True)
    return status


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir", metavar="DIR")
    root = parser.parse_args().dir
    if not os.path.isdir(root):
        problem = "not a directory" if os.path.exists(root) else "no such directory"
        sys.exit(f"checksum_tree: {root}: {problem}")
    try:
        # Not sys.stdout, which would try a failed write again at exit, and report that too.
        with open(1, "wb", closefd=False) as out:
            sys.exit(asyncio.run(main(os.fsencode(root), out)))
    except OSError as error:  # The disk is full, or the reader has gone.
        complain(error)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
