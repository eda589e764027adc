"""TLS for one connection, on octets in memory.

Twisted's own TLS transport works a record at a time through several layers of Python. This one
takes a whole write or read at once, and leaves closing to its owner, who has the deadlines.
"""

from contextlib import suppress

from cryptography.x509 import Certificate
from OpenSSL import SSL

from ..errors import SessionEnded
from .connection import TLSConnection

_RECORD = 2**14
_RECORD_OVERHEAD = 64


class Tunnel:
    def __init__(self, setup: TLSConnection) -> None:
        self._setup = setup
        self._tls = setup.connection
        self.secure = False
        self.ended = False
        """The peer has said that it sends no more."""
        self.failure: SessionEnded | None = None

    @property
    def certificate(self) -> Certificate | None:
        return self._setup.certificate

    @property
    def version(self) -> str | None:
        return self._tls.get_protocol_version_name() if self.secure else None

    def decrypt(self, data: bytes) -> bytes:
        """Take octets from the peer, and return all the cleartext that they complete."""
        tls, records = self._tls, []
        try:
            if data:
                tls.bio_write(data)
            if not self.secure:
                tls.do_handshake()
                self.secure = True
            while True:
                records.append(tls.recv(_RECORD))
        except SSL.WantReadError:
            pass
        except SSL.ZeroReturnError:
            self.ended = True
        except SSL.Error as error:
            self._fail(error)
        return b"".join(records)

    def encrypt(self, data: bytes) -> bytes:
        """Return all that is to go to the peer, with this at its end."""
        if data and not self.failure:
            try:
                self._tls.sendall(data)
            except SSL.Error as error:
                self._fail(error)
        size = len(data) + (len(data) // _RECORD + 256) * _RECORD_OVERHEAD
        pieces = []
        with suppress(SSL.WantReadError):
            pieces.append(self._tls.bio_read(size))
            while len(pieces[-1]) == size:
                pieces.append(self._tls.bio_read(size))
        return b"".join(pieces)

    def close(self) -> bytes:
        if self.secure and not self.failure:
            with suppress(SSL.Error):
                self._tls.shutdown()
        return self.encrypt(b"")

    def _fail(self, error: SSL.Error) -> None:
        self.failure = self._setup.explain(error)
