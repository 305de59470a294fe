"""A timeout stops an endless SQLite query, and the only worker goes on to the next task."""

import asyncio
import sqlite3
from contextlib import closing

from futuretask import interruptible, new_single_thread_executor

ENDLESS = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n"


def query(sql):
    db = sqlite3.connect(":memory:")
    # The transaction comes before the block, so that its rollback is not interrupted too.
    with closing(db), db, interruptible(by=db.interrupt):
        return db.execute(sql).fetchone()[0]


async def main():
    async with new_single_thread_executor() as pool:
        try:
            async with asyncio.timeout(0.2):
                await pool.run(query, ENDLESS)
        except TimeoutError:
            print("the endless query timed out")
        print("the next query gave", await pool.run(query, "SELECT 6 * 7"))
    print("terminated:", pool.is_terminated())


asyncio.run(main())
