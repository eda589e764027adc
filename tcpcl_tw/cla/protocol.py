"""The Protocol that joins a session to a transport, with TLS between them once it has started."""

from dataclasses import replace
from typing import cast

from twisted.internet.address import IPv4Address
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IAddress, IHalfCloseableProtocol
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from zope.interface import implementer

from ..common.text import hostOf
from ..errors import ConnectionBroken, SessionEnded
from ..interfaces import ICLASession
from ..security import identity
from ..security.connection import TLSConnection
from ..security.tunnel import Tunnel
from ..session.session import Session
from ..values import PeerInfo
from ..wire.dialect import Dialect
from .profile import Profile
from .proxied import ProxyHeader
from .stream import Stream


@implementer(IHalfCloseableProtocol)
class TCPCLProtocol(Protocol):
    """One connection. The factories make these; `session` and `whenEstablished` are public."""

    def __init__(self, profile: Profile, session: Session, hostName: str | None = None) -> None:
        self._profile = profile
        self._session = session
        self._settings = profile.terms.settings
        self._hostName = (self._settings.serverName or hostName) if session.active else None
        self._tunnel: Tunnel | None = None
        self._decrypting = self._linked = False
        self._proxyHeader: ProxyHeader | None = None

    @property
    def session(self) -> ICLASession:
        return self._session

    def whenEstablished(self) -> Deferred[ICLASession]:
        """Fire with the session once it is established, or fail with why it never will be."""
        return cast(Deferred[ICLASession], self._session.whenEstablished())

    # What Twisted calls

    def connectionMade(self) -> None:
        assert self.transport is not None
        self._stream = Stream(self.transport, self._session.drained)
        if self._session.active:
            if self._session.ending:
                self._stream.close()
            else:
                self._link(self.transport.getPeer(), None)
        elif crowded := self._profile.census.beginHandshake(self):
            self._admit(self.transport.getPeer(), crowded)
            # There is no room even to wait for its header.
            self._session.linkFailed(crowded)
        elif self._settings.proxyProtocol:
            self._proxyHeader = ProxyHeader(
                self._profile.terms, self.transport.getPeer(), self._proxied, self._stream.close
            )
        else:
            self._admit(self.transport.getPeer())

    def dataReceived(self, data: bytes) -> None:
        if self._decrypting:
            self._decrypt(data)
        elif self._linked:
            self._session.dataReceived(data)
        elif self._proxyHeader:
            self._proxyHeader.feed(data)

    def readConnectionLost(self) -> None:
        self._stream.inputEnded()
        if self._linked:
            self._session.inputEnded()
        else:
            self._stream.close()

    def writeConnectionLost(self) -> None:
        """We closed our half ourselves."""

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._stream.lost()
        if self._proxyHeader:
            self._proxyHeader.stop()
        self._profile.census.endHandshake(self)
        if self._linked:
            self._session.linkClosed(ConnectionBroken("the connection broke"))
        # These hold megabytes of buffers, and a cycle keeps us until the next collection.
        self._tunnel = None

    # What the session calls: see `Link`

    def localAddress(self) -> tuple[str, int] | None:
        assert self.transport is not None
        address = self.transport.getHost()
        return (address.host, address.port) if isinstance(address, IPv4Address) else None

    def write(self, data: bytes, atOnce: bool) -> None:
        if tunnel := self._tunnel:
            data = tunnel.encrypt(data)
            if tunnel.failure:
                # Nothing went out, so nothing may be taken for sent.
                self._stream.close()
                return
        self._stream.write(data, atOnce)

    def setReading(self, reading: bool) -> None:
        self._stream.setReading(reading)

    def startTLS(self, dialect: Dialect) -> None:
        credentials = self._profile.credentials
        assert credentials is not None
        self._tunnel = Tunnel(
            TLSConnection(
                credentials, self._settings, dialect, self._session.active, self._hostName
            )
        )
        self._decrypt(b"")

    def startDecrypting(self, unread: bytes) -> None:
        self._decrypting = True
        if unread:
            self._decrypt(unread)

    def authenticateHost(self, peer: PeerInfo, dialect: Dialect) -> PeerInfo:
        return identity.authenticateHost(peer, self._hostName, self._settings, dialect)

    def authenticateNode(self, peer: PeerInfo, dialect: Dialect) -> PeerInfo:
        return identity.authenticateNode(peer, self._settings, dialect)

    def closeOutput(self) -> None:
        if self._tunnel and (closure := self._tunnel.close()):
            self._stream.write(closure)
        self._stream.closeOutput()

    def close(self) -> None:
        self._stream.close()

    # The rest

    def _admit(self, address: IAddress, turnAway: SessionEnded | None = None) -> None:
        census, host = self._profile.census, hostOf(address)
        turnAway = turnAway or census.objection(host, self._settings)
        if turnAway:
            census.dismiss(self)
        census.track(self._session, host, admitted=turnAway is None)
        self._session.whenEstablished().addBoth(lambda _: census.endHandshake(self))
        self._link(address, turnAway)

    def _link(self, address: IAddress, turnAway: SessionEnded | None) -> None:
        self._linked = True
        self._session.linkMade(self, address, turnAway)

    def _decrypt(self, data: bytes) -> None:
        tunnel, session = self._tunnel, self._session
        if tunnel is None or tunnel.failure or tunnel.ended:
            return
        shaking = not tunnel.secure
        cleartext = tunnel.decrypt(data)
        if shaking or tunnel.failure:
            if answer := tunnel.encrypt(b""):
                self._stream.write(answer)
            if shaking:
                session.peer = replace(
                    session.peer, certificate=tunnel.certificate, tlsVersion=tunnel.version
                )
                if tunnel.secure:
                    session.secured()
        if cleartext:
            session.dataReceived(cleartext)
        elif data:
            # Part of a record is a sign of life too: on a slow link a whole one takes long.
            session.dataReceived(b"")
        if tunnel.failure:
            session.linkFailed(tunnel.failure)
        elif tunnel.ended:
            session.inputEnded()

    def _proxied(self, address: IAddress, rest: bytes) -> None:
        self._proxyHeader = None
        self._admit(address)
        if rest:
            self.dataReceived(rest)
