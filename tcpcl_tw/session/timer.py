"""The one timer of a session."""

from collections.abc import Callable
from math import inf

from twisted.internet.interfaces import IDelayedCall, IReactorTime


class Timer:
    """It holds one deadline, and calls `onTick` whenever it fires, for whatever else is due."""

    __slots__ = ("_call", "_clock", "_firesAt", "_onTick", "_overdue", "deadline")

    def __init__(self, clock: IReactorTime, onTick: Callable[[float], None]) -> None:
        self._clock = clock
        self._onTick = onTick
        self._call: IDelayedCall | None = None
        self._overdue: Callable[[], None] | None = None
        self._firesAt = self.deadline = inf

    def setDeadline(self, when: float, overdue: Callable[[], None] | None) -> None:
        """In place of the last one."""
        self.deadline, self._overdue = when, overdue
        self.fireBy(when)

    def fireBy(self, when: float) -> None:
        if when < self._firesAt:
            if self._call:
                self._call.cancel()
            self._firesAt = when
            self._call = self._clock.callLater(max(when - self._clock.seconds(), 0), self._fire)

    def stop(self) -> None:
        self._firesAt = -inf
        if self._call:
            self._call.cancel()
            self._call = None

    def _fire(self) -> None:
        now = max(self._clock.seconds(), self._firesAt)
        self._call, self._firesAt = None, inf
        if self.deadline <= now and (overdue := self._overdue):
            self.setDeadline(inf, None)
            overdue()
        self._onTick(now)
        self.fireBy(self.deadline)
