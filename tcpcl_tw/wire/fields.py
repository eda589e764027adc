"""Fields that several dialects share.

Every decoder takes octets and a position, and returns a value and the position after it. When the
octets run out it raises one of `INCOMPLETE`, as indexing and `struct` do by themselves.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..errors import LimitExceeded, NegotiationFailed, ProtocolViolation
from ..values import TerminationReason

T = TypeVar("T")

MAGIC = b"dtn!"
INCOMPLETE = (IndexError, struct.error)
NO_LIMIT = 2**64 - 1


@dataclass(frozen=True, slots=True)
class Limits:
    """Bounds on the only fields that have to be held whole."""

    nodeID: int = 0xFFFF
    extensions: int = 2**20

    def checkExtensions(self, length: int) -> None:
        if length > self.extensions:
            raise LimitExceeded(
                f"{length} octets of extension items is over max-extension-octets "
                f"({self.extensions})"
            )


class UnknownMessage(ProtocolViolation):
    """There is no telling how long it is, so nothing after it can be read."""

    def __init__(self, octet: int) -> None:
        super().__init__(f"the peer sent a message of unknown type 0x{octet:02x}")
        self.octet = octet


class Codes(Generic[T]):
    """A dialect's numbers for reasons. `standIns` are sent for reasons that it has none for."""

    def __init__(
        self, reasons: Mapping[int, T], unknown: T, standIns: Mapping[T, T] | None = None
    ) -> None:
        self._reasons = reasons
        self._unknown = unknown
        self._codes = {reason: code for code, reason in reasons.items()}
        self._codes |= {lacking: self._codes[sent] for lacking, sent in (standIns or {}).items()}

    def reason(self, code: int | None) -> T:
        return self._unknown if code is None else self._reasons.get(code, self._unknown)

    def code(self, reason: T) -> int | None:
        return self._codes.get(reason, self._codes.get(self._unknown))


def take(data: bytes, at: int, length: int) -> tuple[bytes, int]:
    if at + length > len(data):
        raise IndexError
    return data[at : at + length], at + length


def decodeNodeID(data: bytes, at: int, length: int, limits: Limits) -> tuple[str | None, int]:
    if length > limits.nodeID:
        raise LimitExceeded(
            f"a Node ID of {length} octets is over max-node-id-length ({limits.nodeID})",
            reason=TerminationReason.CONTACT_FAILURE,
        )
    octets, at = take(data, at, length)
    try:
        return (None if octets in (b"", b"dtn:none") else octets.decode()), at
    except UnicodeDecodeError:
        raise NegotiationFailed("the peer's Node ID is not UTF-8") from None


def encodeSDNV(value: int) -> bytes:
    if value < 0x80:
        return bytes((value,))
    if value < 0x4000:
        return bytes((value >> 7 | 0x80, value & 0x7F))
    octets = [value & 0x7F]
    while value := value >> 7:
        octets.append(value & 0x7F | 0x80)
    return bytes(reversed(octets))


def decodeSDNV(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    end = at + 10
    while (octet := data[at]) & 0x80:
        value = (value | octet & 0x7F) << 7
        at += 1
        if at == end or value > NO_LIMIT:
            raise ProtocolViolation("the peer sent an SDNV of more than 10 octets or 64 bits")
    return value | octet, at + 1
