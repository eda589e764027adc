"""What the session engine needs to know of a dialect: its capabilities and its codec."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto

from ..values import ExtensionItem, RefusalReason
from .fields import NO_LIMIT, Limits
from .messages import Goodbye, Header, Message, Offer, RejectReason


class Opening(Enum):
    """How a session begins."""

    NONE = auto()
    """Bundles flow at once."""
    HEADER = auto()
    """Both sides send a header that holds all their terms."""
    HEADER_AND_ITEMS = auto()
    """The same, trailed by extension items, and all over again inside TLS."""
    HEADER_THEN_INIT = auto()
    """The caller sends a short header and the listener answers; then TLS; then the terms."""


class Farewell(Enum):
    """What may follow a goodbye."""

    TRANSFERS = auto()
    ACKS = auto()
    NOTHING = auto()
    CLOSE = auto()
    """There is no message for it: closing the connection is the goodbye."""


class Dialect(ABC):
    """A way to frame bundles on a stream. It has no state, so one instance serves all sessions.

    An encoder for a message that the dialect lacks returns no octets.
    """

    name: str
    version: int | None = None
    opening = Opening.HEADER
    farewell = Farewell.NOTHING

    hasNodeID = False
    hasAcks = False
    negotiatesAcks = False
    """Acks, and refusals if it has them, are on only if both sides ask."""
    hasSegments = False
    hasTransferIDs = False
    lastTransferID = NO_LIMIT
    hasSessionItems = False
    hasTransferItems = False
    oneWay = False

    canStartTLS = False
    predatesRFC9174TLS = False
    """Its peers know neither TLS 1.3 nor the bundleSecurity purpose, and check a name alone."""

    keepalive = b""

    def encodeHeader(self, offer: Offer) -> bytes:
        return b""

    def decodeHeader(self, data: bytes, at: int, limits: Limits) -> tuple[Header, int]:
        return Header(Offer()), at

    def decodeHeaderItem(
        self, data: bytes, at: int, used: int, limits: Limits
    ) -> tuple[ExtensionItem | None, int]:
        """The next item behind a header, if there is one. `used` octets of items came before."""
        return None, at

    def encodeInit(self, offer: Offer) -> bytes:
        """The terms that the header did not hold."""
        return b""

    @abstractmethod
    def decode(self, data: bytes, at: int, limits: Limits) -> tuple[Message, int]:
        """The message at this position, and the position after it."""

    @abstractmethod
    def encodeStart(
        self, transfer: int, length: int, total: int, items: Sequence[ExtensionItem], peer: Offer
    ) -> bytes:
        """All that precedes the first `length` octets of a bundle of `total`."""

    def encodeSegment(self, transfer: int, flags: int, length: int) -> bytes:
        """What precedes the payload of a later segment."""
        return b""

    def encodeAck(self, transfer: int | None, flags: int, length: int) -> bytes:
        return b""

    def encodeRefusal(self, transfer: int | None, reason: RefusalReason) -> bytes:
        return b""

    def encodeGoodbye(self, goodbye: Goodbye) -> bytes:
        return b""

    def encodeReject(self, reason: RejectReason, rejected: Message | int) -> bytes:
        """Reject a message, or the first octet of one that could not be read."""
        return b""
