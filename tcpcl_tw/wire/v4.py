"""Version 4: RFC 9174."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from struct import Struct
from typing import ClassVar

from ..errors import NegotiationFailed
from ..nodeid import validForm
from ..values import ExtensionItem, RefusalReason, TerminationReason
from .dialect import AfterSessionTerm, Dialect, OpeningStyle, WholeBundle
from .fields import INCOMPLETE, MAGIC, Codes, Limits, UnknownMessage, decodeNodeID, take
from .messages import (
    START,
    START_AND_END,
    Ack,
    BundleKey,
    Header,
    Keepalive,
    Message,
    Offer,
    Refuse,
    Reject,
    RejectReason,
    Segment,
    SessionInit,
    SessionTerm,
)
from .resumption import BUNDLE_KEY, encodeBundleKey

XFER_SEGMENT, XFER_ACK, XFER_REFUSE, KEEPALIVE, SESS_TERM, MSG_REJECT, SESS_INIT = range(1, 8)
CAN_TLS = CRITICAL = REPLY = 0x01
TRANSFER_LENGTH = 0x0001

SEGMENT = ACK = Struct(">BBQQ")
REFUSE = Struct(">BBQ")
_BARE_START = Struct(">BBQIQ")
_START = Struct(">BBQI")
_INIT = Struct(">BHQQH")
_ITEM = Struct(">BHH")
_U32 = Struct(">I")
_U64 = Struct(">Q")

# The same layouts, cut for runs of small bundles and their acks.
_XFER_ACK, _ACK_NUMBERS, _ACKS_AT_ONCE = bytes([XFER_ACK]), Struct(">2xQQ"), 256
_WHOLE, _WHOLE_SEGMENT = Struct(">HQIQ"), XFER_SEGMENT << 8 | START_AND_END
_KEYED = Struct(">14x5s16sQQQ")
_KEY_ITEM_HEAD, _KEY_ITEM_SIZE = _ITEM.pack(0, BUNDLE_KEY, 32), _ITEM.size + 32


class Version4(Dialect):
    """What the RFC and all its drafts have in common."""

    version = 4
    hasNodeID = hasAcks = hasSegments = hasTransferIDs = hasSessionItems = canStartTLS = True
    keepalive = bytes([KEEPALIVE])

    refusals: Codes[RefusalReason]
    messageTypes: ClassVar[Mapping[type, int]]

    def encodeSegment(self, transfer: int, flags: int, length: int) -> bytes:
        return SEGMENT.pack(XFER_SEGMENT, flags, transfer, length)

    def encodeAck(self, transfer: int | None, flags: int, length: int) -> bytes:
        return ACK.pack(XFER_ACK, flags, transfer, length)

    def encodeRefusal(self, transfer: int | None, reason: RefusalReason) -> bytes:
        return REFUSE.pack(XFER_REFUSE, self.refusals.code(reason), transfer)

    def encodeReject(self, reason: RejectReason, rejected: Message | int) -> bytes:
        octet = rejected if isinstance(rejected, int) else self.messageTypes[type(rejected)]
        return bytes([self.messageTypes[Reject], reason, octet])

    def decodeCommon(self, data: bytes, at: int) -> tuple[Message, int]:
        kind = data[at]
        if kind == XFER_REFUSE:
            _, code, transfer = REFUSE.unpack_from(data, at)
            return Refuse(transfer, self.refusals.reason(code)), at + REFUSE.size
        if kind == KEEPALIVE:
            return Keepalive(), at + 1
        if kind == self.messageTypes[Reject]:
            return Reject(data[at + 1], data[at + 2]), at + 3
        raise UnknownMessage(kind)


class V4(Version4):
    name = "v4"
    opening = OpeningStyle.HEADER_THEN_INIT
    afterSessionTerm = AfterSessionTerm.TRANSFERS
    hasTransferItems = canResume = True

    messageTypes: ClassVar[Mapping[type, int]] = {
        Segment: XFER_SEGMENT,
        Ack: XFER_ACK,
        Refuse: XFER_REFUSE,
        Reject: MSG_REJECT,
        SessionInit: SESS_INIT,
    }
    refusals = Codes(
        {
            0: RefusalReason.UNKNOWN,
            1: RefusalReason.COMPLETED,
            2: RefusalReason.NO_RESOURCES,
            3: RefusalReason.RETRANSMIT,
            4: RefusalReason.NOT_ACCEPTABLE,
            5: RefusalReason.EXTENSION_FAILURE,
            6: RefusalReason.SESSION_TERMINATING,
        },
        RefusalReason.UNKNOWN,
    )
    terminations = Codes(
        {
            0: TerminationReason.UNKNOWN,
            1: TerminationReason.IDLE_TIMEOUT,
            2: TerminationReason.VERSION_MISMATCH,
            3: TerminationReason.BUSY,
            4: TerminationReason.CONTACT_FAILURE,
            5: TerminationReason.RESOURCE_EXHAUSTION,
        },
        TerminationReason.UNKNOWN,
        {TerminationReason.TLS_FAILURE: TerminationReason.CONTACT_FAILURE},
    )

    def encodeHeader(self, offer: Offer) -> bytes:
        return MAGIC + bytes([self.version, CAN_TLS * offer.canTLS])

    def decodeHeader(self, data: bytes, at: int, limits: Limits) -> tuple[Header, int]:
        return Header(Offer(canTLS=bool(data[at + 5] & CAN_TLS))), at + 6

    def encodeInit(self, offer: Offer) -> bytes:
        nodeID = validForm(offer.nodeID).encode() if offer.nodeID else b""
        items = _encodeItems(offer.items)
        fixed = _INIT.pack(
            SESS_INIT, offer.keepalive, offer.segmentMRU, offer.transferMRU, len(nodeID)
        )
        return fixed + nodeID + _U32.pack(len(items)) + items

    def encodeStart(
        self, transfer: int, length: int, total: int, items: Sequence[ExtensionItem], peer: Offer
    ) -> bytes:
        flags = START_AND_END
        if length < total:
            flags = START
            items = [ExtensionItem(TRANSFER_LENGTH, _U64.pack(total)), *items]
        if not items:
            return _BARE_START.pack(XFER_SEGMENT, flags, transfer, 0, length)
        octets = _encodeItems(items)
        return _START.pack(XFER_SEGMENT, flags, transfer, len(octets)) + octets + _U64.pack(length)

    def encodeResumableStart(self, transfer: int, flags: int, length: int, key: BundleKey) -> bytes:
        value = encodeBundleKey(key)
        item = _ITEM.pack(0, BUNDLE_KEY, len(value)) + value
        return _START.pack(XFER_SEGMENT, flags, transfer, len(item)) + item + _U64.pack(length)

    def encodeSessionTerm(self, term: SessionTerm) -> bytes:
        code = term.code or self.terminations.code(term.reason) or 0
        return bytes([SESS_TERM, REPLY * term.reply, code])

    def decodeAcks(self, data: bytes, at: int) -> tuple[Iterable[tuple[int | None, int]], int]:
        if at + ACK.size > len(data) or data[at] != XFER_ACK:
            return (), at
        kinds = data[at : min(at + _ACKS_AT_ONCE * ACK.size, len(data) - ACK.size + 1) : ACK.size]
        end = at + ACK.size * (len(kinds) - len(kinds.lstrip(_XFER_ACK)))
        return _ACK_NUMBERS.iter_unpack(data[at:end]), end

    def decodeWholeBundles(self, data: bytes, at: int, largest: int) -> Iterator[WholeBundle]:
        size, key = len(data), None
        while at + 22 <= size:
            kind, transfer, itemOctets, length = _WHOLE.unpack_from(data, at)
            if kind != _WHOLE_SEGMENT:
                return
            if not itemOctets:
                at, key = at + 22, None
            elif itemOctets == _KEY_ITEM_SIZE and at + _KEYED.size <= size:
                head, key, total, offset, length = _KEYED.unpack_from(data, at)
                if head != _KEY_ITEM_HEAD or offset or total != length:
                    return
                at += _KEYED.size
            else:
                return
            if not 0 < length <= largest or at + length > size:
                return
            yield transfer, key, data[at : (at := at + length)], at

    def decode(self, data: bytes, at: int, limits: Limits) -> tuple[Message, int]:
        kind = data[at]
        if kind == XFER_ACK:
            _, _, transfer, length = ACK.unpack_from(data, at)
            return Ack(transfer, length), at + 18
        if kind == XFER_SEGMENT:
            if not data[at + 1] & START:
                _, flags, transfer, length = SEGMENT.unpack_from(data, at)
                return Segment(transfer, flags, length), at + 18
            _, flags, transfer, itemOctets, length = _BARE_START.unpack_from(data, at)
            if itemOctets:
                return _decodeStartWithItems(data, at, limits)
            return Segment(transfer, flags, length), at + 22
        if kind == SESS_TERM:
            flags, code = data[at + 1], data[at + 2]
            reason = self.terminations.reason(code)
            return SessionTerm(reason, reply=bool(flags & REPLY), code=code), at + 3
        if kind == SESS_INIT:
            return _decodeInit(data, at, limits)
        return self.decodeCommon(data, at)


def _decodeInit(data: bytes, at: int, limits: Limits) -> tuple[SessionInit, int]:
    _, keepalive, segmentMRU, transferMRU, length = _INIT.unpack_from(data, at)
    nodeID, at = decodeNodeID(data, at + _INIT.size, length, limits)
    items, at = _decodeItems(data, at, limits)
    if items is None:
        raise NegotiationFailed("the peer's session extension items do not fit their length")
    offer = Offer(
        nodeID=nodeID,
        keepalive=keepalive,
        segmentMRU=segmentMRU,
        transferMRU=transferMRU,
        acks=True,
        refusal=True,
        items=tuple(items),
    )
    return SessionInit(offer), at


def _decodeStartWithItems(data: bytes, at: int, limits: Limits) -> tuple[Segment, int]:
    _, flags, transfer, _ = _START.unpack_from(data, at)
    items, at = _decodeItems(data, at + _START.size - _U32.size, limits)
    (length,) = _U64.unpack_from(data, at)
    segment = Segment(transfer, flags, length, items=None)
    if items is not None:
        # dtn7-rs puts text under this type; that is harmless unless it is marked critical.
        totals = [
            item.value
            for item in items
            if item.type == TRANSFER_LENGTH and (item.critical or len(item.value) == _U64.size)
        ]
        if [len(total) for total in totals] in ([], [_U64.size]):
            segment.total = int.from_bytes(totals[0]) if totals else None
            segment.items = tuple(item for item in items if item.type != TRANSFER_LENGTH)
    return segment, at + _U64.size


def _decodeItems(data: bytes, at: int, limits: Limits) -> tuple[list[ExtensionItem] | None, int]:
    """A list with its length before it; None if the two disagree."""
    (length,) = _U32.unpack_from(data, at)
    limits.checkExtensions(length)
    octets, end = take(data, at + _U32.size, length)
    items, at = [], 0
    try:
        while at < length:
            flags, kind, size = _ITEM.unpack_from(octets, at)
            value, at = take(octets, at + _ITEM.size, size)
            items.append(ExtensionItem(kind, value, bool(flags & CRITICAL)))
    except INCOMPLETE:
        return None, end
    return items, end


def _encodeItems(items: Sequence[ExtensionItem]) -> bytes:
    return b"".join(
        _ITEM.pack(CRITICAL * item.critical, item.type, len(item.value)) + item.value
        for item in items
    )
