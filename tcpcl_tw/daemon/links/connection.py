"""Holds one session to what its link allows, whatever the agent gives it."""

import sys
from math import inf

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from ...agents.routes import Carries
from ...common.ownsession import Governable
from ...common.ratelimit import RateLimit
from ...errors import SessionAborted
from ...interfaces import ICLASession
from ...values import TerminationReason
from .link import Link, Wire

_LEAST_WRITE = 1024
_OVERDRAFT = 16 * 2**10
"""What may still arrive once the budget is spent: enough for the last acks and a goodbye."""
_LOOK_EVERY, _LOOKS = 0.5, 10


class Connection:
    """The session's `Governor`. That of another party's layer can only be ended."""

    def __init__(self, session: ICLASession, clock: IReactorTime) -> None:
        self.session = session
        self.link: Link | None = None
        self.carries = Carries.ALL
        self.established = self.stopped = False
        self._clock = clock
        self._wire = self._unassigned = Wire()
        self._looking: IDelayedCall | None = None
        self._starved = False
        self._ours = session if isinstance(session, Governable) else None
        if self._ours:
            self._ours.govern(self)

    def assign(self, link: Link | None, wire: Wire) -> None:
        """A caller's handshake is charged to whom it turns out to be."""
        self.link, self._wire = link, wire
        early, self._unassigned = self._unassigned, Wire()
        if early.sent or early.received:
            self.count(early.sent, early.received)

    # For the session

    @property
    def rateLimit(self) -> RateLimit | None:
        return self.link.rateLimit if self.link else None

    def room(self) -> int:
        link = self.link
        if not link:
            return sys.maxsize
        left = link.budget.left if self.carries is Carries.ALL else inf
        if self.carries is not Carries.NOTHING:
            # Our timer may be late, or the clock may have been stepped.
            if left > 0 and link.upToDate:
                return sys.maxsize if left == inf else max(int(left) // 2, _LEAST_WRITE)
            link.onChange()
        self._starved = True
        return 0

    def count(self, sent: int, received: int) -> None:
        self._wire.sent += sent
        self._wire.received += received
        if not (link := self.link):
            return
        link.budget.spend(sent + received)
        if link.budget.limit is None or self.carries is Carries.URGENT:
            return
        left = link.budget.left
        if left <= 0 and not self.stopped:
            link.onChange()
        if received and self.established and self.session.parameters.acks and self._ours:
            self._ours.limitInput(int(left))
            if left < -_OVERDRAFT:
                self._sever("its daily budget is spent")

    # For the steering

    def wake(self) -> None:
        if self._starved and self._ours and self.carries is not Carries.NOTHING:
            self._starved = False
            self._ours.wake()

    def stop(self, why: str, atOnce: bool) -> None:
        """No more bundle data goes. Unless `atOnce`, what has gone may still be acknowledged."""
        session, first = self.session, not self.stopped
        self.carries, self.stopped = Carries.NOTHING, True
        busy = self._awaitsAcks or not session.idle or (first and self._ours and self._ours.writing)
        if not session.parameters.acks:
            # A reset would destroy bundles that their sender counts as delivered.
            session.terminate() if session.parameters.canReceive else session.abort()
        elif (atOnce or not self._ours) and busy:
            self._sever(why)
        elif first:
            self._looking = self._clock.callLater(_LOOK_EVERY, self._look, why, _LOOKS)
            session.terminate(
                TerminationReason.UNKNOWN if session.active else TerminationReason.BUSY
            )

    def ended(self) -> None:
        if self._looking and self._looking.active():
            self._looking.cancel()

    @property
    def _awaitsAcks(self) -> bool:
        return bool(self._ours and self._ours.awaitsAcks)

    def _look(self, why: str, looksLeft: int) -> None:
        if looksLeft and (self.session.idle or self._awaitsAcks):
            self._looking = self._clock.callLater(_LOOK_EVERY, self._look, why, looksLeft - 1)
        else:
            self._sever(why)

    def _sever(self, why: str) -> None:
        if self._ours:
            self._ours.sever(SessionAborted(f"we broke off, since {why}"))
        else:
            self.session.abort()
