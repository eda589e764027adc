"""Keeps sessions to one peer up."""

import random
from collections.abc import Callable, Sequence

from twisted.internet.defer import CancelledError, Deferred, fail, gatherResults, succeed
from twisted.internet.task import deferLater
from zope.interface import implementer

from ..common.waiting import Waiters
from ..errors import SessionAborted, SessionEnded
from ..interfaces import ICLAPeer, ICLASession
from ..settings.forms import LONGEST_WAIT
from ..values import SessionState
from .dialler import Dialler

_JITTER = 0.25


@implementer(ICLAPeer)
class Peer:
    """Each parallel session has a line of its own, which dials, waits for the end and backs off."""

    def __init__(self, dialler: Dialler, onRemoved: Callable[["Peer"], None]) -> None:
        self._dialler = dialler
        self._onRemoved: Callable[[Peer], None] | None = onRemoved
        self._context = context = dialler.context
        self._reactor, self._clock = context.reactor, context.clock
        self._settings = context.settings
        self._lines: list[Deferred[None]] = []
        self._planned: list[float] = []
        self._notBefore = 0.0
        """The end of the peer's reconnect delay, which binds every line."""
        self._connected: Waiters[None] = Waiters()
        self._demand: Waiters[None] = Waiters()
        self._stopped: SessionAborted | None = None
        self.lastError: SessionEnded | None = None

    @property
    def sessions(self) -> Sequence[ICLASession]:
        return [s for s in self._dialler.sessions if s.state is SessionState.ESTABLISHED]

    @property
    def nextAttempt(self) -> float | None:
        if not (self._planned and self._wanted):
            return None
        ahead = float(self._reactor.seconds()) - self._clock.seconds()
        return max(min(self._planned), self._notBefore) + ahead

    def start(self) -> None:
        if not self._lines:
            count = self._settings.sessions
            self._lines = [Deferred.fromCoroutine(self._keepDialling()) for _ in range(count)]

    def whenConnected(self) -> Deferred[ICLASession]:
        if sessions := self.sessions:
            return succeed(sessions[0])
        if self._stopped:
            return fail(self._stopped)
        # Look again when woken: an earlier waiter may have ended the session.
        waiter = self._connected.wait().addCallback(lambda _: self.whenConnected())
        self._demand.fire(None)
        return waiter

    def remove(self) -> Deferred[None]:
        if onRemoved := self._onRemoved:
            self._onRemoved = None
            onRemoved(self)
        self._stopDialling("the peer was removed")
        ending = [session.terminate() for session in list(self._dialler.sessions)]
        return gatherResults(ending).addCallback(lambda _: None)

    @property
    def _wanted(self) -> bool:
        return not self._settings.onDemand or bool(self._connected.waiting)

    def _stopDialling(self, why: str) -> None:
        if not self._stopped:
            self._stopped = SessionAborted(why)
            for line in self._lines:
                line.addErrback(lambda failure: failure.trap(CancelledError)).cancel()
            self._connected.fail(self._stopped)

    async def _keepDialling(self) -> None:
        settings = self._settings
        backOff, due = settings.redialMin, 0.0
        while not self._stopped:
            if max(due, self._notBefore) > self._clock.seconds():
                await self._sleep(max(due, self._notBefore))
            elif not self._wanted:
                await self._demand.wait()
            else:
                if await self._runSession():
                    backOff = settings.redialMin
                due = self._clock.seconds() + self._jittered(backOff)
                backOff = min(2 * backOff, settings.redialMax)

    async def _runSession(self) -> bool:
        """Whether it proved useful: a bundle moved, or it lasted."""
        try:
            session = await self._dialler.dial()
        except SessionEnded as ending:
            self._noteEnding(ending, None)
            return False
        began = self._clock.seconds()
        if not session.ending:
            self._connected.fire(None)
        self._noteEnding(await session.whenEnded(), session.peerDelay)
        lasted = self._clock.seconds() - began >= self._settings.redialMax
        return lasted or session.progressed

    def _noteEnding(self, ending: SessionEnded, peerDelay: int | None) -> None:
        self.lastError = ending
        # A delay of 0 formally means "never", but HDTN and IBR-DTN send it in any SHUTDOWN.
        asked = ending.reconnectDelay if ending.byPeer else peerDelay or None
        if asked == 0 and self._settings.obeyNever:
            context, why = self._context, "the peer asked never to be dialled again"
            context.log.warn(None, f"{context.label}: {why}")
            self._stopDialling(why)
        elif asked is not None:
            until = self._clock.seconds() + (asked or self._settings.redialMax)
            self._notBefore = max(self._notBefore, until)

    def _jittered(self, seconds: float) -> float:
        settings = self._settings
        least = max(seconds * (1 - _JITTER), settings.redialMin)
        return random.uniform(least, min(seconds * (1 + _JITTER), settings.redialMax))

    async def _sleep(self, until: float) -> None:
        """Until then, or for as long as a reactor can."""
        self._planned.append(until)
        try:
            await deferLater(self._clock, min(max(until - self._clock.seconds(), 0), LONGEST_WAIT))
        finally:
            self._planned.remove(until)
