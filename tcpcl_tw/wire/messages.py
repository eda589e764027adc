"""The messages of all dialects, in the one form that the session engine handles.

The payload of a segment is no part of its message: it follows as plain `bytes`, as it arrives.
"""

from dataclasses import dataclass
from enum import IntEnum

from ..values import ExtensionItem, RefusalReason, TerminationReason

END = 0x01
START = 0x02
START_AND_END = START | END


@dataclass(frozen=True, slots=True, kw_only=True)
class Offer:
    """What one side proposes as a session opens. A dialect sends what it has fields for."""

    nodeID: str | None = None
    canTLS: bool = False
    keepalive: int = 0
    segmentMRU: int | None = None
    transferMRU: int | None = None
    acks: bool = False
    refusal: bool = False
    fragmentation: bool = False
    wantsLength: bool = False
    partialAcks: int = 0
    initiatorReceives: bool = False
    address: tuple[str, int] | None = None
    items: tuple[ExtensionItem, ...] = ()


@dataclass(slots=True)
class Version:
    """The start of a contact header, which says how to read the rest."""

    number: int


@dataclass(slots=True)
class Header:
    offer: Offer


@dataclass(slots=True)
class HeaderItem:
    """One item of a list that trails a header and has no length."""

    item: ExtensionItem


@dataclass(slots=True)
class HeaderEnd:
    """Something other than an item followed, so that list is over."""


@dataclass(slots=True)
class SessionInit:
    offer: Offer


@dataclass(slots=True)
class TransferInit:
    """XFER_INIT or LENGTH: the size of the transfer that comes next."""

    transfer: int | None
    total: int


@dataclass(slots=True)
class BundleKey:
    """The item that names the bundle of a resumable transfer, and says where in it this begins."""

    key: bytes
    total: int
    offset: int = 0
    digest: bytes | None = None


@dataclass(slots=True)
class Segment:
    transfer: int | None
    flags: int
    length: int
    total: int | None = None
    items: tuple[ExtensionItem, ...] | None = ()
    """None if the list was malformed, which fails the transfer but not the session."""


@dataclass(slots=True)
class Ack:
    transfer: int | None
    length: int


@dataclass(slots=True)
class Refuse:
    transfer: int | None
    reason: RefusalReason


@dataclass(slots=True)
class Keepalive:
    pass


@dataclass(slots=True)
class SessionTerm:
    """SESS_TERM, or the SHUTDOWN of older versions."""

    reason: TerminationReason = TerminationReason.UNKNOWN
    delay: int | None = None
    reply: bool = False
    code: int | None = None
    """The reason as it was on the wire, since a reply must repeat even an unknown one."""


class RejectReason(IntEnum):
    UNKNOWN_TYPE = 1
    UNEXPECTED = 3


@dataclass(slots=True)
class Reject:
    reason: int
    messageType: int


Message = (
    Version
    | Header
    | HeaderItem
    | HeaderEnd
    | SessionInit
    | TransferInit
    | Segment
    | Ack
    | Refuse
    | Keepalive
    | SessionTerm
    | Reject
)
