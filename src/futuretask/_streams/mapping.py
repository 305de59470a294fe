"""The stream that `map` returns."""

from collections import deque
from collections.abc import AsyncIterable, Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from .._errors import CancellationError
from .._lifecycle.run_state import RunState, Task
from .._log import log_unread, logger
from .._signals import finish, must_finish
from .._task.completions import Completions
from .._waiting.goals import Goal
from .._waiting.loops import current_loop
from .._waiting.threads import ThreadState
from .._waiting.timeouts import ALREADY, Deadline
from .._waiting.waits import BLOCKING, Wait, drive
from .stream import END, NOT_YET, Stream
from .turn import Turn

T = TypeVar("T")

# A live input may be endless, so even a map without a buffersize stays only this far ahead.
_MOST_CALLS_AHEAD = 256
UNREAD_INPUT_ERROR = "the input of a map failed, and the map was closed before that was read"


class Arguments:
    """Does as `zip` does, but waits for a live stream only as long as it is told to."""

    def __init__(self, iterables: Iterable[Iterable[Any]]) -> None:
        self._inputs = [_iterator_of(iterable) for iterable in iterables]
        self.streams: list[Stream[Any]] = [each for each in self._inputs if _is_live(each)]
        self._rows = zip(*self._inputs, strict=False)
        self._row: list[Any] = []

    async def next(self, wait: Wait) -> Any:
        """Return the arguments of the next call, `END` or `NOT_YET`."""
        if not self.streams:
            return next(self._rows, END)
        for source in self._inputs[len(self._row) :]:
            live = _is_live(source)
            item = await source._next(wait) if live else next(source, END)
            if item is END and live and source._is_cut_short:
                raise CancellationError(
                    "an input of this map was closed before its end. Read the results inside the "
                    "`with` block of the input."
                )
            if item is END or item is NOT_YET:
                return item
            self._row.append(item)
        row, self._row = self._row, []
        return row


def _is_live(iterator: object) -> bool:
    return isinstance(iterator, Stream) and iterator._is_live


def _iterator_of(iterable: Iterable[Any]) -> Any:
    if isinstance(iterable, AsyncIterable) and not isinstance(iterable, Iterable):
        raise TypeError(
            f"map cannot pull {iterable!r}, which is only an async iterable. Make a stream of it "
            "with LoopExecutor.iterate, and pass that."
        )
    return iter(iterable)


class _InOrder:
    """Hands over tasks in the order in which they were added, as `Completions` does not."""

    def __init__(self) -> None:
        self.pending: deque[Task] = deque()
        self.add = self.pending.append

    def take(self) -> Task | None:
        try:
            if not (first := self.pending[0]).done():
                return None
            self.pending.remove(first)  # Unlike `popleft`, this fails if another reader was first.
            return first
        except (IndexError, ValueError):
            return None

    def until_arrival(self) -> Goal:
        try:
            return self.pending[0]._ft_until_final()
        except IndexError:  # Another thread has taken the last, or closed the map.
            return Goal((), lambda: True)

    def snapshot(self) -> list[Task]:
        return list(self.pending.copy())

    def close(self) -> None:
        self.pending.clear()


class MapStream(Stream[T]):
    """Submits calls as far as the buffer and the queue allow, and yields their results."""

    _kind = "map"
    #: The submit that has found no place in the queue so far.
    _held_back: Callable[[], Task] | None = None

    def __init__(
        self,
        submit: Callable[..., Task],
        run_state: RunState,
        arguments: Arguments,
        *,
        deadline: Deadline,
        buffersize: int | None,
        ordered: bool,
        cancel: Callable[[Task], object],
    ) -> None:
        #: Both are `None` once the input has ended, which lets the executor go.
        self._submit: Callable[..., Task] | None = submit
        self._arguments: Arguments | None = arguments
        self._run_state = run_state
        self._streams = arguments.streams
        self._deadline = deadline
        self._buffersize = buffersize or (_MOST_CALLS_AHEAD if self._streams else None)
        self._tasks = _InOrder() if ordered else Completions[Task]()
        #: Held by the reader that submits, since a half-made call is kept across its waits.
        self._turn = Turn()
        self._cancel = cancel
        self._input_error: Exception | None = None
        self._is_live = bool(self._streams)
        # Like the stdlib, start the work now. What a loop's thread or a live input would have to
        # wait for is left to the iteration.
        try:
            if self._is_live:
                drive(self._refill, BLOCKING.not_at_all())
            else:
                drive(self._fill, BLOCKING.by(deadline if current_loop() is None else ALREADY))
        except BaseException as error:
            if not isinstance(error, Exception):  # After bad input, the stdlib's calls go on too.
                finish(self.close)
            self._end_input()
            raise

    async def _fill(self, wait: Wait, until_result: bool = False) -> bool:
        """Submit what fits. Give `False` if a wait ran out before a result was ready."""
        tasks, turn, is_bounded = self._tasks, self._turn, self._run_state.bounded
        while len(tasks.pending) != self._buffersize:
            submit, arguments = self._submit, self._arguments
            if submit is None or arguments is None:
                break
            arrival, giving_way = None, wait
            if until_result and (self._is_live or is_bounded) and tasks.pending:
                # We give way to a result, which another reader may take before we look again.
                # Without the latch, we would then find no reason for the wait's end but a timeout.
                arrival = tasks.until_arrival().latched()
                giving_way = wait.or_until(arrival)
            if (call := self._held_back) is None:
                row = await arguments.next(giving_way)
                if row is END or turn.closed:
                    self._end_input()
                    break
                if row is NOT_YET:
                    return bool(arrival and arrival.reached())
                call = self._held_back = partial(submit, *row)
            if is_bounded:
                giving_way = giving_way.or_until(turn.until(lambda: turn.closed))
            task = await self._run_state.submit_in_turn(giving_way, call)
            if task is None:
                return bool(arrival and arrival.reached())
            self._held_back = None
            tasks.add(task)
            turn.wake()
            # Look last. A close on another thread sets this mark and then cancels the tasks that it
            # finds. If it came before we added ours, that call would be left running.
            if turn.closed:
                self._cancel(task)
        return True

    async def _refill(self, wait: Wait) -> bool:
        try:
            return await self._fill(wait, until_result=True)
        except Exception as error:  # The results before it come first.
            self._input_error = error
            self._end_input()
            return True

    def _end_input(self) -> None:
        self._submit = self._arguments = self._held_back = None
        for stream in self._streams:
            stream.close()

    async def _step(self, wait: Wait) -> Any:
        tasks, turn = self._tasks, self._turn
        while (task := tasks.take()) is None or turn.closed:
            # The input is looked at first, since another reader may be adding its last call.
            if turn.closed or (self._submit is None and not tasks.pending):
                error, self._input_error = self._input_error, None
                if error is None:
                    return END
                try:
                    raise error
                finally:
                    del error  # Its traceback keeps this frame.
            if not await self._advance(wait) and not turn.closed:
                return NOT_YET
        try:
            value = task.result()
        finally:
            del task  # A failure's traceback keeps this frame.
        if self._submit is not None and turn.take(wait):
            await self._refill(wait.not_at_all())  # Keep the workers busy while the caller is.
            turn.give_back()
        return value

    async def _advance(self, wait: Wait) -> bool:
        """Submit more and wait for a result. Give `False` if `wait` ends first."""
        tasks, turn = self._tasks, self._turn
        if self._submit is not None:
            if not turn.take(wait):
                goal = tasks.until_arrival() if tasks.pending else turn.until(tasks.pending.__len__)
                return await wait.until(turn.until_free() | goal)
            in_time = await self._refill(wait)
            turn.give_back()
            if not in_time:
                return False
        if not tasks.pending:
            return True
        goal = tasks.until_arrival()
        if self._submit is not None:  # Another reader may make room, and then leave.
            goal |= turn.until(self._has_room)
        return await wait.until(goal)

    def _has_room(self) -> bool:
        return self._submit is not None and len(self._tasks.pending) != self._buffersize

    def _timeout_message(self) -> str:
        return "map did not get the next result within its timeout"

    def _set_reader(self, thread: ThreadState | None) -> None:
        for stream in self._streams:
            stream._set_reader(thread)

    def close(self) -> None:
        """Cancel the calls whose results have not been yielded, and submit no more."""
        if self._submit or self._tasks.pending or self._input_error:
            self._is_cut_short = True
        error, self._input_error = self._input_error, None
        self._cancel_rest()
        log_unread(UNREAD_INPUT_ERROR, error)

    @must_finish
    def _cancel_rest(self) -> None:
        self._turn.close()
        self._end_input()
        for task in reversed(self._tasks.snapshot()):
            self._cancel(task)
        self._tasks.close()

    async def _close_and_wait(self, wait: Wait, leaving: BaseException | None) -> None:
        self.close()
        await close_all_and_wait(self._streams, wait, leaving)

    def __del__(self) -> None:
        # As in the stdlib, a map that is never iterated still makes its calls.
        if self._started:
            self.close()
        elif self._held_back is not None or (self._is_live and self._submit is not None):
            logger.error(
                "a map was dropped without being iterated, and the calls that had found no room "
                "in the queue, or no input yet, were never made. Iterate it, or close() it."
            )


async def close_all_and_wait(
    streams: list[Stream[Any]], wait: Wait, leaving: BaseException | None
) -> None:
    """Wait for the producer of each stream, whatever the wait for an earlier one raises."""
    if streams:
        try:
            await streams[0]._close_and_wait(wait, leaving)
        except BaseException as error:
            await close_all_and_wait(streams[1:], wait, error)
            raise
        await close_all_and_wait(streams[1:], wait, leaving)
