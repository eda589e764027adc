"""All the deadlines of a session, on one timer."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING

from twisted.internet.interfaces import IDelayedCall

from ..errors import SessionTerminated, TimedOut
from ..values import TerminationReason
from ..wire.dialect import Dialect, Opening

if TYPE_CHECKING:
    from .session import Session


class Timers:
    """Traffic only notes the time; the timer works out what is due when it fires."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._clock = session.terms.clock
        self._call: IDelayedCall | None = None
        self._armedFor = self._deadline = self._wake = inf
        self._overdue: Callable[[], None] | None = None
        self._keepalive = b""
        self._interval = 0
        self._watching = False
        self.heard = self.spoke = self.progressed = self.busy = self._clock.seconds()

    def setDeadline(self, seconds: float, overdue: Callable[[], None]) -> None:
        """Set the deadline of this phase, in place of the last one's."""
        self._deadline, self._overdue = self._clock.seconds() + seconds, overdue
        self._arm(self._deadline)

    def wakeAt(self, when: float) -> None:
        """Give the sender another turn by then."""
        self._wake = min(self._wake, when)
        self._arm(when)

    def noteProgress(self) -> None:
        self.progressed = self._clock.seconds()

    def startWatching(self, dialect: Dialect) -> None:
        agreed = self._session.parameters
        self._watching, self._keepalive = True, dialect.keepalive
        self._interval = agreed.keepalive
        if dialect.opening is Opening.NONE and dialect.keepalive and agreed.canSend:
            # Nothing is agreed, but the sender may still show life.
            self._interval = self._session.terms.settings.keepalive
        self._deadline, self._overdue = inf, None
        self.heard = self.spoke = self.progressed = self.busy = self._clock.seconds()
        self._armNext()

    def stopWatching(self) -> None:
        self._watching = False

    def stop(self) -> None:
        self._watching, self._overdue = False, None
        self._armedFor = -inf
        if self._call:
            self._call.cancel()
            self._call = None

    def _duties(self) -> list[tuple[float, Callable[[], None]]]:
        duties = [(self._deadline, self._overdue)] if self._overdue else []
        if not self._watching:
            return duties
        settings, agreed = self._session.terms.settings, self._session.parameters
        if self._interval:
            # Half the interval, since some peers give up after one quiet interval.
            duties.append((self.spoke + self._interval / 2, self._sendKeepalive))
        if agreed.keepalive:
            duties.append((self.heard + 2 * agreed.keepalive, self._silent))
        if settings.stallTimeout:
            duties.append((self.progressed + settings.stallTimeout, self._stalled))
        if settings.idleTimeout and not self._session.ending:
            duties.append((self.busy + settings.idleTimeout, self._unused))
        return duties

    def _armNext(self) -> None:
        self._arm(min([self._wake, *(when for when, _ in self._duties())]))

    def _arm(self, when: float) -> None:
        if when < self._armedFor:
            if self._call:
                self._call.cancel()
            self._armedFor = when
            self._call = self._clock.callLater(max(when - self._clock.seconds(), 0), self._fire)

    def _fire(self) -> None:
        now = max(self._clock.seconds(), self._armedFor)
        self._call, self._armedFor = None, inf
        if self._wake <= now:
            self._wake = inf
        for when, duty in self._duties():
            if when <= now:
                if duty is self._overdue:
                    self._overdue = None
                duty()
                break
        self._session.turns.settle()
        self._armNext()

    def _sendKeepalive(self) -> None:
        self.spoke = self._clock.seconds()
        if not self._session.output.messages:
            self._session.output.messages.append(self._keepalive)

    def _silent(self) -> None:
        self.heard = self._clock.seconds()
        if self._session.turns.reading:
            seconds = 2 * self._session.parameters.keepalive
            self._session.closer.cut(TimedOut(f"the peer was silent for {seconds} s"))

    def _stalled(self) -> None:
        self.noteProgress()
        session = self._session
        # Without acks, what waits in the kernel behind our own pause would be lost by closing.
        if not session.idle and (session.turns.reading or session.parameters.acks):
            ourFault = session.receiver.answers.waiting or not session.turns.reading
            waitingOn = "the agent" if ourFault else "the peer"
            seconds = session.terms.settings.stallTimeout
            session.closer.cut(
                TimedOut(f"waited on {waitingOn} for {seconds:g} s, which is stall-timeout")
            )

    def _unused(self) -> None:
        self.busy = self._clock.seconds()
        if self._session.idle:
            seconds = self._session.terms.settings.idleTimeout
            self._session.closer.begin(
                SessionTerminated(
                    f"no transfer for {seconds:g} s, which is idle-timeout",
                    reason=TerminationReason.IDLE_TIMEOUT,
                )
            )
