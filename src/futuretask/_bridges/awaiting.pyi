from abc import ABCMeta
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, ParamSpec, TypeVar, overload

from .._service.service import ExecutorService
from .._service.task_group import TaskGroup
from .._streams.stream import Stream
from .._task.future_task import FutureTask
from .._waiting.timeouts import Timeout

A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")
P = ParamSpec("P")
T = TypeVar("T")

class AwaitingTaskGroup(TaskGroup):
    @overload
    def submit(
        self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]: ...
    @overload
    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> FutureTask[T]: ...
    @overload
    async def submit_async(
        self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]: ...
    @overload
    async def submit_async(
        self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]: ...

class AwaitingService(ExecutorService, metaclass=ABCMeta):
    def task_group(self, timeout: Timeout = None) -> AwaitingTaskGroup: ...
    @overload
    def submit(
        self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]: ...
    @overload
    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> FutureTask[T]: ...
    @overload
    async def submit_async(
        self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]: ...
    @overload
    async def submit_async(
        self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]: ...
    @overload
    async def run(
        self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> T: ...
    @overload
    async def run(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T: ...
    @overload
    async def run_and_join(
        self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> T: ...
    @overload
    async def run_and_join(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T: ...
    @overload
    def invoke_all_sync(
        self, fns: Iterable[Callable[[], Awaitable[T]]], timeout: Timeout = None
    ) -> list[FutureTask[T]]: ...
    @overload
    def invoke_all_sync(
        self, fns: Iterable[Callable[[], T]], timeout: Timeout = None
    ) -> list[FutureTask[T]]: ...
    @overload
    async def invoke_all_async(
        self, fns: Iterable[Callable[[], Awaitable[T]]], timeout: Timeout = None
    ) -> list[FutureTask[T]]: ...
    @overload
    async def invoke_all_async(
        self, fns: Iterable[Callable[[], T]], timeout: Timeout = None
    ) -> list[FutureTask[T]]: ...
    @overload
    def invoke_any_sync(
        self, fns: Iterable[Callable[[], Awaitable[T]]], timeout: Timeout = None
    ) -> T: ...
    @overload
    def invoke_any_sync(self, fns: Iterable[Callable[[], T]], timeout: Timeout = None) -> T: ...
    @overload
    async def invoke_any_async(
        self, fns: Iterable[Callable[[], Awaitable[T]]], timeout: Timeout = None
    ) -> T: ...
    @overload
    async def invoke_any_async(
        self, fns: Iterable[Callable[[], T]], timeout: Timeout = None
    ) -> T: ...
    @overload  # type: ignore[override]
    def map(
        self,
        fn: Callable[[A], Awaitable[T]],
        first: Iterable[A],
        /,
        *,
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def map(
        self,
        fn: Callable[[A], T],
        first: Iterable[A],
        /,
        *,
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def map(
        self,
        fn: Callable[[A, B], Awaitable[T]],
        first: Iterable[A],
        second: Iterable[B],
        /,
        *,
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def map(
        self,
        fn: Callable[[A, B], T],
        first: Iterable[A],
        second: Iterable[B],
        /,
        *,
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def map(
        self,
        fn: Callable[[A, B, C], Awaitable[T]],
        first: Iterable[A],
        second: Iterable[B],
        third: Iterable[C],
        /,
        *,
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def map(
        self,
        fn: Callable[[A, B, C], T],
        first: Iterable[A],
        second: Iterable[B],
        third: Iterable[C],
        /,
        *,
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def map(
        self,
        fn: Callable[..., Awaitable[T]],
        first: Iterable[Any],
        second: Iterable[Any],
        third: Iterable[Any],
        fourth: Iterable[Any],
        /,
        *iterables: Iterable[Any],
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def map(
        self,
        fn: Callable[..., T],
        first: Iterable[Any],
        second: Iterable[Any],
        third: Iterable[Any],
        fourth: Iterable[Any],
        /,
        *iterables: Iterable[Any],
        timeout: Timeout = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        ordered: bool = True,
    ) -> Stream[T]: ...
    @overload
    def asyncify(self, fn: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]: ...
    @overload
    def asyncify(self, fn: Callable[P, T]) -> Callable[P, Coroutine[Any, Any, T]]: ...
