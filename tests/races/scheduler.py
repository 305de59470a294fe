"""Runs real threads one at a time, in an order that the caller dictates."""

import sys
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from types import CodeType, FrameType
from typing import Protocol

GUARD = 30  # seconds; only against hanging
MOST_STEPS = 50_000


class Plan(Protocol):
    """Dictates the order of one run."""

    #: Before this step, the plan need not be asked whether to preempt.
    quiet_until: float

    def choose(self, step: int, usual: int, able: list[int], preempting: bool) -> int:
        """Pick the number of a strand that is `able` to move."""


class Unwind(BaseException):
    """Ends a thread that is still parked when the run is over."""


class Strand:
    """One thread under the scheduler."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.turn: SimpleQueue[None] = SimpleQueue()
        #: While it is parked: what it waits for, and whether the wait has a timeout.
        self.until: Callable[[], object] | None = None
        self.timed = False
        self.ended = False
        self.line: tuple[CodeType, int] | None = None

    def where(self) -> str:
        return "its start" if self.line is None else f"{self.line[0].co_qualname}:{self.line[1]}"


class Scheduler:
    """Drives one run.

    Each line of watched code is a step, and so is each park and each thread's end. At a step,
    the plan picks the thread that goes on. The usual pick is the running thread if it can move,
    and otherwise the oldest that can.
    """

    #: The scheduler of the run that is under way, or of the last one.
    latest: "Scheduler"

    def __init__(
        self, is_watched: Callable[[CodeType], bool], plan: Plan, by_opcode: bool = False
    ) -> None:
        Scheduler.latest = self
        self.now = 0.0
        self.story: list[str] = []
        self._current: Strand | None = None
        self._is_watched = is_watched
        self._plan = plan
        self._by_opcode = by_opcode
        self._errors: list[BaseException] = []
        self._step = 0
        self._strands: list[Strand] = []
        self._threads: list[threading.Thread] = []
        self._at_rest: SimpleQueue[None] = SimpleQueue()
        self._racing = self._over = self._spawning = False

    def spawn(self, target: Callable[[], object], name: str) -> Strand:
        """Add a thread, which waits for its first turn."""
        strand = Strand(name)
        if not self._over:
            thread = threading.Thread(target=self._live, args=(strand, target), daemon=True)
            # `start` may or may not have to wait for the real thread. If an earlier test has put
            # the hooks in, that wait runs the library's code, whose lines must not count as steps.
            self._spawning = True
            thread.start()
            self._spawning = False
            self._strands.append(strand)
            self._threads.append(thread)
        return strand

    def settle(self) -> None:
        """Run until no thread can move. Before the race, no step counts and no timeout strikes."""
        self._hand_over(preempting=False)
        self._at_rest.get(timeout=GUARD)  # If this fails, a thread blocks outside the scheduler.
        if self._errors:
            raise self._errors[0]

    def race(self, strands: Sequence[Strand]) -> None:
        """Run until no thread can move. None may have raised, and `strands` must have ended."""
        self._racing = True
        self.settle()
        self._over = True
        stuck = [f"{strand.name} at {strand.where()}" for strand in strands if not strand.ended]
        assert not stuck, f"parked for ever: {', '.join(stuck)}"

    def close(self) -> None:
        """Unwind and join every thread."""
        self._over = True
        for strand, thread in zip(self._strands, self._threads, strict=True):
            strand.turn.put(None)
            thread.join(GUARD)

    def park(self, until: Callable[[], object], seconds: float | None = None) -> bool:
        """Wait for `until`, and tell whether it came. A timeout may strike at any step."""
        if until():
            return True
        if self._over:
            raise Unwind
        strand, started = self._current, self.now
        assert strand is not None, "the set-up of a race must not wait"
        strand.until, strand.timed = until, seconds is not None
        self._yield(strand, preempting=False)
        strand.until = None
        if until():
            return True
        self.now = max(self.now, started + seconds)
        return False

    def _live(self, strand: Strand, target: Callable[[], object]) -> None:
        strand.turn.get()
        if self._over:
            return
        earlier = sys.gettrace()
        sys.settrace(self._on_call)
        try:
            target()
        except BaseException as error:
            self._errors.append(error)
        finally:
            sys.settrace(earlier)
        strand.ended = True
        if not self._over:
            self._hand_over(preempting=False)

    def _on_call(self, frame: FrameType, _event: str, _arg: object) -> object:
        if self._spawning or not self._is_watched(frame.f_code):
            return None
        if self._by_opcode:
            frame.f_trace_opcodes = True
        return self._on_step

    def _on_step(self, frame: FrameType, event: str, _arg: object) -> object:
        if event in ("line", "opcode") and self._racing and not self._over:
            self._current.line = frame.f_code, frame.f_lineno
            if self._step + 1 < self._plan.quiet_until and self._step < MOST_STEPS:
                self._step += 1
            else:
                self._yield(self._current, preempting=True)
        return self._on_step

    def _yield(self, strand: Strand, *, preempting: bool) -> None:
        if self._hand_over(preempting=preempting) is not strand:
            strand.turn.get()
            if self._over:
                raise Unwind

    def _hand_over(self, *, preempting: bool) -> Strand | None:
        """Take one step, and give the turn to the thread that is chosen."""
        able = [
            number
            for number, each in enumerate(self._strands)
            if not each.ended
            and (each.until is None or each.until() or (each.timed and self._racing))
        ]
        if able and not self._errors:
            number = self._strands.index(self._current) if preempting else able[0]
            if self._racing:
                self._step += 1
                number = self._plan.choose(self._step, number, able, preempting)
            if number not in able:
                self._errors.append(AssertionError("the same switches led to another run"))
            if self._step > MOST_STEPS:
                self._errors.append(AssertionError("the threads spin without end"))
        if self._errors or not able:
            self._current = None
            self._at_rest.put(None)
            return None
        chosen = self._strands[number]
        if chosen is not self._current:
            if preempting:
                self.story.append(f"{self._current.name} is stopped at {self._current.where()}")
            if self._racing:
                self.story.append(f"{chosen.name} goes on from {chosen.where()}")
            self._current = chosen
            chosen.turn.put(None)
        return chosen
