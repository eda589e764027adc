"""Holds Node IDs against a CA's name constraints (RFC 5280, 4.2.1.10).

OpenSSL holds each kind of name against constraints of that kind alone, and by its literal spelling.
A Node ID has two kinds and many spellings, and a constraint on it must bind them all.
"""

from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import urlsplit

from cryptography import x509

from ..nodeid import normalise
from . import der
from .claims import BUNDLE_EID, Claims, extension


def forbiddenNodeID(ca: x509.Certificate, claims: Claims) -> str | None:
    """One of the claimed Node IDs that the CA may not vouch for."""
    constraints = extension(ca, x509.NameConstraints)
    if constraints is None:
        return None
    permitted = _onNodeIDs(constraints.permitted_subtrees)
    excluded = _onNodeIDs(constraints.excluded_subtrees)
    for nodeID in claims.nodeIDs():
        if permitted and not any(_covers(subtree, nodeID) for subtree in permitted):
            return nodeID
        if any(_covers(subtree, nodeID) or _mayCover(subtree, nodeID) for subtree in excluded):
            return nodeID
    return None


def _onNodeIDs(subtrees: Iterable[x509.GeneralName] | None) -> list[str]:
    found = []
    for subtree in subtrees or ():
        if isinstance(subtree, x509.UniformResourceIdentifier):
            found.append(subtree.value)
        elif isinstance(subtree, x509.OtherName) and subtree.type_id == BUNDLE_EID:
            found.append(der.decodeString(subtree.value))
    return found


def _covers(subtree: str, nodeID: str) -> bool:
    """A subtree is a whole Node ID, a host name, or a domain that begins with a dot."""
    if node := normalise(subtree):
        return node == normalise(nodeID)
    with suppress(ValueError):
        if host := urlsplit(normalise(nodeID) or "").hostname:
            host, name = host.lower(), subtree.lower()
            return host.endswith(name) if name.startswith(".") else host == name
    return False


def _mayCover(subtree: str, nodeID: str) -> bool:
    """An exclusion that we cannot read, such as ipn:5.*, shuts out all that it might mean."""
    sameScheme = subtree[:4].lower() == nodeID[:4].lower()
    return subtree in ("", ".") or (sameScheme and normalise(subtree) is None)
