"""Whether an executor takes tasks, which of them have not stopped, and how it ends."""
