"""Runs coroutines on an event loop, for any thread."""

import inspect
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager
from functools import partial
from sys import modules
from types import TracebackType
from typing import Any, Literal, ParamSpec, Protocol, Self, TypeVar, overload

from .._arguments import true_or_false
from .._callables import Wrapper
from .._errors import RejectedExecutionError
from .._lifecycle.run_state import Task
from .._lifecycle.tracker import Tracker
from .._service.service import not_iterable
from .._signals import protect
from .._streams.channel import Channel
from .._streams.stream import Stream
from .._task.future_task import FutureTask
from .._waiting.loops import cancellation_errors
from .._waiting.waits import block
from .awaiting import AwaitingService
from .entering import Entry
from .loop_calls import LoopCall
from .supervisor import NativeTracker, Supervisor, abandon

P = ParamSpec("P")
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

_MISSING = object()


class LoopExecutor(AwaitingService):
    """Runs `async def` functions on an event loop, and gives any thread their tasks.

    `async with LoopExecutor()` uses the current loop; `LoopExecutor.in_thread()` starts its own.
    An interrupt cancels the coroutine. A plain function is called on the loop too, and its value
    is awaited if it can be. If the loop goes away, unfinished tasks are cancelled and later
    submits are rejected.

    Args:
        cancellation: How an interrupt cancels a coroutine on asyncio. With `"anyio"`, every
            further `await` is cancelled too. With `"native"`, there is one `Task.cancel()` for
            each interrupt, so `finally: await rollback()` runs. On trio the two are the same.
    """

    _ft_run_state: Tracker
    _ft_execute_tracks_tasks = True
    __native = False
    __supervisor: Supervisor | None = None

    def __init__(self, *, cancellation: Literal["anyio", "native"] = "anyio") -> None:
        self.__native = _is_native(cancellation)
        if self.__native:
            self._ft_run_state = NativeTracker()

    @classmethod
    def in_thread(
        cls,
        backend: str = "asyncio",
        backend_options: dict[str, Any] | None = None,
        *,
        cancellation: Literal["anyio", "native"] = "anyio",
        daemon: bool = False,
    ) -> Self:
        """Start a loop on a new thread, which ends when the returned executor is shut down.

        The first two arguments are those of `anyio.run`: `backend` is `"asyncio"` or `"trio"`,
        and `backend_options={"use_uvloop": True}` picks uvloop. A `daemon` executor never holds
        up the exit of the interpreter, and still serves `atexit` handlers.

        Raises `RuntimeError` if gevent or eventlet has replaced threads with greenlets.
        """
        import anyio

        if backend not in ("asyncio", "trio"):
            raise ValueError(
                f"backend must be 'asyncio' or 'trio', not {backend!r}. For uvloop, pass "
                "backend_options={'use_uvloop': True}."
            )
        native, daemon = _is_native(cancellation), true_or_false("daemon", daemon)
        _require_real_threads()
        executor = cls()
        executor.__native = executor.__native or native
        kind = NativeTracker if executor.__native else Tracker
        run_state = executor._ft_run_state = kind(at_exit="ignore" if daemon else "finish")
        ready: FutureTask[None] = FutureTask(lambda: None)

        async def serve() -> None:
            supervisor = await executor.__open()
            ready.run()
            try:
                await supervisor.wait_for_end(None)
            except cancellation_errors():
                pass  # A coroutine has cancelled every task of the loop, which shuts us down.

        def run_loop() -> None:
            try:
                anyio.run(serve, backend=backend, backend_options=backend_options)
            finally:
                supervisor = executor.__supervisor
                abandon(run_state, None if supervisor is None else supervisor.runner)

        def start() -> None:
            run_state.clean_up = main  # From here on, the exit waits for it to run or be cancelled.
            run_state.start_thread("LoopExecutor", main.run, daemon=daemon)
            block(ready._ft_until_final() | main._ft_until_final(), None)
            if not ready.done():
                main.result()  # The loop could not start, and this says why.

        def give_up() -> None:
            run_state.close()
            main.cancel()

        main = FutureTask(run_loop)
        main._ft_drop_context()  # The loop must not keep its maker's context alive.
        protect(start, give_up)
        return executor

    def __enter__(self) -> Self:
        if self._ft_run_state.clean_up is None:
            raise TypeError(
                "a LoopExecutor needs a loop: write `async with LoopExecutor()` on one, or "
                "`with LoopExecutor.in_thread()` to start one"
            )
        return self

    async def __aenter__(self) -> Self:
        if self._ft_run_state.clean_up is None:  # Otherwise it has a loop of its own.
            await self.__open()
        return self

    async def __aexit__(
        self,
        exc_type: type[BaseException] | None,
        exc_val: BaseException | None,
        exc_tb: TracebackType | None,
    ) -> None:
        """Shut down and wait. If cancelled, cancel the coroutines and wait for their clean-up."""
        try:
            await super().__aexit__(exc_type, exc_val, exc_tb)
        except BaseException as error:
            exc_val = error
            raise
        finally:
            if self._ft_run_state.clean_up is None and self.__supervisor is not None:
                await self.__supervisor.wait_for_end(exc_val)

    def _ft_stop_on_the_way_out(self) -> None:
        if self.__native:
            self._ft_run_state.stop_on_the_way_out()
        else:
            super()._ft_stop_on_the_way_out()

    async def __open(self) -> Supervisor:
        if self.__supervisor is not None:
            raise RuntimeError("this LoopExecutor has been entered before. Make a new one.")
        supervisor = Supervisor(self._ft_run_state, native=self.__native)
        is_in_a_block = self._ft_run_state.clean_up is None
        await supervisor.start(obey_anyio_scopes=is_in_a_block and not self.__native)
        self.__supervisor = supervisor
        return supervisor

    @overload
    def new_task_for(
        self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]: ...
    @overload
    def new_task_for(
        self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> FutureTask[T]: ...
    def new_task_for(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> FutureTask[Any]:
        """Make the task for a call that is to be awaited on the loop."""
        return FutureTask(LoopCall(fn), *args, **kwargs)

    def _ft_require_body(self, fn: Callable[..., Any]) -> None:
        LoopCall(fn)

    def _ft_runnable(self, fn: Callable[[], object], result: object) -> Callable[[], object]:
        call = LoopCall(fn).call

        async def run_then_return() -> object:
            if inspect.isawaitable(value := call()):
                await value
            return result

        return Wrapper(fn, run_then_return)

    def execute(self, command: Callable[[], object]) -> None:
        """Run `command` on the loop, without blocking. A `FutureTask` is run as itself."""
        task = command if isinstance(command, FutureTask) else FutureTask(LoopCall(command))
        if self.__supervisor is None and not self._ft_run_state.closed:
            raise RejectedExecutionError(
                "this LoopExecutor has no loop yet. Submit inside `async with LoopExecutor()`, "
                "or use LoopExecutor.in_thread()."
            )
        self._ft_run_state.accept(task, self.__send)

    def __send(self, task: Task) -> None:
        assert self.__supervisor is not None
        runner = self.__supervisor.runner
        runner.mailbox.post(partial(runner.spawn, task))

    def iterate(  # type: ignore[override]
        self, iterable: AsyncIterable[T], *, buffersize: int = 32, pinned: bool = True
    ) -> Stream[T]:
        """Pull an async iterable in one task of the loop, and yield its items on any thread.

        In all else it does as `ExecutorService.iterate` does. `pinned` makes no difference, since
        this producer holds no worker.
        """
        true_or_false("pinned", pinned)
        return super().iterate(iterable, buffersize=buffersize)  # type: ignore[arg-type]

    def _ft_require_iterable(self, iterable: object) -> None:
        if isinstance(iterable, AsyncIterable):
            return
        if isinstance(iterable, Iterable):
            raise TypeError(
                f"{iterable!r} is not an async iterable, and pulling it would block the loop. "
                "Use ThreadPoolExecutor.iterate."
            )
        raise not_iterable(iterable)

    def _ft_producer_for(self, channel: Channel[Any]) -> Callable[[Any], object]:
        return channel.pull_async

    class Entered(Protocol[T_co]):
        """The type of what `enter` returns: a context manager for `with` and `async with`."""

        def __enter__(self) -> T_co: ...
        def __exit__(self, exc_type: Any, exc_val: Any, exc_tb: Any, /) -> bool | None: ...
        async def __aenter__(self) -> T_co: ...
        async def __aexit__(self, exc_type: Any, exc_val: Any, exc_tb: Any, /) -> bool | None: ...

    @overload
    def enter(
        self, async_context_manager: AbstractAsyncContextManager[T]
    ) -> "LoopExecutor.Entered[T]": ...
    @overload
    def enter(
        self,
        factory: Callable[P, AbstractAsyncContextManager[T]],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> "LoopExecutor.Entered[T]": ...
    @overload
    def enter(
        self,
        factory: Callable[P, Awaitable[AbstractAsyncContextManager[T]]],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> "LoopExecutor.Entered[T]": ...
    def enter(  # type: ignore[misc]  # The first form's keyword arrives in `kwargs`.
        self, factory: object = _MISSING, /, *args: Any, **kwargs: Any
    ) -> "LoopExecutor.Entered[Any]":
        """Make an async context manager usable in `with` on any other thread, or in `async with`.

        Pass the manager itself, or a `factory` and its arguments. That is called on the loop when
        the block is entered, and may be an `async def`.

        One task of the loop enters and leaves it, so it may own a task group. An exception of the
        block reaches `__aexit__`, which may suppress it. Leaving waits even if cancelled. If the
        program exits while the block is open, `__aexit__` gets `Interrupted`, so that a
        transaction is rolled back.

        A plain `with` on the executor's own loop, and `shutdown(wait=True)` inside the block,
        could never finish, and raise `DeadlockError`.
        """
        if factory is _MISSING:
            factory = kwargs.pop("async_context_manager", _MISSING)
        if factory is _MISSING:
            raise TypeError(
                "enter needs an async context manager, or a function that makes one, as its first "
                "positional argument"
            )
        return Entry(factory, args, kwargs, self._ft_new_task, self._ft_start, self._ft_run_state)


def _require_real_threads() -> None:
    # Python keeps the running loop for each real thread. So a loop on a greenlet would seem to be
    # running in all the others: their `get()` would give a coroutine, and their waits be refused.
    gevent, eventlet = modules.get("gevent.monkey"), modules.get("eventlet.patcher")
    if gevent is not None and gevent.is_module_patched("threading"):
        library, patch = "gevent", "patch_all"
    elif eventlet is not None and eventlet.is_monkey_patched("thread"):
        library, patch = "eventlet", "monkey_patch"
    else:
        return
    raise RuntimeError(
        f"LoopExecutor.in_thread needs a real thread for its loop, but {library} has replaced "
        "threads with greenlets. Use a blocking client, which it makes cooperative, or keep real "
        f"threads with {patch}(thread=False)."
    )


def _is_native(cancellation: str) -> bool:
    if cancellation not in ("anyio", "native"):
        raise ValueError(f"cancellation must be 'anyio' or 'native', not {cancellation!r}")
    return cancellation == "native"
