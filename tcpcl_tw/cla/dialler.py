"""Dials an address, falling back through the dialects and remembering what worked."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from twisted.internet import error
from twisted.internet.defer import CancelledError, maybeDeferred
from twisted.internet.protocol import Factory
from twisted.python.failure import Failure

from ..common.text import describeError
from ..errors import ConnectFailed, NoAnswer, SessionAborted, SessionEnded, VersionMismatch
from ..session.session import Session
from ..session.states import ResumptionState
from ..wire.dialect import Dialect
from .address import Destination
from .profile import Profile
from .protocol import TCPCLProtocol

_CLOSES_BEFORE_BLAMING_THE_OFFER = 3
"""A close before the peer's SESS_INIT may be no more than a cut link."""
_SOON = 5.0


@dataclass(frozen=True)
class Approach:
    dialect: Dialect
    offersResumption: bool = True


Memory = dict[str, tuple[Approach, float]]
"""For each address that made us fall back: how to begin, and until when."""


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
        untried, stops = list(self._profile.dialects), self._profile.admission.stops
        remembered, until = self._memory.get(self._address, (None, 0.0))
        if remembered is None or self._now() >= until or remembered.dialect not in untried:
            remembered = Approach(untried[0])
        untried.remove(remembered.dialect)
        approach, closes = remembered, 0
        while True:
            session = self._newSession(approach)
            try:
                await self._attempt(session)
                break
            except SessionEnded as ending:
                if self._profile.admission.stops != stops:
                    raise
                if isinstance(ending, VersionMismatch | NoAnswer):
                    if isinstance(ending, VersionMismatch) and ending.version is not None:
                        untried = _promising(untried, ending.version)
                    if not untried:
                        raise
                    approach = Approach(untried.pop(0))
                elif session.resumptionAtClose is ResumptionState.DECLINED:
                    approach = Approach(approach.dialect, False)
                elif session.resumptionAtClose is ResumptionState.OFFERED:
                    closes += 1
                    approach = Approach(approach.dialect, closes < _CLOSES_BEFORE_BLAMING_THE_OFFER)
                else:
                    raise
        if approach is not remembered:
            self._remember(approach)
        session.whenEnded().addCallback(self._noteLateObjection, session, approach, self._now())
        return session

    def _newSession(self, approach: Approach) -> Session:
        session = Session(self.context, [approach.dialect], True, approach.offersResumption)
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
        now = self._now()
        for address in [a for a, (_, until) in self._memory.items() if until <= now]:
            del self._memory[address]
        if approach == Approach(self._profile.dialects[0]):
            self._memory.pop(self._address, None)
        else:
            self._memory[self._address] = approach, now + self.context.settings.dialectMemory

    def _noteLateObjection(
        self, ending: SessionEnded, session: Session, approach: Approach, began: float
    ) -> None:
        """A peer that speaks before it reads may object only after we are set up."""
        dialects = self._profile.dialects
        declined = session.resumptionAtClose is ResumptionState.DECLINED
        if isinstance(ending, VersionMismatch):
            following = (dialects.index(approach.dialect) + 1) % len(dialects)
            self._remember(Approach(dialects[following]))
        elif declined and not session.progressed and self._now() - began < _SOON:
            self._remember(Approach(approach.dialect, False))


def _promising(dialects: Sequence[Dialect], version: int) -> list[Dialect]:
    """The version that the peer spoke first, then the older ones that it may also speak."""
    fitting = [dialect for dialect in dialects if (dialect.version or 0) <= version]
    return sorted(fitting, key=lambda dialect: dialect.version != version)


def _describe(failure: Failure) -> str:
    if failure.check(error.ConnectionRefusedError):
        return "connection refused"
    if failure.check(error.DNSLookupError):
        return "the host name is unknown"
    if isinstance(failure.value, error.ConnectError) and isinstance(failure.value.osError, int):
        return os.strerror(failure.value.osError)
    assert failure.value is not None
    return describeError(failure.value)
