"""The base of all executors, and the algorithms that it offers on top of `execute`."""
