"""Holds what a peer is said to be against its certificate, through service-identity.

Each check has one of three results. Success gives the proven name and absence gives None, unless
the policy needs that name. A certificate that names only others always fails.
"""

from dataclasses import replace

from cryptography.x509 import Certificate
from service_identity import CertificateError, VerificationError
from service_identity.cryptography import verify_certificate_hostname, verify_certificate_ip_address
from twisted.internet.abstract import isIPAddress, isIPv6Address

from ..common.text import hostOf, printable
from ..errors import AuthenticationFailed
from ..settings.table import Settings
from ..values import PeerInfo
from ..wire.dialect import Dialect
from . import patterns
from .claims import UNREADABLE, Claims


def authenticateHost(
    peer: PeerInfo, dialled: str | None, settings: Settings, dialect: Dialect
) -> PeerInfo:
    """RFC 9174, 4.4.4.2. `dialled` is the host name that we dialled, if it was a name."""
    if peer.certificate is None or settings.authenticate in ("none", "node-only"):
        return peer
    hosts = [dialled] if dialled else []
    # Draft 13, 4.4.2: a caller that dialled a name must check that name.
    if (address := hostOf(peer.address)) and not (dialled and dialect.predatesRFC9174TLS):
        hosts.append(address)
    for host in hosts:
        if _namesHost(peer.certificate, host):
            return replace(peer, authenticatedHost=host)

    claims = Claims.of(peer.certificate)
    required = settings.authenticate in ("host", "both")
    contradicted = any(
        claims.addresses if isAddress(host) else patterns.ofHostNames(claims) for host in hosts
    )
    if required or contradicted:
        where = " or ".join(dict.fromkeys(hosts)) or "without an address"
        hint = "" if required else " (authenticate=node-only ignores host names and addresses)"
        raise AuthenticationFailed(
            f"the peer is host {where}, but its certificate holds {claims}{hint}"
        )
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
    if nodeID and patterns.matchNode(named, nodeID):
        return replace(peer, authenticatedNodeID=nodeID)
    if (nodeID and named) or settings.authenticate in ("node", "node-only", "both"):
        claim = f"must prove {printable(nodeID)!r}" if nodeID else "gave no Node ID"
        form = "" if settings.nodeIDForm == "both" else f" (node-id-form={settings.nodeIDForm})"
        raise AuthenticationFailed(f"the peer {claim}, but its certificate holds {claims}{form}")
    return peer


def isAddress(host: str) -> bool:
    return isIPAddress(host) or isIPv6Address(host)


def _namesHost(certificate: Certificate, host: str) -> bool:
    try:
        if isAddress(host):
            verify_certificate_ip_address(certificate, host.partition("%")[0])
        else:
            verify_certificate_hostname(certificate, host.removesuffix("."))
    except VerificationError:
        return False
    except (CertificateError, *UNREADABLE):
        # It gives up on the whole certificate over one name that is not of the web's kind.
        return patterns.matchHost(Claims.of(certificate), host)
    return True
