"""Dials an address, falling back through the dialects and remembering what worked."""

import os
from dataclasses import replace

from twisted.internet import error
from twisted.internet.defer import CancelledError, maybeDeferred
from twisted.internet.protocol import Factory
from twisted.python.failure import Failure

from ..common.text import describeError
from ..errors import (
    ConnectFailed,
    ConnectionBroken,
    SessionAborted,
    SessionEnded,
    TimedOut,
    VersionMismatch,
)
from ..session.session import Session
from ..session.states import ResumptionState
from .address import Destination
from .fallback import Approach, Memory, Round
from .profile import Profile
from .protocol import TCPCLProtocol

_SOON = 5.0


class Dialler:
    def __init__(self, address: str, where: Destination, profile: Profile, memory: Memory) -> None:
        self._address = address
        self._destination = where
        self._memory = memory
        self._profile = profile
        self.context = profile.context
        self._now = profile.context.clock.seconds
        self.sessions: list[Session] = []
        """Those that it made and that have not ended."""

    async def dial(self) -> Session:
        """Raises `SessionEnded`."""
        dialects, stops = self._profile.dialects, self._profile.admission.stops
        first = self._memory.recall(self._address, dialects)
        tries = Round(dialects, first)
        while True:
            session = self._newSession(tries)
            try:
                await self._attempt(session)
                break
            except SessionEnded:
                if tries.exhausted or self._profile.admission.stops != stops:
                    raise
        approach = replace(tries.approach, hasResumed=session.resumes)
        if approach != first:
            self._remember(approach)
        session.whenEnded().addCallback(self._noteEnding, session, approach, self._now())
        return session

    def _newSession(self, tries: Round) -> Session:
        how = tries.approach
        context = replace(self.context, answeredLately=self._memory.answeredLately(self._address))
        session = Session(
            context, [how.dialect], True, how.offersResumption, how.probeEnding, tries.advance
        )
        self._profile.admission.track(session)
        self.sessions.append(session)
        session.whenEnded().addCallback(lambda _: self.sessions.remove(session))
        return session

    async def _attempt(self, session: Session) -> None:
        timeout = self.context.settings.connectTimeout
        late = ConnectFailed(f"no connection in {timeout:g} s, which is connect-timeout")
        session.connecting(timeout, late)
        try:
            if not session.ending:
                self._connect(session)
            await session.whenEstablished()
        except CancelledError:
            session.cut(SessionAborted("the attempt was cancelled"))
            raise

    def _connect(self, session: Session) -> None:
        factory = Factory.forProtocol(
            lambda: TCPCLProtocol(self._profile, session, self._destination.hostName)
        )
        factory.noisy = False

        def failed(failure: Failure) -> None:
            session.cut(ConnectFailed(f"cannot connect: {_describe(failure)}"))

        connecting = maybeDeferred(self._destination.endpoint.connect, factory).addErrback(failed)
        session.whenEnded().addCallback(lambda _: connecting.cancel())

    def _remember(self, approach: Approach) -> None:
        self._memory.remember(self._address, approach, self.context.settings.dialectMemory)

    def _noteEnding(
        self, ending: SessionEnded, session: Session, approach: Approach, began: float
    ) -> None:
        """A peer that speaks before it reads may object only after we are set up."""
        dialects = self._profile.dialects
        if not isinstance(ending, VersionMismatch):
            self._memory.noteAnswer(self._address, self.context.settings.dialectMemory)
        declined = session.resumptionAtClose is ResumptionState.DECLINED
        if isinstance(ending, VersionMismatch):
            following = (dialects.index(approach.dialect) + 1) % len(dialects)
            self._remember(Approach(dialects[following]))
        elif declined and not session.progressed and self._now() - began < _SOON:
            self._remember(Approach(approach.dialect, False))
        elif approach.isAGuess and isinstance(ending, ConnectionBroken | TimedOut):
            # A link that breaks may have cut those handshakes too, and is what resumption is for.
            self._remember(Approach(dialects[0]))
        elif session.resumes:
            self._remember(approach)


def _describe(failure: Failure) -> str:
    if failure.check(error.ConnectionRefusedError):
        return "connection refused"
    if failure.check(error.DNSLookupError):
        return "the host name is unknown"
    if isinstance(failure.value, error.ConnectError) and isinstance(failure.value.osError, int):
        return os.strerror(failure.value.osError)
    assert failure.value is not None
    return describeError(failure.value)
