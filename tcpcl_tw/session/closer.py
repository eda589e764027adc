"""The one path by which a session ends: a cause, the goodbyes, then the close."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING

from ..errors import (
    ConnectionBroken,
    SessionAborted,
    SessionEnded,
    SessionTerminated,
    TimedOut,
    TLSFailed,
    VersionMismatch,
)
from ..values import SessionState, TerminationReason
from ..wire.dialect import Farewell
from ..wire.fields import UnknownMessage
from ..wire.messages import Goodbye, RejectReason

if TYPE_CHECKING:
    from .session import Session

_BRIEF_LINGER = 1.0


class Closer:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._settings = session.terms.settings
        self._goodbye = Goodbye()
        self._said = self._heard = self._inputEnded = self._awaitingReply = False
        self._linkGone = self._outlivingLink = self._hurried = False
        self._endBy = inf
        self.peerDelay: int | None = None
        """The reconnect delay that the peer asked for, whatever the ending's cause."""
        self.closing = False
        """Nothing more is read or written; all that is left is for the link to close."""

    def begin(self, cause: SessionEnded) -> None:
        """End in good order: running transfers may finish, and no new ones start."""
        session = self._session
        if session.ending:
            return
        if session.state is not SessionState.ESTABLISHED:
            self.cut(cause)
            return
        self._setCause(cause)
        self._endBy = session.terms.clock.seconds() + self._settings.endTimeout
        self._allow(inf, self._overdue)
        session.enter(SessionState.ENDING)
        session.sender.dropUnstarted(cause)
        session.turns.settle()

    def cut(self, cause: SessionEnded) -> None:
        """End now: running transfers fail."""
        session = self._session
        self._hurried |= isinstance(cause, SessionAborted | TimedOut)
        if self._outlivingLink and self._hurried:
            self._finish()
        if self.closing:
            return
        if not session.ending or self._orderly:
            self._setCause(cause)
        if session.state is SessionState.CONNECTING:
            self.linkClosed(cause)
            return
        if isinstance(cause, UnknownMessage):
            rejection = session.speaking.encodeReject(RejectReason.UNKNOWN_TYPE, cause.octet)
            session.output.messages.append(rejection)
            self._said = self._said or bool(rejection)
        if not isinstance(cause, TLSFailed | ConnectionBroken) and session.canSayGoodbye():
            self._sayGoodbye()
        self._close()

    def heard(self, goodbye: Goodbye) -> None:
        session = self._session
        if self._heard:
            return
        self._heard, self._awaitingReply = True, False
        self.peerDelay = goodbye.delay
        if not session.ending:
            self.begin(_causeFor(goodbye, "the peer ended the session"))
        assert session.ending is not None
        if session.ending.reconnectDelay is None:
            session.ending.reconnectDelay = goodbye.delay
        if not self._said:
            self._goodbye = Goodbye(goodbye.reason, reply=True, code=goodbye.code)
        farewell = session.speaking.farewell
        if farewell is not Farewell.TRANSFERS and not self.closing:
            session.receiver.abandon(str(session.ending))
            if farewell is Farewell.ACKS and session.parameters.acks:
                self._allow(self._settings.closeTimeout, self._stopAwaitingAcks)
            else:
                session.sender.dropAll(session.ending)

    def turnedAway(self, goodbye: Goodbye) -> None:
        """A goodbye came before the session was established."""
        self._setCause(_causeFor(goodbye, "the peer turned us away"))
        self._goodbye = Goodbye(goodbye.reason, reply=True, code=goodbye.code)
        self._sayGoodbye()
        self._close()

    def inputEnded(self, cleanly: bool) -> None:
        """The peer sends no more, though it may still read the acks that we owe."""
        session = self._session
        if self._inputEnded or self.closing:
            return
        self._inputEnded = True
        if session.handshake:
            self._setCause(session.handshake.explainClose())
            self._close()
            return
        if cleanly and session.speaking.farewell is Farewell.CLOSE:
            self.begin(SessionTerminated("the peer ended the session", byPeer=True))
        elif not session.ending:
            self._said = True
            self.begin(ConnectionBroken("the peer closed the connection without a goodbye"))
        assert session.ending is not None
        session.dropTransfers(session.ending)

    def advance(self) -> None:
        """Take the next step of an orderly ending, if its time has come."""
        session = self._session
        sent, received = session.sender.idle, session.receiver.idle
        farewell = session.speaking.farewell
        if farewell is Farewell.TRANSFERS or (sent and (received or not session.parameters.acks)):
            self._sayGoodbye()
        if not (sent and received):
            if self._awaitingReply:
                self._awaitingReply = False
                self._allow(inf, self._overdue)
        elif self._heard or self._inputEnded or session.receiver.deaf:
            self._close()
        elif not self._awaitingReply:
            self._awaitingReply = True
            self._allow(self._settings.closeTimeout, self._close)

    def linkClosed(self, cause: SessionEnded) -> None:
        session = self._session
        if self._linkGone:
            return
        self.closing = self._linkGone = True
        if not session.ending:
            self._setCause(cause)
        assert session.ending is not None
        session.timers.stopWatching()
        session.dropTransfers(session.ending)
        if self._hurried or not self._holdsTheOnlyCopies:
            self._finish()
            return
        self._outlivingLink = True
        self._allow(self._settings.endTimeout, self._finish)
        if session.state is SessionState.ESTABLISHED:
            session.enter(SessionState.ENDING)

    def receptionEnded(self) -> None:
        if self._outlivingLink and not self._holdsTheOnlyCopies:
            self._finish()

    @property
    def _holdsTheOnlyCopies(self) -> bool:
        """Bundles wait on the agent that their sender, for want of acks, has let go of."""
        session = self._session
        return session.wasEstablished and not session.parameters.acks and not session.receiver.idle

    @property
    def _orderly(self) -> bool:
        session = self._session
        return session.state is SessionState.ENDING and isinstance(
            session.ending, SessionTerminated
        )

    def _setCause(self, cause: SessionEnded) -> None:
        earlier, self._session.ending = self._session.ending, cause
        if earlier is None:
            self._goodbye = Goodbye(cause.reason, None if cause.byPeer else cause.reconnectDelay)
        elif cause.reconnectDelay is None:
            cause.reconnectDelay = earlier.reconnectDelay

    def _sayGoodbye(self) -> None:
        session = self._session
        if self._said:
            return
        self._said, goodbye = True, self._goodbye
        if session.handshake and not goodbye.reply and goodbye.reason is TerminationReason.UNKNOWN:
            # Turning a peer away takes a reason (RFC 7242, 6.1).
            goodbye.reason = TerminationReason.CONTACT_FAILURE
        if session.speaking.farewell is Farewell.CLOSE:
            session.output.link.closeOutput()
        else:
            session.output.messages.append(session.speaking.encodeGoodbye(goodbye))

    def _allow(self, seconds: float, overdue: Callable[[], None]) -> None:
        """Set a deadline within the one for the whole ending."""
        left = self._endBy - self._session.terms.clock.seconds()
        self._session.timers.setDeadline(min(seconds, left), overdue)

    def _stopAwaitingAcks(self) -> None:
        assert self._session.ending is not None
        self._allow(inf, self._overdue)
        self._session.sender.dropAll(self._session.ending)

    def _overdue(self) -> None:
        seconds = self._settings.endTimeout
        self.cut(
            TimedOut(
                f"{self._session.ending}, and transfers did not finish in {seconds:g} s "
                "(end-timeout)"
            )
        )

    def _closeUnread(self) -> None:
        self._setCause(
            TimedOut(
                f"the peer did not close in {self._settings.endTimeout:g} s (end-timeout), so it "
                "may not have read all that we sent"
            )
        )
        self._session.output.link.close()

    def _finish(self) -> None:
        self._outlivingLink = False
        self._session.timers.stop()
        self._session.finish(SessionState.TERMINATED if self._orderly else SessionState.FAILED)

    def _close(self) -> None:
        session, output = self._session, self._session.output
        assert session.ending is not None
        self.closing = True
        if session.handshake or not session.sender.midSegment:
            output.flush()
        linger = self._settings.closeTimeout
        if session.handshake or isinstance(session.ending, TimedOut):
            linger = min(linger, _BRIEF_LINGER)
        session.timers.stopWatching()
        if self._orderly and not session.parameters.acks and session.sender.ledger.delivered:
            # Those may still be in our kernel, where a word from the peer after our close would
            # destroy them. Only the peer's own close shows that it has read them all.
            self._allow(inf, self._closeUnread)
        else:
            session.timers.setDeadline(linger, output.link.close)
        if session.state is SessionState.ESTABLISHED:
            session.enter(SessionState.ENDING)
        session.dropTransfers(session.ending)
        # Unread input would turn our FIN into a reset, which may destroy our last acks.
        output.link.setReading(True)
        output.link.closeOutput()


def _causeFor(goodbye: Goodbye, what: str) -> SessionEnded:
    if goodbye.reason is not TerminationReason.UNKNOWN:
        what += f": {goodbye.reason.value}"
    if goodbye.delay is not None:
        what += f" (reconnect delay {goodbye.delay} s)"
    mismatch = goodbye.reason is TerminationReason.VERSION_MISMATCH
    kind = VersionMismatch if mismatch else SessionTerminated
    return kind(what, reason=goodbye.reason, byPeer=True, reconnectDelay=goodbye.delay)
