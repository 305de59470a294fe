"""One task: its state, its outcome and its waiters. Knows nothing of any particular executor."""
