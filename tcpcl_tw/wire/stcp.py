"""STCP as ION and HDTN speak it: a 32-bit length, then the bundle, from the side that dialled."""

from collections.abc import Sequence
from struct import Struct

from ..values import ExtensionItem
from .dialect import AfterSessionTerm, Dialect, OpeningStyle
from .fields import Limits
from .messages import END, START, Keepalive, Message, Offer, Segment

_LENGTH = Struct(">I")


class STCP(Dialect):
    name = "stcp"
    opening = OpeningStyle.NONE
    afterSessionTerm = AfterSessionTerm.CLOSE
    oneWay = True
    keepalive = _LENGTH.pack(0)
    impliedOffer = Offer(transferMRU=2**32 - 1)

    def encodeStart(
        self, transfer: int, length: int, total: int, items: Sequence[ExtensionItem], peer: Offer
    ) -> bytes:
        return _LENGTH.pack(total)

    def decode(self, data: bytes, at: int, limits: Limits) -> tuple[Message, int]:
        (length,) = _LENGTH.unpack_from(data, at)
        return Segment(None, START | END, length) if length else Keepalive(), at + _LENGTH.size
