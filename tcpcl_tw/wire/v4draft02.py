"""Version 4 as draft-ietf-dtn-tcpclv4-02 had it, with the whole offer in the contact header."""

from collections.abc import Mapping, Sequence
from struct import Struct
from typing import ClassVar

from ..values import ExtensionItem, TerminationReason
from .dialect import OpeningStyle
from .fields import MAGIC, Codes, Limits, decodeNodeID, take
from .messages import (
    END,
    START,
    Ack,
    Header,
    Message,
    Offer,
    Refuse,
    Reject,
    Segment,
    SessionTerm,
    TransferInit,
)
from .v3 import HAS_DELAY, HAS_REASON, REFUSALS
from .v4 import ACK, CAN_TLS, CRITICAL, SEGMENT, XFER_ACK, XFER_REFUSE, XFER_SEGMENT, Version4

SHUTDOWN, XFER_INIT, MSG_REJECT = range(5, 8)

_HEADER = Struct(">4sBBHQQH")
_ITEM = Struct(">BHI")
_XFER_INIT = Struct(">BQQ")
_DELAY = Struct(">H")


class V4Draft02(Version4):
    name = "v4-draft02"
    opening = OpeningStyle.HEADER_AND_ITEMS
    predatesRFC9174TLS = True

    messageTypes: ClassVar[Mapping[type, int]] = {
        Segment: XFER_SEGMENT,
        Ack: XFER_ACK,
        Refuse: XFER_REFUSE,
        TransferInit: XFER_INIT,
        Reject: MSG_REJECT,
    }
    refusals = REFUSALS
    terminations = Codes(
        {
            0: TerminationReason.IDLE_TIMEOUT,
            1: TerminationReason.VERSION_MISMATCH,
            2: TerminationReason.BUSY,
            3: TerminationReason.CONTACT_FAILURE,
            4: TerminationReason.TLS_FAILURE,
        },
        TerminationReason.UNKNOWN,
        {TerminationReason.RESOURCE_EXHAUSTION: TerminationReason.BUSY},
    )

    def encodeHeader(self, offer: Offer) -> bytes:
        nodeID = (offer.nodeID or "").encode()
        fixed = _HEADER.pack(
            MAGIC,
            self.version,
            CAN_TLS * offer.canTLS,
            offer.keepalive,
            offer.segmentMRU or 0,
            offer.transferMRU or 0,
            len(nodeID),
        )
        return fixed + nodeID + self.encodeInit(offer)

    def encodeInit(self, offer: Offer) -> bytes:
        return b"".join(
            _ITEM.pack(CRITICAL * item.critical, item.type, len(item.value)) + item.value
            for item in offer.items
        )

    def decodeHeader(self, data: bytes, at: int, limits: Limits) -> tuple[Header, int]:
        _, _, flags, keepalive, segmentMRU, transferMRU, length = _HEADER.unpack_from(data, at)
        nodeID, at = decodeNodeID(data, at + _HEADER.size, length, limits)
        offer = Offer(
            nodeID=nodeID,
            canTLS=bool(flags & CAN_TLS),
            keepalive=keepalive,
            segmentMRU=segmentMRU,
            transferMRU=transferMRU,
            acks=True,
            refusal=True,
        )
        return Header(offer), at

    def decodeHeaderItem(
        self, data: bytes, at: int, used: int, limits: Limits
    ) -> tuple[ExtensionItem | None, int]:
        # The list has no length, but no first message, and no TLS record, begins with 0 or 1.
        if data[at] > CRITICAL:
            return None, at
        flags, kind, length = _ITEM.unpack_from(data, at)
        limits.checkExtensions(used + _ITEM.size + length)
        value, at = take(data, at + _ITEM.size, length)
        return ExtensionItem(kind, value, bool(flags)), at

    def encodeStart(
        self, transfer: int, length: int, total: int, items: Sequence[ExtensionItem], peer: Offer
    ) -> bytes:
        flags = START | END if length == total else START
        init = _XFER_INIT.pack(XFER_INIT, transfer, total)
        return init + self.encodeSegment(transfer, flags, length)

    def encodeSessionTerm(self, term: SessionTerm) -> bytes:
        flags, fields = 0, b""
        if (code := self.terminations.code(term.reason)) is not None:
            flags, fields = HAS_REASON, bytes([code])
        if term.delay is not None:
            flags |= HAS_DELAY
            fields += _DELAY.pack(min(term.delay, 0xFFFF))
        return bytes([SHUTDOWN, flags]) + fields

    def decode(self, data: bytes, at: int, limits: Limits) -> tuple[Message, int]:
        kind = data[at]
        if kind == XFER_SEGMENT:
            _, flags, transfer, length = SEGMENT.unpack_from(data, at)
            return Segment(transfer, flags, length), at + SEGMENT.size
        if kind == XFER_ACK:
            _, _, transfer, length = ACK.unpack_from(data, at)
            return Ack(transfer, length), at + ACK.size
        if kind == XFER_INIT:
            _, transfer, total = _XFER_INIT.unpack_from(data, at)
            return TransferInit(transfer, total), at + _XFER_INIT.size
        if kind == SHUTDOWN:
            term, flags, at = SessionTerm(), data[at + 1], at + 2
            if flags & HAS_REASON:
                term.reason, at = self.terminations.reason(data[at]), at + 1
            if flags & HAS_DELAY:
                (term.delay,), at = _DELAY.unpack_from(data, at), at + _DELAY.size
            return term, at
        return self.decodeCommon(data, at)
