"""Two bare tasks, on plain threads, each search half of 2,000 random numbers."""

import random
import sys
import threading

from futuretask import FutureTask

numbers = [random.randrange(1_000_000) for _ in range(2000)]
halves = [FutureTask(max, numbers[:1000]), FutureTask(max, numbers[1000:])]
for task in halves:
    threading.Thread(target=task).start()

found = max(task.get() for task in halves)
single_pass = max(numbers)
print(f"two threads: {found}")
print(f"single pass: {single_pass}")
sys.exit(0 if found == single_pass else "the answers differ")
