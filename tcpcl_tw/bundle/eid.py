"""Endpoint IDs, between their text and the form that BPv7 gives them (RFC 9171, 4.2.5.1)."""

import re

from .model import Malformed

NULL = "dtn:none"
_DTN, _IPN = 1, 2
_DTN_TEXT = re.compile(r"(?i:dtn):(//[!-.0-~]+)(/[!-~]*)?")
_IPN_TEXT = re.compile(r"(?i:ipn):(?:([0-9]{1,10})\.)?([0-9]{1,20})\.([0-9]{1,20})")


def encodeEID(text: str) -> list[object]:
    """Raises `ValueError`."""
    if text.lower() == NULL:
        return [_DTN, 0]
    if dtn := _DTN_TEXT.fullmatch(text):
        return [_DTN, dtn[1] + (dtn[2] or "/")]
    if ipn := _IPN_TEXT.fullmatch(text):
        allocator, node, service = (int(part or 0) for part in ipn.groups())
        # RFC 9758 packs the allocator into the node number, which older agents can read too.
        packed = allocator * 2**32 + node
        if max(packed, service) < 2**64 and not (ipn[1] and node >= 2**32):
            return [_IPN, [packed, service]]
    raise ValueError("an endpoint ID looks like ipn:2.1 or dtn://name/service")


def decodeEID(item: object) -> str:
    match item:
        case [1, 0]:
            return NULL
        case [1, str(rest)]:
            return f"dtn:{rest}"
        case [2, [int(packed), int(service)]]:
            allocator, node = divmod(packed, 2**32)
            return f"ipn:{allocator}.{node}.{service}" if allocator else f"ipn:{node}.{service}"
        case [2, [int(allocator), int(node), int(service)]]:
            return f"ipn:{allocator}.{node}.{service}"
        case [int(scheme), rest] if scheme not in (_DTN, _IPN):
            return f"(scheme {scheme}) {rest!r}"
    raise Malformed("an endpoint ID has the wrong form")


def nodeOf(eid: str) -> str | None:
    """The Node ID of the node that has this endpoint, if the text is an endpoint ID of one."""
    try:
        text = decodeEID(encodeEID(eid))
    except ValueError:
        return None
    if text.startswith("ipn:"):
        return f"{text.rpartition('.')[0]}.0"
    return None if text == NULL else f"dtn://{text.split('/')[2]}/"


def endpointAt(nodeID: str, number: int, name: str) -> str:
    """A service of a node that `nodeOf` gave. It has a number under ipn, and a name under dtn."""
    return f"{nodeID[:-1]}{number}" if nodeID.startswith("ipn:") else f"{nodeID}{name}"
