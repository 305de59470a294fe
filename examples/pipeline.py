"""Compress 200 records and check them, in two stages that never hold more than a few each.

Needs tqdm.
"""

import zlib

from tqdm import tqdm  # type: ignore[import-untyped]

from futuretask import ThreadPoolExecutor

COUNT = 200


def records():
    for number in range(COUNT):
        yield f"record {number} ".encode() * 20_000


def unpacked_size(packed):
    return len(zlib.decompress(packed))


with ThreadPoolExecutor(4, queue_capacity=4) as pool:
    # Each stage pulls from the one before it only when its buffer has a free place.
    packed = pool.map(zlib.compress, records(), buffersize=8)
    sizes = pool.map(unpacked_size, packed, buffersize=8, ordered=False)
    total = sum(tqdm(sizes, total=COUNT, unit="record"))
print(f"{COUNT} records, {total} bytes, {pool.stats().rejected} rejected")
