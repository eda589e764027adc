"""MTCP: each bundle is one CBOR byte string of definite length."""

from collections.abc import Sequence

from ..errors import ProtocolViolation
from ..values import ExtensionItem
from .dialect import AfterSessionTerm, Dialect, OpeningStyle
from .fields import Limits, take
from .messages import END, START, Keepalive, Message, Offer, Segment

_BYTE_STRING = 0x40
# A CBOR head holds a length below 24 itself; these values say how many octets of length follow.
_WIDTHS = {24: 1, 25: 2, 26: 4, 27: 8}


class MTCP(Dialect):
    name = "mtcp"
    opening = OpeningStyle.NONE
    afterSessionTerm = AfterSessionTerm.CLOSE

    def encodeStart(
        self, transfer: int, length: int, total: int, items: Sequence[ExtensionItem], peer: Offer
    ) -> bytes:
        if total < min(_WIDTHS):
            return bytes([_BYTE_STRING + total])
        code = next(code for code, width in _WIDTHS.items() if total < 256**width)
        return bytes([_BYTE_STRING + code]) + total.to_bytes(_WIDTHS[code])

    def decode(self, data: bytes, at: int, limits: Limits) -> tuple[Message, int]:
        length = data[at] - _BYTE_STRING
        if not 0 <= length <= max(_WIDTHS):
            raise ProtocolViolation(
                f"the peer sent 0x{data[at]:02x} where a CBOR byte string of definite length "
                "must begin: is it speaking MTCP?"
            )
        at += 1
        if length in _WIDTHS:
            octets, at = take(data, at, _WIDTHS[length])
            length = int.from_bytes(octets)
        return Segment(None, START | END, length) if length else Keepalive(), at
