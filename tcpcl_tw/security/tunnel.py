"""TLS for one connection, on octets in memory.

Twisted's own TLS transport works a record at a time through several layers of Python. This one
takes a whole write or read at once, and leaves closing to its owner, who has the deadlines.
"""

from contextlib import suppress

from cryptography.x509 import Certificate
from OpenSSL import SSL, crypto
from twisted.internet.abstract import isIPAddress, isIPv6Address

from .._settings import Settings
from ..errors import AuthenticationFailed, ConfigurationError, SessionEnded, TLSFailed
from ..wire.dialect import Dialect
from .chain import ChainCheck
from .credentials import Credentials

_RECORD = 2**14
_RECORD_OVERHEAD = 64
_HINTS = {
    "peer did not return a certificate": " (see client-cert)",
    "unsupported protocol": " (see tls-minimum)",
    "protocol version": " (see tls-minimum)",
    "wrong version number": " (is the peer speaking TLS here?)",
    "certificate required": " (the peer wants a certificate from us)",
    "unknown ca": " (the peer does not trust our certificate's CA)",
    "alert certificate": " (the peer rejected our certificate)",
    "alert": " (the peer may have rejected our certificate)",
}


def checkSettings(settings: Settings, listening: bool) -> None:
    """Raise `ConfigurationError` for TLS that is switched on but could never succeed."""
    tls = f"tls={settings.tlsMode}"
    if listening and not settings.cert:
        raise ConfigurationError(f"a listener with {tls} needs a cert")
    anonymous = listening and settings.clientCert == "optional"
    if not settings.ca and settings.authenticate != "none" and not anonymous:
        raise ConfigurationError(f"{tls} needs a ca to check the peer's certificate against")


class Tunnel:
    def __init__(
        self,
        credentials: Credentials,
        settings: Settings,
        dialect: Dialect,
        active: bool,
        serverName: str | None,
    ) -> None:
        early = dialect.predatesRFC9174TLS
        self._check = ChainCheck(
            credentials.trust,
            enforced=settings.authenticate != "none",
            tlsPurposeWillDo=(settings.keyPurpose or ("tls" if early else "bundle")) == "tls",
            peerIsServer=active,
        )
        minimum = settings.tlsMinimum or ("1.2" if early else "1.3")
        self._tls = SSL.Connection(credentials.context(minimum), None)
        mode = SSL.VERIFY_PEER
        if settings.clientCert == "required":
            mode |= SSL.VERIFY_FAIL_IF_NO_PEER_CERT
        check = self._check

        def verify(_: SSL.Connection, seen: crypto.X509, code: int, depth: int, ok: int) -> bool:
            return check.verify(seen, code, depth, bool(ok))

        self._tls.set_verify(mode, verify)
        if not active:
            self._tls.set_accept_state()
        else:
            self._tls.set_connect_state()
            if serverName and not isIPAddress(serverName) and not isIPv6Address(serverName):
                self._tls.set_tlsext_host_name(serverName.removesuffix(".").encode("idna"))
        self.secure = False
        self.ended = False
        """The peer has said that it sends no more."""
        self.failure: SessionEnded | None = None

    @property
    def certificate(self) -> Certificate | None:
        return self._check.certificate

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
        if self._check.problem:
            self.failure = AuthenticationFailed(self._check.problem)
            return
        details = error.args[0] if error.args and isinstance(error.args[0], list) else []
        words = "; ".join(str(detail[-1]) for detail in details) or "the connection ended"
        hint = next((hint for sign, hint in _HINTS.items() if sign in words), "")
        self.failure = TLSFailed(f"TLS failed: {words}{hint}")
