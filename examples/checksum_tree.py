"""Print the SHA-256 of every file under DIR, as sha256sum does.

A pool hashes the files. The event loop awaits each task to print its line, while a plain thread
blocks on the same tasks to show progress.
"""

import argparse
import hashlib
import os
import sys
import threading

from futuretask import ExecutionError, ThreadPoolExecutor, check_interrupted

try:
    from uvloop import run
except ImportError:
    from asyncio import run


def sha256(path):
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            check_interrupted()  # Ctrl-C need not wait for the end of a huge file.
            digest.update(block)
    return digest.hexdigest()


def submit_tree(pool, root):
    """Return a task for each file, and the errors of directories that could not be listed."""
    tasks, errors = {}, []
    for folder, subfolders, names in os.walk(root, onerror=errors.append):
        check_interrupted()
        subfolders.sort()
        for name in sorted(names):
            path = os.path.join(folder, name)
            # Reading a pipe or a device might never end. A broken link is worth its error.
            if os.path.isfile(path) or not os.path.exists(path):
                tasks[path] = pool.submit(sha256, path)
    return tasks, errors


def show_progress(tasks):
    step = max(1, len(tasks) // 20)
    end = "\r" if sys.stderr.isatty() else "\n"
    for count, task in enumerate(tasks, 1):
        task.join()  # No loop runs on this thread, so this blocks.
        if task.cancelled():
            return
        if count % step == 0 or count == len(tasks):
            sys.stderr.write(f"{count}/{len(tasks)} files" + ("\n" if count == len(tasks) else end))


def line_for(digest, path):
    name = os.fsencode(path)
    escaped = name.replace(b"\\", b"\\\\").replace(b"\n", b"\\n").replace(b"\r", b"\\r")
    return (b"" if escaped == name else b"\\") + digest.encode() + b"  " + escaped + b"\n"


def complain(path, error):
    sys.stderr.write(f"checksum_tree: {path}: {getattr(error, 'strerror', None) or error}\n")


async def main(root):
    async with ThreadPoolExecutor() as pool:
        tasks, errors = await pool.run(submit_tree, pool, root)
        for error in errors:
            complain(error.filename, error)
        failed = bool(errors)
        progress = threading.Thread(target=show_progress, args=(list(tasks.values()),))
        progress.start()
        try:
            for path, task in tasks.items():
                try:
                    sys.stdout.buffer.write(line_for(await task.get(), path))
                except ExecutionError as error:
                    complain(path, error.__cause__)
                    failed = True
            sys.stdout.flush()
        except BrokenPipeError:  # The reader has gone, as in `| head`.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            pool.shutdown_now()
            return 1
    return 1 if failed else 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir", metavar="DIR")
    root = parser.parse_args().dir
    if not os.path.isdir(root):
        problem = "not a directory" if os.path.exists(root) else "no such directory"
        sys.exit(f"checksum_tree: {root}: {problem}")
    try:
        sys.exit(run(main(root)))
    except KeyboardInterrupt:
        sys.exit(130)
