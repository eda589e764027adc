"""Holds what a peer is said to be against its certificate, through service-identity.

Each check has one of three results. Success gives the proven name and absence gives None, unless
the policy needs that name. A certificate that names only others always fails.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from ipaddress import ip_address
from typing import Any

from service_identity import CertificateError, VerificationError
from service_identity.exceptions import Mismatch
from service_identity.hazmat import (
    DNS_ID,
    DNSPattern,
    IPAddress_ID,
    IPAddressPattern,
    verify_service_identity,
)

from ..common.text import hostOf, printable
from ..errors import AuthenticationFailed
from ..nodeid import sameNode
from ..settings.table import Settings
from ..values import PeerInfo
from ..wire.dialect import Dialect
from .claims import Claims


@dataclass(frozen=True)
class _NodeIDPattern:
    pattern: str


@dataclass(frozen=True)
class _NodeID:
    """service-identity's own URI_ID can neither read an otherName nor compare Node IDs."""

    nodeID: str
    pattern_class = _NodeIDPattern
    error_on_mismatch = Mismatch

    def verify(self, pattern: object) -> bool:
        return isinstance(pattern, _NodeIDPattern) and sameNode(pattern.pattern, self.nodeID)


def authenticateHost(
    peer: PeerInfo, dialled: str | None, settings: Settings, dialect: Dialect
) -> PeerInfo:
    """RFC 9174, 4.4.4.2. `dialled` is the host name that we dialled, if it was a name."""
    if peer.certificate is None or settings.authenticate == "none":
        return peer
    claims = Claims.of(peer.certificate)
    references: dict[str, Any] = {}
    if dialled:
        with suppress(ValueError):
            references[dialled] = _hostID(dialled)
    # Draft 13, 4.4.2: a caller that dialled a name must check that name.
    if (host := hostOf(peer.address)) and not (dialled and dialect.predatesRFC9174TLS):
        references[host] = _hostID(host)

    patterns: list[Any] = [IPAddressPattern(address) for address in claims.addresses]
    for name in claims.hosts:
        with suppress(CertificateError):
            patterns.append(DNSPattern.from_bytes(name.encode()))
    for name, reference in references.items():
        if _matches(patterns, reference):
            return replace(peer, authenticatedHost=name)

    kinds = tuple(reference.pattern_class for reference in references.values())
    contradicted = any(isinstance(pattern, kinds) for pattern in patterns)
    if contradicted or settings.authenticate in ("host", "both"):
        where = " or ".join(references) or "without an address"
        raise AuthenticationFailed(f"the peer is host {where}, but its certificate holds {claims}")
    return peer


def authenticateNode(peer: PeerInfo, settings: Settings, dialect: Dialect) -> PeerInfo:
    """RFC 9174, 4.4.4.3."""
    if peer.certificate is None or settings.authenticate == "none":
        return peer
    claims = Claims.of(peer.certificate)
    named = claims.nodeIDs(settings.nodeIDForm)
    nodeID = peer.claimedNodeID
    if not dialect.hasNodeID:
        # The certificate is all the claim that such a peer can make.
        nodeID = settings.expect or next(iter(named), None)
    if nodeID and _matches([_NodeIDPattern(name) for name in named], _NodeID(nodeID)):
        return replace(peer, authenticatedNodeID=nodeID)
    if (nodeID and named) or settings.authenticate in ("node", "both"):
        claim = f"must prove {printable(nodeID)!r}" if nodeID else "gave no Node ID"
        form = "" if settings.nodeIDForm == "both" else f" (node-id-form={settings.nodeIDForm})"
        raise AuthenticationFailed(f"the peer {claim}, but its certificate holds {claims}{form}")
    return peer


def _hostID(host: str) -> DNS_ID | IPAddress_ID:
    with suppress(ValueError):
        return IPAddress_ID(ip_address(host.partition("%")[0]))
    return DNS_ID(host.removesuffix("."))


def _matches(patterns: Sequence[Any], reference: Any) -> bool:
    try:
        verify_service_identity(patterns, [reference], [])
    except (CertificateError, VerificationError):
        return False
    return True
