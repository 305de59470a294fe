"""Executors that hand their tasks to an event loop, or to the executor of another library."""
