"""Version 2, of the DTN research group's draft of 2006: one way, a bundle to a message."""

from collections.abc import Sequence
from ipaddress import IPv4Address
from struct import Struct

from ..values import ExtensionItem
from .dialect import Dialect
from .fields import MAGIC, Limits, UnknownMessage, decodeSDNV, encodeSDNV
from .messages import END, START, Ack, Header, Keepalive, Message, Offer, Segment, SessionTerm

BUNDLE_DATA, BUNDLE_ACK, KEEPALIVE, SHUTDOWN = range(1, 5)
ACKS, FRAGMENTATION, INITIATOR_RECEIVES = 0x01, 0x02, 0x04

_HEADER = Struct(">4sBBHI")
_ADDRESS = Struct(">4sH")
_ABOUT_BUNDLE = Struct(">BI")


class V2(Dialect):
    name = "v2"
    version = 2
    hasAcks = negotiatesAcks = hasTransferIDs = oneWay = True
    lastTransferID = 2**32 - 1
    keepalive = bytes([KEEPALIVE])

    def encodeHeader(self, offer: Offer) -> bytes:
        flags = (
            ACKS * offer.acks
            | FRAGMENTATION * offer.fragmentation
            | INITIATOR_RECEIVES * offer.initiatorReceives
        )
        header = _HEADER.pack(MAGIC, self.version, flags, offer.keepalive, offer.partialAcks)
        if offer.initiatorReceives:
            host, port = offer.address or ("0.0.0.0", 0)
            header += _ADDRESS.pack(IPv4Address(host).packed, port)
        return header

    def decodeHeader(self, data: bytes, at: int, limits: Limits) -> tuple[Header, int]:
        _, _, flags, keepalive, partialAcks = _HEADER.unpack_from(data, at)
        at += _HEADER.size
        address = None
        if flags & INITIATOR_RECEIVES:
            host, port = _ADDRESS.unpack_from(data, at)
            address, at = (str(IPv4Address(host)), port), at + _ADDRESS.size
        offer = Offer(
            keepalive=keepalive,
            acks=bool(flags & ACKS),
            fragmentation=bool(flags & FRAGMENTATION),
            partialAcks=partialAcks,
            initiatorReceives=address is not None,
            address=address,
        )
        return Header(offer), at

    def encodeStart(
        self, transfer: int, length: int, total: int, items: Sequence[ExtensionItem], peer: Offer
    ) -> bytes:
        return _ABOUT_BUNDLE.pack(BUNDLE_DATA, transfer) + encodeSDNV(total)

    def encodeAck(self, transfer: int | None, flags: int, length: int) -> bytes:
        return _ABOUT_BUNDLE.pack(BUNDLE_ACK, transfer) + encodeSDNV(length)

    def encodeSessionTerm(self, term: SessionTerm) -> bytes:
        return bytes([SHUTDOWN])

    def decode(self, data: bytes, at: int, limits: Limits) -> tuple[Message, int]:
        kind = data[at]
        if kind in (BUNDLE_DATA, BUNDLE_ACK):
            _, transfer = _ABOUT_BUNDLE.unpack_from(data, at)
            length, at = decodeSDNV(data, at + _ABOUT_BUNDLE.size)
            if kind == BUNDLE_ACK:
                return Ack(transfer, length), at
            return Segment(transfer, START | END, length), at
        if kind == KEEPALIVE:
            return Keepalive(), at + 1
        if kind == SHUTDOWN:
            return SessionTerm(), at + 1
        raise UnknownMessage(kind)
