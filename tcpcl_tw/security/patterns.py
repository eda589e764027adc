"""All that we use of service-identity beyond its documented interface.

That interface cannot read an otherName or compare Node IDs, and it checks no host name or address
of a certificate that also has, say, a URI with two colons. Its matching engine can do all this,
given the names that we have read ourselves.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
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

from ..nodeid import sameNode
from .claims import Claims


@dataclass(frozen=True)
class _NodeIDPattern:
    pattern: str


@dataclass(frozen=True)
class _NodeID:
    nodeID: str
    pattern_class = _NodeIDPattern
    error_on_mismatch = Mismatch

    def verify(self, pattern: object) -> bool:
        return isinstance(pattern, _NodeIDPattern) and sameNode(pattern.pattern, self.nodeID)


def matchNode(named: Sequence[str], nodeID: str) -> bool:
    return _matches([_NodeIDPattern(name) for name in named], _NodeID(nodeID))


def matchHost(claims: Claims, host: str) -> bool:
    with suppress(ValueError):
        address = IPAddress_ID(host.partition("%")[0])
        return _matches([IPAddressPattern(one) for one in claims.addresses], address)
    with suppress(ValueError):
        return _matches(ofHostNames(claims), DNS_ID(host.removesuffix(".")))
    return False


def ofHostNames(claims: Claims) -> list[DNSPattern]:
    """A name that could match no host, such as an address written as one, is left out."""
    patterns = []
    for name in claims.hosts:
        with suppress(CertificateError):
            patterns.append(DNSPattern.from_bytes(name.encode()))
    return patterns


def _matches(patterns: Sequence[Any], reference: Any) -> bool:
    try:
        verify_service_identity(patterns, [reference], [])
    except (CertificateError, VerificationError):
        return False
    return True
