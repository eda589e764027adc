"""The plain values that cross the contract."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from cryptography.x509 import Certificate
from twisted.internet.interfaces import IAddress

Progress = Callable[[int, int], object]


class SessionState(Enum):
    """Where a session stands. It only moves down this list, and may skip steps."""

    CONNECTING = "connecting"
    CONTACT_NEGOTIATING = "contact negotiating"
    SESSION_NEGOTIATING = "session negotiating"
    ESTABLISHED = "established"
    ENDING = "ending"
    TERMINATED = "terminated"
    FAILED = "failed"


FINAL_STATES = (SessionState.TERMINATED, SessionState.FAILED)


class RefusalReason(Enum):
    """Why a receiver turned a bundle down. Each dialect has its own numbers for these."""

    UNKNOWN = "Unknown"
    COMPLETED = "Completed"
    NO_RESOURCES = "No Resources"
    RETRANSMIT = "Retransmit"
    NOT_ACCEPTABLE = "Not Acceptable"
    EXTENSION_FAILURE = "Extension Failure"
    SESSION_TERMINATING = "Session Terminating"


class TerminationReason(Enum):
    """What one side tells the other about why it ends a session."""

    UNKNOWN = "Unknown"
    IDLE_TIMEOUT = "Idle Timeout"
    VERSION_MISMATCH = "Version Mismatch"
    BUSY = "Busy"
    CONTACT_FAILURE = "Contact Failure"
    RESOURCE_EXHAUSTION = "Resource Exhaustion"
    TLS_FAILURE = "TLS Failure"


@dataclass(frozen=True, slots=True)
class ExtensionItem:
    """One session or transfer extension. A peer must understand a critical one, or refuse."""

    type: int
    value: bytes = b""
    critical: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.type <= 0xFFFF:
            raise ValueError(f"an extension type is 0 to 65535, not {self.type}")
        if not isinstance(self.value, bytes):
            raise TypeError(f"an extension value is bytes, not {type(self.value).__name__}")


@dataclass(slots=True)  # One is made for each bundle, and a frozen one takes thrice as long.
class Delivery:
    """The result of a `send` that went well."""

    length: int
    confirmed: bool
    """True if the peer said that it has the bundle; false if only our kernel took it."""
    alreadyHeld: bool = False
    """The peer cut the transfer short because it had the bundle before."""


@dataclass(frozen=True, slots=True, kw_only=True)
class SessionParameters:
    """What the two sides agreed on."""

    keepalive: int = 0
    """Seconds; 0 if silence is not watched."""
    segmentMTU: int | None = None
    """The peer's Segment MRU, if the dialect tells it."""
    transferMTU: int | None = None
    """The peer's Transfer MRU, if the dialect tells it."""
    acks: bool = False
    refusal: bool = False
    """Whether a bundle can be refused. If not, a refusal ends the session."""
    reactiveFragmentation: bool = False
    """Whether both sides promised to make use of the acknowledged part of a broken transfer."""
    canSend: bool = True
    canReceive: bool = True
    hasSessionItems: bool = False
    """Whether the dialect carries session extension items."""
    hasTransferItems: bool = False
    """Whether the dialect carries transfer extension items."""


@dataclass(frozen=True, slots=True, kw_only=True)
class PeerInfo:
    """What is known of the other side. Only the `authenticated` fields are proven."""

    address: IAddress | None = None
    claimedNodeID: str | None = None
    """As the peer spelled it: any text at all. Do not route by it, and escape it for display."""
    authenticatedNodeID: str | None = None
    authenticatedHost: str | None = None
    """The host name or IP address that the peer's certificate proved."""
    offersTLS: bool = False
    tlsVersion: str | None = None
    """Such as "TLSv1.3"; None in the clear."""
    certificate: Certificate | None = None
    """The one that the peer presented, even if it was then rejected."""
    claimedAddress: tuple[str, int] | None = None
    """The address header of a v2 peer that dialled in order to receive."""
    items: tuple[ExtensionItem, ...] = ()
    """The peer's session extension items, of the types that are registered."""
