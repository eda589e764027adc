"""OpenSSL's side of one connection: how it is set up, and why it failed."""

from cryptography.x509 import Certificate
from OpenSSL import SSL

from ..errors import AuthenticationFailed, ConfigurationError, SessionEnded, TLSFailed
from ..settings.table import Settings
from ..wire.dialect import Dialect
from .alerts import CheckingConnection
from .chain import ChainCheck
from .credentials import Credentials
from .identity import isAddress

_HINTS = {
    "peer did not return a certificate": " (see client-cert)",
    "unsupported protocol": " (see tls-minimum)",
    "protocol version": " (see tls-minimum)",
    "wrong version number": " (is the peer speaking TLS here?)",
    "certificate required": " (the peer wants a certificate from us)",
    "unknown ca": " (the peer does not trust our certificate's CA)",
    "alert certificate": " (the peer rejected our certificate)",
    "bad certificate": " (the peer rejected our certificate)",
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


class TLSConnection:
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
            credentials,
            enforced=settings.authenticate != "none",
            tlsPurposeWillDo=(settings.keyPurpose or ("tls" if early else "bundle")) == "tls",
            peerIsServer=active,
        )
        minimum = settings.tlsMinimum or ("1.2" if early else "1.3")
        mode = SSL.VERIFY_PEER
        if settings.clientCert == "required":
            mode |= SSL.VERIFY_FAIL_IF_NO_PEER_CERT
        self.connection = CheckingConnection(credentials.context(minimum), mode, self._check.verify)
        if not active:
            self.connection.set_accept_state()
        else:
            self.connection.set_connect_state()
            if serverName and not isAddress(serverName):
                self.connection.set_tlsext_host_name(serverName.removesuffix(".").encode("idna"))

    @property
    def certificate(self) -> Certificate | None:
        """The peer's, even if it was rejected."""
        return self._check.certificate

    def recheck(self) -> AuthenticationFailed | None:
        """After a reload: why the session must end, if the peer is revoked or its CA is gone."""
        problem = self._check.recheck()
        return AuthenticationFailed(problem) if problem else None

    def explain(self, error: SSL.Error) -> SessionEnded:
        if self._check.problem:
            return AuthenticationFailed(self._check.problem)
        details = error.args[0] if error.args and isinstance(error.args[0], list) else []
        words = "; ".join(str(detail[-1]) for detail in details) or "the connection ended"
        hint = next((hint for sign, hint in _HINTS.items() if sign in words), "")
        return TLSFailed(f"TLS failed: {words}{hint}")
