"""How threads and coroutines wait, and how they are woken. Knows nothing of tasks."""
