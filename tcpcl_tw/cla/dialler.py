"""Dials an address, falling back through the dialects and remembering which one worked."""

import os
from collections.abc import Sequence
from typing import Any

from twisted.internet import error
from twisted.internet.defer import CancelledError, maybeDeferred
from twisted.internet.protocol import Factory
from twisted.python.failure import Failure

from ..common.text import describeError
from ..errors import ConnectFailed, NoAnswer, SessionAborted, SessionEnded, VersionMismatch
from ..session.session import Session
from ..values import SessionState
from ..wire.dialect import Dialect
from .address import destination
from .profile import Profile
from .protocol import TCPCLProtocol

Memory = dict[str, tuple[Dialect, float]]
"""For each address that made us fall back: the dialect to begin with, and until when."""


class Dialler:
    def __init__(self, reactor: Any, address: str, profile: Profile, memory: Memory) -> None:
        self._reactor = reactor
        self._address = address
        self._memory = memory
        self._profile = profile
        self.terms = profile.terms
        self._destination = destination(reactor, address, self.terms.settings.connectTimeout)
        self.sessions: list[Session] = []
        """Those that it made and that have not ended."""

    async def dial(self) -> Session:
        """Raises `SessionEnded`."""
        untried, stops = list(self._profile.dialects), self._profile.census.stops
        remembered, until = self._memory.get(self._address, (None, 0.0))
        if self._reactor.seconds() >= until:
            remembered = None
        untried.sort(key=lambda dialect: dialect is not remembered)
        while True:
            dialect = untried.pop(0)
            try:
                session = await self._attempt(dialect)
            except (VersionMismatch, NoAnswer) as refusal:
                if isinstance(refusal, VersionMismatch) and refusal.version is not None:
                    untried = _promising(untried, refusal.version)
                if not untried or self._profile.census.stops != stops:
                    raise
                continue
            if dialect is not remembered:
                self._remember(dialect)
            session.whenEnded().addCallback(self._noteLateMismatch, dialect)
            return session

    async def _attempt(self, dialect: Dialect) -> Session:
        session = Session(self.terms, [dialect], active=True)
        self._profile.census.track(session)
        self.sessions.append(session)
        session.whenEnded().addCallback(lambda _: self.sessions.remove(session))
        session.enter(SessionState.CONNECTING)
        try:
            if not session.ending:
                self._connect(session)
            return await session.whenEstablished()
        except CancelledError:
            session.linkFailed(SessionAborted("the attempt was cancelled"))
            raise

    def _connect(self, session: Session) -> None:
        factory = Factory.forProtocol(
            lambda: TCPCLProtocol(self._profile, session, self._destination.hostName)
        )
        factory.noisy = False
        timeout = self.terms.settings.connectTimeout
        late = ConnectFailed(f"no connection in {timeout:g} s, which is connect-timeout")
        session.timers.setDeadline(timeout, lambda: session.linkFailed(late))

        def failed(failure: Failure) -> None:
            session.linkFailed(ConnectFailed(f"cannot connect: {_describe(failure)}"))

        connecting = maybeDeferred(self._destination.endpoint.connect, factory).addErrback(failed)
        session.whenEnded().addCallback(lambda _: connecting.cancel())

    def _remember(self, dialect: Dialect) -> None:
        now = self._reactor.seconds()
        for address in [a for a, (_, until) in self._memory.items() if until <= now]:
            del self._memory[address]
        if dialect is self._profile.dialects[0]:
            self._memory.pop(self._address, None)
        else:
            self._memory[self._address] = dialect, now + self.terms.settings.dialectMemory

    def _noteLateMismatch(self, ending: SessionEnded, dialect: Dialect) -> None:
        """A v3 peer's objection comes behind its header, and so may come after we are set up."""
        dialects = self._profile.dialects
        if isinstance(ending, VersionMismatch):
            self._remember(dialects[(dialects.index(dialect) + 1) % len(dialects)])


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
