"""Keeps sessions to one peer up."""

import random
from collections.abc import Callable, Sequence

from twisted.internet.defer import CancelledError, Deferred, fail, gatherResults, succeed
from twisted.internet.task import deferLater
from zope.interface import implementer

from .._quantities import LONGEST_WAIT
from .._waiting import Waiters
from ..errors import SessionAborted, SessionEnded
from ..interfaces import ICLAPeer, ICLASession
from ..session.session import Session
from .dialler import Dialler

_JITTER = 0.25


@implementer(ICLAPeer)
class Peer:
    def __init__(self, dialler: Dialler, onRemoved: Callable[["Peer"], None]) -> None:
        self._dialler = dialler
        self._onRemoved = onRemoved
        self._clock = dialler.terms.clock
        self._settings = dialler.terms.settings
        self._lines: list[Deferred[None]] = []
        self._sessions: list[Session] = []
        self._planned: list[float] = []
        self._connected: Waiters[ICLASession] = Waiters()
        self._demand: Waiters[None] = Waiters()
        self._gone: SessionAborted | None = None
        self.lastError: SessionEnded | None = None

    @property
    def sessions(self) -> Sequence[ICLASession]:
        return [session for session in self._sessions if not session.ending]

    @property
    def nextAttempt(self) -> float | None:
        return min(self._planned, default=None)

    def start(self) -> None:
        if not self._lines:
            count = self._settings.sessions
            self._lines = [Deferred.fromCoroutine(self._keepDialling()) for _ in range(count)]

    def whenConnected(self) -> Deferred[ICLASession]:
        if self._gone:
            return fail(self._gone)
        if sessions := self.sessions:
            return succeed(sessions[0])
        waiter = self._connected.wait()
        self._demand.fire(None)
        return waiter

    def remove(self) -> Deferred[None]:
        sessions = list(self._sessions)
        if not self._gone:
            self._gone = SessionAborted("the peer was removed")
            self._onRemoved(self)
            for line in self._lines:
                line.addErrback(lambda failure: failure.trap(CancelledError)).cancel()
            self._connected.fail(self._gone)
        return gatherResults([s.terminate() for s in sessions]).addCallback(lambda _: None)

    async def _keepDialling(self) -> None:
        settings = self._settings
        backOff = settings.redialMin
        while not self._gone:
            if settings.onDemand and not self._connected.waiting:
                await self._demand.wait()
            self.lastError, useful = await self._runSession()
            if useful:
                backOff = settings.redialMin
            asked = self.lastError.reconnectDelay if self.lastError.byPeer else None
            if asked == 0 and settings.obeyNever:
                terms = self._dialler.terms
                terms.log.warn(None, f"{terms.label}: the peer asked never to be dialled again")
                return
            # A delay of 0 formally means "never", but HDTN and IBR-DTN send it in any goodbye.
            pause = settings.redialMax if asked == 0 else max(self._jittered(backOff), asked or 0)
            backOff = min(2 * max(backOff, asked or 0), settings.redialMax)
            await self._sleep(pause)

    async def _runSession(self) -> tuple[SessionEnded, bool]:
        """How it ended, and whether it proved useful: a bundle moved, or it lasted."""
        try:
            session = await self._dialler.dial()
        except SessionEnded as ending:
            return ending, False
        began = self._clock.seconds()
        self._sessions.append(session)
        session.whenEnded().addCallback(lambda _: self._sessions.remove(session))
        if self._gone:
            session.terminate()
        elif not session.ending:
            self._connected.fire(session)
        ended = await session.whenEnded()
        lasted = self._clock.seconds() - began >= self._settings.redialMax
        return ended, lasted or bool(session.sender.ledger.delivered or session.receiver.completed)

    def _jittered(self, seconds: float) -> float:
        settings = self._settings
        least = max(seconds * (1 - _JITTER), settings.redialMin)
        return random.uniform(least, min(seconds * (1 + _JITTER), settings.redialMax))

    async def _sleep(self, seconds: float) -> None:
        until = self._clock.seconds() + seconds
        self._planned.append(until)
        try:
            while seconds > 0 and not self._gone:
                await deferLater(self._clock, min(seconds, LONGEST_WAIT))
                seconds -= LONGEST_WAIT
        finally:
            self._planned.remove(until)
