"""Whether a peer with our own settings would accept us, tried by a real handshake in memory."""

from contextlib import suppress
from dataclasses import replace

from OpenSSL import SSL

from ..errors import AuthenticationFailed, SessionEnded
from ..settings.table import Settings
from ..values import PeerInfo
from ..wire.dialect import Dialect
from .claims import Claims
from .connection import TLSConnection
from .credentials import Credentials
from .identity import authenticateNode

_FLIGHTS = 3


def objectionToUs(
    credentials: Credentials, settings: Settings, dialect: Dialect, active: bool
) -> str | None:
    """Why such a peer would turn us away, if it would. `active` is whether we are the caller."""
    if not settings.cert and settings.clientCert == "required":
        return "it would want a certificate, and we have no cert"
    if not settings.cert or not settings.ca or settings.authenticate == "none":
        return None
    try:
        ours = TLSConnection(
            credentials, replace(settings, authenticate="none"), dialect, active, None
        )
        theirs = TLSConnection(credentials, settings, dialect, not active, None)
        _shakeHands(ours, theirs)
        seen = PeerInfo(certificate=theirs.certificate, claimedNodeID=credentials.nodeID)
        _requireHost(seen, settings, active)
        authenticateNode(seen, replace(settings, expect=None), dialect)
    except SessionEnded as objection:
        return f'it would say "{objection}"'
    return None


def _shakeHands(one: TLSConnection, other: TLSConnection) -> None:
    for side, far in _FLIGHTS * [(one, other), (other, one)]:
        try:
            with suppress(SSL.WantReadError):
                side.connection.do_handshake()
        except SSL.Error as error:
            raise side.explain(error) from None
        with suppress(SSL.WantReadError):
            far.connection.bio_write(side.connection.bio_read(2**20))


def _requireHost(seen: PeerInfo, settings: Settings, active: bool) -> None:
    """Which name or address peers know us by cannot be told from here, only that we need one."""
    assert seen.certificate is not None
    claims = Claims.of(seen.certificate)
    named = claims.addresses or (claims.hosts and not active)
    if settings.authenticate in ("host", "both") and not named:
        wanted = "address" if active else "host name or address"
        raise AuthenticationFailed(f"the peer must prove its {wanted}, but holds only {claims}")
