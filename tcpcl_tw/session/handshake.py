"""From a bare connection to an established session."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..common.text import printable
from ..errors import (
    AuthenticationFailed,
    NegotiationFailed,
    NoAnswer,
    ProtocolViolation,
    SessionEnded,
    TimedOut,
    TLSFailed,
    VersionMismatch,
)
from ..nodeid import sameNode
from ..values import PeerInfo, SessionState
from ..wire.catalogue import DIALECTS
from ..wire.dialect import Dialect, Opening
from ..wire.messages import (
    Goodbye,
    Header,
    HeaderEnd,
    HeaderItem,
    Keepalive,
    Message,
    Offer,
    Reject,
    RejectReason,
    SessionInit,
    Version,
)
from .terms import checkParameters, makeOffer, negotiate, shortcoming

if TYPE_CHECKING:
    from .session import Session

_ITEM_WAIT = 0.3
"""How long to wait for more of a header's items, whose list has no end but the next message."""
_LEAST_OBJECTION_WAIT = 0.3
_TURN_AWAY_WAIT = 2.0

_NO_ANSWER_HINT = "it may speak another version, or take only an ipn:N.0 Node ID"


class Handshake:
    def __init__(
        self, session: Session, dialects: Sequence[Dialect], turnAway: SessionEnded | None
    ) -> None:
        self._session = session
        self._settings = session.terms.settings
        self._link = session.output.link
        self._dialects = dialects
        self._turnAway = turnAway
        self._ours = makeOffer(self._settings, session.active, self._link.localAddress())
        self._theirs: Offer | None = None
        """Their terms, once we have accepted them."""
        self._offersTLS = self._settings.tlsMode in ("required", "optional")
        self._secure = self._securing = self._heardFromPeer = self._headerSent = False
        self._awaitsItems = self._awaitsObjection = self._headerHeard = False
        self._began = session.terms.clock.seconds()
        self.dialect = dialects[0]
        self._handlers: dict[type, Callable[[Any], None]] = {
            Version: self._version,
            Header: self._header,
            HeaderItem: self._headerItem,
            HeaderEnd: self._headerEnd,
            SessionInit: self._sessionInit,
        }

    def start(self) -> None:
        timeout = self._settings.handshakeTimeout
        if self._turnAway:
            timeout = min(timeout, _TURN_AWAY_WAIT)
        self._session.timers.setDeadline(timeout, lambda: self._overdue(timeout))
        if self._settings.tlsMode == "implicit":
            self._securing = True
            self._link.startTLS(self.dialect)
            self._link.startDecrypting(b"")
        else:
            self._open()

    def secured(self) -> None:
        session = self._session
        self._secure, self._securing, self._offersTLS = True, False, False
        session.peer = self._link.authenticateHost(session.peer, self.dialect)
        if not self._headerHeard:
            self._open()
        elif self.dialect.opening is Opening.HEADER_AND_ITEMS:
            self._sendHeader()
        else:
            self._startNegotiating()

    def handle(self, message: Message) -> bool:
        """False if the message is one for the session that this has just established."""
        if handler := self._handlers.get(type(message)):
            handler(message)
        elif self._securing:
            raise ProtocolViolation("the peer spoke in the clear after agreeing on TLS")
        elif isinstance(message, Goodbye):
            self._session.closer.turnedAway(message)
        elif self._theirs:
            self._establish()
            return False
        elif not isinstance(message, Keepalive | Reject):
            rejection = self.dialect.encodeReject(RejectReason.UNEXPECTED, message)
            self._session.output.messages.append(rejection)
            raise ProtocolViolation(f"the peer sent {type(message).__name__} before SESS_INIT")
        return True

    def pause(self) -> None:
        """All that has come is read, and no goodbye was right behind the peer's terms."""
        if self._theirs and not self._awaitsItems and not self._awaitsObjection:
            self._establish()

    def lastWords(self) -> bool:
        """Send our header if it is still owed. False if no goodbye can be said."""
        if self._securing or not (self._heardFromPeer or self._turnAway):
            return False
        if not self._headerSent:
            self._sendHeader(anonymous=self._settings.tlsMode != "off")
        return True

    def explainClose(self) -> SessionEnded:
        if self._securing:
            return TLSFailed("the peer closed the connection during the TLS handshake")
        if self._awaitsObjection:
            return NegotiationFailed(
                "the peer closed the connection after TLS: it may have rejected our certificate"
            )
        if not self._heardFromPeer:
            hint = f": {_NO_ANSWER_HINT}" if self._session.active else ""
            return NoAnswer(f"the peer closed the connection before its contact header{hint}")
        hint = ": it may take only an ipn:N.0 Node ID" if self._session.active else ""
        return NegotiationFailed(f"the peer closed the connection during the handshake{hint}")

    def _overdue(self, timeout: float) -> None:
        cause: SessionEnded
        if self._turnAway:
            cause = self._turnAway
        elif self._heardFromPeer or self._securing:
            cause = TimedOut(f"no session after {timeout:g} s, which is handshake-timeout")
        else:
            hint = f": {_NO_ANSWER_HINT}" if self._session.active else ""
            cause = NoAnswer(f"no contact header in {timeout:g} s (handshake-timeout){hint}")
        self._session.closer.cut(cause)

    def _open(self) -> None:
        opening = self.dialect.opening
        if opening is Opening.NONE:
            self._admit()
            self._accept(self.dialect.decodeHeader(b"", 0, self._session.terms.limits)[0].offer)
            self.pause()
        elif self._session.active or (
            len(self._dialects) == 1 and opening is not Opening.HEADER_THEN_INIT
        ):
            self._sendHeader()

    def _admit(self) -> None:
        if self._turnAway:
            raise self._turnAway

    def _sendHeader(self, anonymous: bool = False) -> None:
        offer = replace(self._ours, canTLS=self._offersTLS)
        if anonymous or (self._offersTLS and self._settings.tlsMode == "required"):
            offer = Offer(canTLS=self._offersTLS)
        elif self._offersTLS:
            offer = replace(offer, items=())
        self._headerSent = True
        self._session.output.messages.append(self.dialect.encodeHeader(offer))
        self._session.output.flush()

    def _version(self, version: Version) -> None:
        self._heardFromPeer = True
        for dialect in self._dialects:
            if dialect.version == version.number:
                self.dialect = dialect
                self._session.dialect = dialect.name
                return
        spoken = next((d for d in DIALECTS.values() if d.version == version.number), None)
        ours = " or ".join(dialect.name for dialect in self._dialects)
        why = f"the peer speaks version {version.number}, and we speak {ours}"
        if spoken and (lack := shortcoming(spoken, self._settings)):
            why += f" ({lack})"
        if self._session.active:
            # RFC 9174, 4.3: just close. An older peer could not read our goodbye.
            self._heardFromPeer = False
        elif spoken and not self._headerSent and version.number < (self.dialect.version or 0):
            self.dialect = spoken
        raise VersionMismatch(why, version=version.number)

    def _header(self, header: Header) -> None:
        session, offer = self._session, header.offer
        first, self._headerHeard = not self._headerHeard, True
        self._admit()
        if first:
            session.peer = replace(session.peer, offersTLS=offer.canTLS)
        if self._offersTLS and offer.canTLS and self.dialect.canStartTLS:
            self._startTLS()
        elif self._settings.tlsMode == "required" and not self._secure:
            raise AuthenticationFailed("the peer does not offer TLS, and tls=required")
        elif self.dialect.opening is Opening.HEADER_THEN_INIT:
            if not self._headerSent:
                self._sendHeader()
            self._startNegotiating()
        else:
            self._acceptHeader(offer)

    def _startTLS(self) -> None:
        if not self._headerSent:
            self._sendHeader()
        self._securing = True
        self._link.startTLS(self.dialect)
        if self.dialect.opening is not Opening.HEADER_AND_ITEMS:
            self._link.startDecrypting(self._session.turns.reader.surrender())

    def _startNegotiating(self) -> None:
        if self._session.active:
            self._session.output.messages.append(self.dialect.encodeInit(self._ours))
        self._session.enter(SessionState.SESSION_NEGOTIATING)

    def _acceptHeader(self, offer: Offer) -> None:
        session = self._session
        self._accept(offer)
        if not self._headerSent:
            self._sendHeader()
        if self.dialect.opening is Opening.HEADER_AND_ITEMS:
            if self._offersTLS:
                session.output.messages.append(self.dialect.encodeInit(self._ours))
            if session.parameters.keepalive:
                # This ends our own list, which spares the peer its wait.
                session.output.messages.append(self.dialect.keepalive)
            self._awaitsItems = True
            session.timers.setDeadline(_ITEM_WAIT, self._stopAwaitingItems)
        session.enter(SessionState.SESSION_NEGOTIATING)

    def _stopAwaitingItems(self) -> None:
        self._awaitsItems = False

    def _headerItem(self, message: HeaderItem) -> None:
        if not self._securing:
            self._session.takeItems([message.item])

    def _headerEnd(self, _: HeaderEnd) -> None:
        self._awaitsItems = False
        if self._securing:
            self._link.startDecrypting(self._session.turns.reader.surrender())

    def _sessionInit(self, message: SessionInit) -> None:
        if self._theirs:
            self._session.reject(message)
            return
        self._accept(message.offer)
        if not self._session.active:
            self._session.output.messages.append(self.dialect.encodeInit(self._ours))

    def _accept(self, theirs: Offer) -> None:
        session = self._session
        session.dialect = self.dialect.name
        session.parameters = negotiate(self.dialect, self._ours, theirs, session.active)
        session.peer = replace(
            session.peer, claimedNodeID=theirs.nodeID, claimedAddress=theirs.address
        )
        if self._secure:
            session.peer = self._link.authenticateNode(session.peer, self.dialect)
        elif theirs.canTLS and theirs.segmentMRU == 0:
            raise NegotiationFailed("the peer's header is blank: it requires TLS")
        self._checkNodeID(session.peer)
        checkParameters(session.parameters, self._settings)
        session.takeItems(theirs.items)
        self._theirs = theirs
        if session.active and self._secure and not session.parameters.acks:
            self._awaitObjection()

    def _awaitObjection(self) -> None:
        """The peer judges our certificate after our part of TLS is done. Without acks, whatever
        we wrote before its verdict came would count as sent."""
        self._awaitsObjection = True
        took = self._session.terms.clock.seconds() - self._began
        self._session.timers.setDeadline(max(2 * took, _LEAST_OBJECTION_WAIT), self._establish)

    def _checkNodeID(self, peer: PeerInfo) -> None:
        nodeID, expect = peer.authenticatedNodeID or peer.claimedNodeID, self._settings.expect
        if expect and not sameNode(nodeID, expect):
            said = f"is {printable(nodeID)!r}" if nodeID else "gave no Node ID"
            raise AuthenticationFailed(f"expected {expect}, but the peer {said}")
        if not expect and self._session.active and sameNode(nodeID, self._settings.nodeID):
            raise NegotiationFailed(f"the peer has our own Node ID, {nodeID}: we dialled ourselves")

    def _establish(self) -> None:
        assert self._theirs is not None
        self._session.establish(self.dialect, self._theirs)
