"""Version 3: RFC 7242."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from struct import Struct

from ..errors import ProtocolViolation
from ..values import ExtensionItem, RefusalReason, TerminationReason
from .dialect import AfterSessionTerm, Dialect, WholeBundle
from .fields import (
    MAGIC,
    NO_LIMIT,
    Codes,
    Limits,
    UnknownMessage,
    decodeNodeID,
    decodeSDNV,
    encodeSDNV,
)
from .messages import (
    END,
    START,
    Ack,
    Header,
    Keepalive,
    Message,
    Offer,
    Refuse,
    Segment,
    SessionTerm,
    TransferInit,
)

# The type is the upper half of a message's first octet, and its flags the lower half.
DATA_SEGMENT, ACK_SEGMENT, REFUSE_BUNDLE, KEEPALIVE, SHUTDOWN, LENGTH = range(0x10, 0x70, 0x10)
ACKS, FRAGMENTATION, REFUSAL, WANTS_LENGTH = 0x01, 0x02, 0x04, 0x08
HAS_DELAY, HAS_REASON = 0x01, 0x02

_HEADER = Struct(">4sBBH")

REFUSALS = Codes(
    {
        0: RefusalReason.UNKNOWN,
        1: RefusalReason.COMPLETED,
        2: RefusalReason.NO_RESOURCES,
        3: RefusalReason.RETRANSMIT,
    },
    RefusalReason.UNKNOWN,
)
_TERMINATIONS = Codes(
    {
        0: TerminationReason.IDLE_TIMEOUT,
        1: TerminationReason.VERSION_MISMATCH,
        2: TerminationReason.BUSY,
    },
    TerminationReason.UNKNOWN,
    # Turning a caller away takes a reason, and Busy is the only one that does not mislead.
    {
        TerminationReason.CONTACT_FAILURE: TerminationReason.BUSY,
        TerminationReason.RESOURCE_EXHAUSTION: TerminationReason.BUSY,
    },
)


class V3(Dialect):
    name = "v3"
    version = 3
    afterSessionTerm = AfterSessionTerm.ACKS
    hasNodeID = hasAcks = negotiatesAcks = hasSegments = True
    keepalive = bytes([KEEPALIVE])

    def encodeHeader(self, offer: Offer) -> bytes:
        flags = (
            ACKS * offer.acks
            | FRAGMENTATION * offer.fragmentation
            | REFUSAL * (offer.refusal and offer.acks)
            | WANTS_LENGTH * offer.wantsLength
        )
        nodeID = (offer.nodeID or "dtn:none").encode()
        fixed = _HEADER.pack(MAGIC, self.version, flags, offer.keepalive)
        return fixed + encodeSDNV(len(nodeID)) + nodeID

    def decodeHeader(self, data: bytes, at: int, limits: Limits) -> tuple[Header, int]:
        _, _, flags, keepalive = _HEADER.unpack_from(data, at)
        length, at = decodeSDNV(data, at + _HEADER.size)
        nodeID, at = decodeNodeID(data, at, length, limits)
        offer = Offer(
            nodeID=nodeID,
            keepalive=keepalive,
            acks=bool(flags & ACKS),
            fragmentation=bool(flags & FRAGMENTATION),
            refusal=bool(flags & REFUSAL),
            wantsLength=bool(flags & WANTS_LENGTH),
        )
        return Header(offer), at

    def encodeStart(
        self, transfer: int, length: int, total: int, items: Sequence[ExtensionItem], peer: Offer
    ) -> bytes:
        segment = self.encodeSegment(transfer, START | END if length == total else START, length)
        return bytes((LENGTH,)) + encodeSDNV(total) + segment if peer.wantsLength else segment

    def encodeSegment(self, transfer: int, flags: int, length: int) -> bytes:
        return bytes((DATA_SEGMENT | flags,)) + encodeSDNV(length)

    def encodeAck(self, transfer: int | None, flags: int, length: int) -> bytes:
        return bytes((ACK_SEGMENT,)) + encodeSDNV(length)

    def encodeRefusal(self, transfer: int | None, reason: RefusalReason) -> bytes:
        return bytes([REFUSE_BUNDLE | (REFUSALS.code(reason) or 0)])

    def encodeSessionTerm(self, term: SessionTerm) -> bytes:
        flags, fields = 0, b""
        if (code := _TERMINATIONS.code(term.reason)) is not None:
            flags, fields = HAS_REASON, bytes([code])
        if term.delay is not None:
            flags |= HAS_DELAY
            fields += encodeSDNV(min(term.delay, NO_LIMIT))
        return bytes([SHUTDOWN | flags]) + fields

    def decodeAcks(self, data: bytes, at: int) -> tuple[Iterable[tuple[int | None, int]], int]:
        acks = []
        # `decode` reports a bad number, once the acks before it have counted.
        with suppress(IndexError, ProtocolViolation):
            while data[at] == ACK_SEGMENT:
                length, at = decodeSDNV(data, at + 1)
                acks.append((None, length))
        return acks, at

    def decodeWholeBundles(self, data: bytes, at: int, largest: int) -> Iterator[WholeBundle]:
        with suppress(IndexError, ProtocolViolation):
            while data[at] == DATA_SEGMENT | START | END:
                length, at = decodeSDNV(data, at + 1)
                if not 0 < length <= largest or at + length > len(data):
                    return
                yield None, None, data[at : (at := at + length)], at

    def decode(self, data: bytes, at: int, limits: Limits) -> tuple[Message, int]:
        octet = data[at]
        kind = octet & 0xF0
        at += 1
        if kind == ACK_SEGMENT:
            length, at = decodeSDNV(data, at)
            return Ack(None, length), at
        if kind == DATA_SEGMENT:
            length, at = decodeSDNV(data, at)
            return Segment(None, octet & 0x0F, length), at
        if kind == LENGTH:
            total, at = decodeSDNV(data, at)
            return TransferInit(None, total), at
        if kind == REFUSE_BUNDLE:
            return Refuse(None, REFUSALS.reason(octet & 0x0F)), at
        if kind == KEEPALIVE:
            return Keepalive(), at
        if kind == SHUTDOWN:
            term = SessionTerm()
            if octet & HAS_REASON:
                term.reason, at = _TERMINATIONS.reason(data[at]), at + 1
            if octet & HAS_DELAY:
                term.delay, at = decodeSDNV(data, at)
            return term, at
        raise UnknownMessage(octet)
