"""Starts TLS on a transport with Twisted's `startTLS`, and keeps closing in our own hands.

Left to itself, Twisted closes the connection when TLS fails or ends, with no deadline, and drops
later writes in silence. So the connection that it is given reports those events to us instead.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NoReturn, Protocol

from cryptography.x509 import Certificate
from OpenSSL import SSL
from twisted.internet import protocol
from twisted.internet.interfaces import (
    IOpenSSLClientConnectionCreator,
    IOpenSSLServerConnectionCreator,
    IReactorTime,
)
from twisted.protocols.tls import TLSMemoryBIOFactory, TLSMemoryBIOProtocol
from zope.interface import implementer

from ..errors import SessionEnded
from ..security.connection import TLSConnection

_RECORD = 2**14
_BATCH = 8 * _RECORD
"""OpenSSL is given this much at a time, since its buffers keep the largest size that they had."""
_LONGEST_FLIGHT = 2 * _BATCH


class Listener(Protocol):
    def dataReceived(self, data: bytes) -> None: ...

    def heardSomething(self) -> None: ...

    crossed: Callable[[int, int], None]
    """Is given the octets sent and received."""

    def tlsHandshakeEnded(self, certificate: Certificate | None, version: str | None) -> None: ...

    def cut(self, cause: SessionEnded) -> None: ...


class _State(Enum):
    AWAITING_RECORDS = auto()
    """What arrives is still the end of the contact header."""
    HANDSHAKE = auto()
    HANDSHAKE_DONE = auto()
    """The session hears of it at the next `recv`, by when Twisted takes writes."""
    SECURE = auto()
    INPUT_ENDED = auto()
    FAILED = auto()


@implementer(IOpenSSLClientConnectionCreator, IOpenSSLServerConnectionCreator)
class TLS:
    """The TLS of one link. To Twisted it is both the connection and its creator."""

    def __init__(
        self, setup: TLSConnection, listener: Listener, onInputEnded: Callable[[], None]
    ) -> None:
        self._setup, self._listener, self._onInputEnded = setup, listener, onInputEnded
        self._connection = setup.connection
        self._state = _State.AWAITING_RECORDS
        self._decrypted: list[bytes] = []
        self._error: SSL.Error | None = None

    # For the link

    def start(self, transport: Any) -> Any:
        """Returns the way to the socket under TLS."""
        transport.startTLS(self)
        return self._protocol.transport

    def wrap(self, transport: Any, clock: IReactorTime) -> None:
        """For a transport without `startTLS`, whose octets must then be given to `decrypt`."""
        cleartext = protocol.Protocol()
        cleartext.dataReceived = self._listener.dataReceived  # type: ignore[method-assign]
        factory = TLSMemoryBIOFactory(self, True, protocol.Factory(), clock)
        TLSMemoryBIOProtocol(factory, cleartext).makeConnection(transport)

    def startDecrypting(self, unread: bytes) -> None:
        if self._state is _State.AWAITING_RECORDS:
            self._state = _State.HANDSHAKE
        if unread:
            self.decrypt(unread)

    def decrypt(self, data: bytes) -> None:
        self._protocol.dataReceived(data)

    @property
    def aboutToFail(self) -> bool:
        """The session is being given the last good records, and OpenSSL takes no more writes."""
        fatal = self._error is not None and not isinstance(self._error, SSL.ZeroReturnError)
        return fatal and self._state is _State.SECURE

    def write(self, data: bytes) -> bool:
        """Whether all of it has reached the transport."""
        for start in range(0, len(data), _BATCH):
            # Twisted takes several calls for each record. So we encrypt all of a batch but its
            # last record in one, and Twisted's write of that record flushes the others too.
            end = min(start + _BATCH, len(data))
            lastRecord = (end - 1) // _RECORD * _RECORD
            if start < lastRecord and self._state is not _State.FAILED:
                self.send(memoryview(data)[start:lastRecord])
            if self._state is not _State.FAILED:
                # The subclass would gather small writes again, on a timer of the global reactor.
                TLSMemoryBIOProtocol.write(self._protocol, data[lastRecord:end])
        return self._state is not _State.FAILED

    def closeNotify(self) -> bytes:
        if self._state not in (_State.SECURE, _State.INPUT_ENDED):
            return b""
        try:
            self._connection.shutdown()
            return self._takeRecords(_LONGEST_FLIGHT)
        except SSL.Error:
            return b""

    def release(self) -> None:
        """The connection holds megabytes of buffers, and a cycle would keep it for long."""
        self._state = _State.FAILED
        del self._connection, self._setup

    def recheck(self) -> None:
        if problem := self._setup.recheck():
            self._listener.cut(problem)

    # For Twisted

    def clientConnectionForTLS(self, tlsProtocol: TLSMemoryBIOProtocol) -> Any:
        self._protocol = tlsProtocol
        return self

    serverConnectionForTLS = clientConnectionForTLS

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_connection"), name)

    def set_connect_state(self) -> None:
        """The session's role decides, not which side opened the socket."""

    set_accept_state = set_connect_state

    def bio_write(self, data: bytes) -> None:
        self._listener.crossed(0, len(data))
        if self._state is _State.AWAITING_RECORDS:
            self._listener.dataReceived(data)
        elif self._state is _State.HANDSHAKE:
            self._listener.heardSomething()
            self._connection.bio_write(data)
        elif self._state is _State.SECURE:
            self._listener.heardSomething()
            for start in range(0, len(data), _BATCH):
                self._connection.bio_write(memoryview(data)[start : start + _BATCH])
                self._decryptWholeRecords()

    def bio_read(self, size: int) -> bytes:
        if self._state is _State.FAILED:
            raise SSL.WantReadError
        return self._takeRecords(max(size, _LONGEST_FLIGHT))

    def do_handshake(self) -> None:
        if self._state is _State.FAILED:
            raise SSL.WantReadError
        try:
            self._connection.do_handshake()
        except SSL.WantReadError:
            raise
        except SSL.Error as error:
            self._listener.tlsHandshakeEnded(self._setup.certificate, None)
            self._fail(error)
        self._state = _State.HANDSHAKE_DONE

    def recv(self, size: int) -> bytes:
        """All the records that have come, so that the session takes them in one step."""
        if self._state is _State.HANDSHAKE_DONE:
            self._state = _State.SECURE
            version = self._connection.get_protocol_version_name()
            self._listener.tlsHandshakeEnded(self._setup.certificate, version)
            self._decryptWholeRecords()
        if self._decrypted:
            records, self._decrypted = self._decrypted, []
            return b"".join(records)
        if self._error and self._state is _State.SECURE:
            if self.aboutToFail:
                self._fail(self._error)
            self._state = _State.INPUT_ENDED
            self._onInputEnded()
        raise SSL.WantReadError

    def send(self, data: bytes | memoryview) -> int:
        try:
            return self._connection.send(data)
        except SSL.Error:
            self._state = _State.FAILED
            return len(data)

    def bio_shutdown(self) -> None:
        """The link hears of the close itself, and needs no close_notify before it."""

    def _takeRecords(self, most: int) -> bytes:
        records = self._connection.bio_read(most)
        self._listener.crossed(len(records), 0)
        return records

    def _decryptWholeRecords(self) -> None:
        if self._state is not _State.SECURE or self._error:
            return
        try:
            while True:
                self._decrypted.append(self._connection.recv(_RECORD))
        except SSL.WantReadError:
            pass
        except SSL.Error as error:
            self._error = error

    def _fail(self, error: SSL.Error) -> NoReturn:
        self._state = _State.FAILED
        try:
            alert = self._takeRecords(_LONGEST_FLIGHT)
        except SSL.WantReadError:
            alert = b""
        transport: Any = self._protocol.transport
        transport.write(alert)
        self._listener.cut(self._setup.explain(error))
        raise SSL.WantReadError
