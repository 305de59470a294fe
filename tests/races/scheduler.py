"""Runs real threads one at a time, in an order that the caller dictates."""

import sys
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from types import FrameType

GUARD = 30  # seconds; only against hanging
MOST_STEPS = 5000


class Unwind(BaseException):
    """Ends a thread that is still parked when the run is over."""


class Strand:
    """One thread under the scheduler."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.turn: SimpleQueue[None] = SimpleQueue()
        self.can_go: Callable[[], object] = lambda: True
        self.ended = False
        self.where = "its start"


class Scheduler:
    """Drives one run.

    Each line of a watched file is a step, and so is each park and each thread's end. At a step,
    the running thread goes on if it can, or else the oldest that can, unless `switches` maps the
    step's number to another. `untried` collects those other choices.
    """

    #: The scheduler of the run that is under way, or of the last one.
    latest: "Scheduler"

    def __init__(self, watched: tuple[str, ...], switches: dict[int, int]) -> None:
        Scheduler.latest = self
        self.now = 0.0
        self.story: list[str] = []
        #: Entries of (step, strand number, whether the switch is a preemption).
        self.untried: list[tuple[int, int, bool]] = []
        self._current: Strand | None = None
        self._errors: list[BaseException] = []
        self._watched = watched
        self._switches = switches
        self._last_switch = max(switches, default=0)
        self._step = 0
        self._strands: list[Strand] = []
        self._threads: list[threading.Thread] = []
        self._at_rest = threading.Event()

    def spawn(self, target: Callable[[], object], name: str) -> Strand:
        """Add a thread, which waits for its first turn."""
        strand = Strand(name)
        if not self._at_rest.is_set():
            thread = threading.Thread(target=self._live, args=(strand, target), daemon=True)
            thread.start()
            self._strands.append(strand)
            self._threads.append(thread)
        return strand

    def run(self, strands: Sequence[Strand]) -> None:
        """Run until no thread can move. None may have raised, and `strands` must have ended."""
        self._hand_over(preempting=False)
        assert self._at_rest.wait(GUARD), "a thread is blocked outside the scheduler"
        if self._errors:
            raise self._errors[0]
        stuck = [f"{strand.name} at {strand.where}" for strand in strands if not strand.ended]
        assert not stuck, f"parked for ever: {', '.join(stuck)}"

    def close(self) -> None:
        """Unwind and join every thread."""
        self._at_rest.set()
        for strand, thread in zip(self._strands, self._threads, strict=True):
            strand.turn.put(None)
            thread.join(GUARD)

    def park(self, until: Callable[[], object], seconds: float | None = None) -> bool:
        """Wait for `until`, and tell whether it came. A timeout may strike at any step."""
        if until():
            return True
        if self._at_rest.is_set():
            raise Unwind
        strand, started = self._current, self.now
        if seconds is None:
            strand.can_go = until
        self._yield(strand, preempting=False)
        strand.can_go = lambda: True
        if until():
            return True
        self.now = max(self.now, started + seconds)
        return False

    def _live(self, strand: Strand, target: Callable[[], object]) -> None:
        strand.turn.get()
        if self._at_rest.is_set():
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
        if not self._at_rest.is_set():
            self._hand_over(preempting=False)

    def _on_call(self, frame: FrameType, _event: str, _arg: object) -> object:
        return self._on_line if frame.f_code.co_filename.startswith(self._watched) else None

    def _on_line(self, frame: FrameType, event: str, _arg: object) -> object:
        if event == "line" and not self._at_rest.is_set():
            self._current.where = f"{frame.f_code.co_qualname}:{frame.f_lineno}"
            self._yield(self._current, preempting=True)
        return self._on_line

    def _yield(self, strand: Strand, *, preempting: bool) -> None:
        if self._hand_over(preempting=preempting) is not strand:
            strand.turn.get()
            if self._at_rest.is_set():
                raise Unwind

    def _hand_over(self, *, preempting: bool) -> Strand | None:
        """Take one step, and give the turn to the thread that is chosen."""
        self._step += 1
        able = [n for n, strand in enumerate(self._strands) if not strand.ended and strand.can_go()]
        if self._step > MOST_STEPS:
            self._errors.append(AssertionError("the threads spin without end"))
        if self._step in self._switches and self._switches[self._step] not in able:
            self._errors.append(AssertionError("the same switches led to another run"))
        if self._errors or not able:
            self._at_rest.set()
            return None
        usual = self._strands.index(self._current) if preempting else able[0]
        if self._step > self._last_switch:
            self.untried += [(self._step, n, preempting) for n in able if n != usual]
        chosen = self._strands[self._switches.get(self._step, usual)]
        if chosen is not self._current:
            self.story.append(f"{chosen.name} goes on from {chosen.where}")
            self._current = chosen
            chosen.turn.put(None)
        return chosen
