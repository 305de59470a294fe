"""The base of all executors, and what it builds on `execute`: batches and task groups."""
