"""The blocks in which an interrupt calls a user's function, to unblock a call that we cannot."""

import sys
from collections.abc import Callable
from time import perf_counter

from .._callables import name_of
from .._errors import Interrupted
from .._log import call_logged, logger
from .._signals import with_cleanup
from .blocks import Block, Deferring
from .flag import Flag
from .loops import current_loop
from .provoked import unwrap
from .starting import new_thread, start_thread
from .threads import ThreadState, new_parker, park, this_thread, unpark
from .timeouts import deadline_after

_FIRST_INTERVAL = 0.01
_LONGEST_INTERVAL = 1.0
_TOO_LONG_ON_A_LOOP = 0.1

#: The names of the slow callbacks that have had their warning.
_warned: dict[str, object] = {}


class _Listener:
    """Calls `callback` on the interrupter's thread, if an interrupt comes before `stop`.

    The callback must never run after `stop` has returned, when it could hit the body's next call.
    A look at some "stopped" mark would not do, since `stop` could come between the look and the
    call. So both sides race for one claim, and a `stop` that loses waits for the winner.
    """

    def __init__(self, flag: Flag, callback: Callable[[], object]) -> None:
        self._flag = flag
        self._taken_before = flag.taken
        self._callback = callback
        self._claim: dict[str, list[ThreadState] | None] = {}
        self._returned = new_parker()

    def start(self) -> None:
        # Join the list and then look, so that an interrupt in between is seen by one or the other.
        self._flag.wait_list[self] = _Listener._hear
        self._hear()

    def _hear(self) -> None:
        if len(self._flag.sent) > self._taken_before and not self._claim:
            self._answer()

    def _answer(self) -> None:
        self._if_first(self._call_once)

    def _if_first(self, action: Callable[[], None]) -> None:
        mine = [this_thread()]

        def act() -> None:
            if self._claim.setdefault("by", mine) is mine:
                action()

        def let_the_body_go_on() -> None:
            if self._claim.get("by") is mine:
                unpark(self._returned)

        with_cleanup(act, let_the_body_go_on)

    def _call_once(self) -> None:
        started = perf_counter()
        call_logged("the on_interrupt callback", self._callback)
        seconds = perf_counter() - started
        if seconds > _TOO_LONG_ON_A_LOOP and current_loop() is not None:
            name, mine = name_of(self._callback), object()
            if _warned.setdefault(name, mine) is mine:
                logger.warning(
                    "the on_interrupt callback %s held up an event loop for %.1f s. Write "
                    "`with interruptible(by=callback)`, which calls it on a thread of its own.",
                    name,
                    seconds,
                )

    def stop(self) -> bool:
        """Wait for a call that is under way, and tell whether there has been one."""
        self._flag.wait_list.pop(self, None)
        caller = self._claim.setdefault("by", None)
        if caller is not None and caller[0] is not this_thread():
            park(self._returned)
        return caller is not None


class _Repeater(_Listener):
    """Calls `callback` on a thread of its own, again and again until `stop`."""

    def __init__(self, flag: Flag, callback: Callable[[], object]) -> None:
        super().__init__(flag, callback)
        self._stopped = new_parker()

    def _answer(self) -> None:
        # The new thread takes the claim, and not this one. So if Ctrl-C keeps it from starting,
        # `stop` does not wait for it, and if it is started twice, one of the two just ends.
        thread = new_thread("interruptible(by=)", lambda: self._if_first(self._repeat), daemon=True)
        try:
            start_thread(thread)
        except (RuntimeError, MemoryError):  # Python 3.12.0 to 3.12.2 have no threads at exit.
            super()._answer()

    def _repeat(self) -> None:
        interval, has_failed = _FIRST_INTERVAL, False
        while True:
            try:
                self._callback()
            except BaseException:
                if not has_failed:
                    logger.exception("the interruptible(by=) callback %r raised", self._callback)
                has_failed = True
            if park(self._stopped, deadline_after(interval)):
                return
            interval = min(2 * interval, _LONGEST_INTERVAL)

    def stop(self) -> bool:
        # First, since the wait below is for the helper, which repeats until it is told this.
        unpark(self._stopped)
        return super().stop()


class _CallingBlock(Block):
    _listener: _Listener | None = None
    _has_called = False

    def __init__(self, flag: Flag, callback: Callable[[], object]) -> None:
        super().__init__(flag)
        self._callback = callback

    def _listen(self, kind: type[_Listener]) -> None:
        if self._listener is None:
            self._listener = kind(self.flag, self._callback)
            self._listener.start()

    def _stop_listening(self) -> None:
        listener, self._listener = self._listener, None
        if listener is not None:
            self._has_called |= listener.stop()


class OnInterrupt(_CallingBlock):
    """The block of `on_interrupt`."""

    decides = False

    def __init__(self, flag: Flag, callback: Callable[[], object]) -> None:
        super().__init__(flag, callback)
        self._handling = id(sys.exception())

    def adjust(self, innermost: Block | None) -> None:
        if type(innermost) is Deferring:
            self._stop_listening()
        elif not self._has_called:
            self._listen(_Listener)

    def close(self, error: BaseException | None = None) -> None:
        if (listener := self._listener) is not None:
            # An interrupter sets the flag and then calls us. The body may have seen the flag and
            # left the block in between, and the callback would be skipped. So call it here.
            listener._hear()
        super().close()
        self._stop_listening()
        if self._has_called and error is not None and self._came_first(error):
            self.flag.provoked = error

    def _came_first(self, error: BaseException) -> bool:
        """Tell whether `error` is the block's first, unlike that of a clean-up that has failed."""
        *_, first = unwrap(error)
        earlier = None if first.__suppress_context__ else first.__context__
        is_first = earlier is None or id(earlier) == self._handling
        return is_first and not isinstance(first, Interrupted)


class CancellingBy(_CallingBlock):
    """The block of `interruptible(by=callback)`."""

    def open(self, position: int | None = None) -> None:
        if self.flag.is_set():
            raise self.flag.take()
        super().open(position)

    def adjust(self, innermost: Block | None) -> None:
        if innermost is self:
            self._listen(_Repeater)
        else:
            self._stop_listening()

    def close(self, error: BaseException | None = None) -> None:
        if self not in self.flag.blocks:
            return
        self._stop_listening()
        super().close()
        if error is not None and not isinstance(error, Exception):
            return  # It stops the body as well as `Interrupted` would.
        # The helper may not have got going before the block ended by itself. The transaction
        # around the block must not commit then either. But an error is then none of our doing.
        if self._has_called or (error is None and self.flag.is_set()):
            if error is not None:
                logger.debug("a call failed as it was being cancelled", exc_info=error)
            raise self.flag.take() from error
