"""The base of `LoopExecutor`, which differs from `ExecutorService` only for type checkers.

`awaiting.pyi` tells them that a value that can be awaited is awaited.
"""

from .._service.service import ExecutorService

AwaitingService = ExecutorService
