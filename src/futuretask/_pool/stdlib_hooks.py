"""Honours two ways in which other code hooks into the stdlib's thread pool."""

import concurrent.futures.thread
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

_STDLIB = concurrent.futures.ThreadPoolExecutor


def submit_is_patched() -> bool:
    """Tell whether a library such as Sentry has wrapped the stdlib's `submit`."""
    submit = _STDLIB.submit
    is_the_stdlibs = getattr(submit, "__globals__", None) is vars(concurrent.futures.thread)
    return hasattr(submit, "__wrapped__") or not is_the_stdlibs


class _Recorder:
    """Stands for the pool in the stdlib's own `submit`, and keeps what that would have queued."""

    _broken = _shutdown = False
    _shutdown_lock = nullcontext()

    def __init__(self, pool: object) -> None:
        self._pool = pool
        self._work_queue = self
        self.item: Any = None

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return _STDLIB  # OpenTelemetry's wrapper asks `isinstance` which argument is the pool.

    def put(self, item: object) -> None:
        self.item = item

    def _adjust_thread_count(self) -> None:
        pass

    def _resolve_work_item_task(self, *call: object) -> object:
        return call

    def __getattr__(self, name: str) -> Any:
        return getattr(self._pool, name)


def through_patched_submit(
    pool: object, fn: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Callable[[], Any], list[Callable[[Any], object]]]:
    """Return the call that the patches make of this one, and the done-callbacks that they add."""
    recorder = _Recorder(pool)
    try:
        _STDLIB.submit(recorder, fn, *args, **kwargs)  # type: ignore[arg-type]
    except RuntimeError:
        if not concurrent.futures.thread._shutdown:  # At exit, our own refusal is to come.
            raise
    if (item := recorder.item) is None:
        return partial(_call, fn, args, kwargs), []
    call = item.task if hasattr(item, "task") else (item.fn, item.args, item.kwargs)
    return partial(_call, *call), item.future._done_callbacks


def _call(fn: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return fn(*args, **kwargs)


class WorkerContexts:
    """Runs calls in the worker contexts that `prepare_context` of Python 3.14 describes."""

    def __init__(self, create: Callable[[], Any], resolve: Callable[..., object]) -> None:
        self._create = create
        self._resolve = resolve
        self._current = ContextVar[Any]("worker context")

    @contextmanager
    def lifespan(
        self, inner: Callable[[], AbstractContextManager[object]] | None
    ) -> Iterator[None]:
        context = self._create()
        context.initialize()
        self._current.set(context)
        try:
            with (inner or nullcontext)():
                yield
        finally:
            context.finalize()

    def bind(self, fn: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Callable[[], Any]:
        task = self._resolve(fn, args, kwargs)
        return lambda: self._current.get().run(task)
