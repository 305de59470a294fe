"""What runs tasks: the service that all executors share, and each kind of executor."""
