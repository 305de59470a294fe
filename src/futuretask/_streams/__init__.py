"""The iterators that serve both `for` and `async for`: `iterate`, `map` and `as_completed`."""
