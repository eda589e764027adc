"""What can go wrong. `str()` of any of these is one line, fit for a person and a log."""

from typing import Any

from .values import RefusalReason, TerminationReason

__all__ = [
    "AuthenticationFailed",
    "BundleTooLarge",
    "BundleUnreadable",
    "CLAError",
    "ConfigurationError",
    "ConnectFailed",
    "ConnectionBroken",
    "InvalidBundle",
    "LimitExceeded",
    "ListenFailed",
    "NegotiationFailed",
    "NoAnswer",
    "NotSupported",
    "ProtocolViolation",
    "ReceptionFailed",
    "Refusal",
    "SessionAborted",
    "SessionEnded",
    "SessionTerminated",
    "TLSFailed",
    "TimedOut",
    "TransferFailed",
    "TransferInterrupted",
    "TransferRefused",
    "VersionMismatch",
]


class CLAError(Exception):
    """The base of all errors of a convergence layer."""


class ConfigurationError(CLAError):
    """A setting, an address or a file that a setting names cannot be used."""


class ListenFailed(CLAError):
    """The address cannot be listened on."""


class SessionEnded(CLAError):
    """Why a session ended, or never began.

    `reason` is that of the peer's SESS_TERM if `byPeer`, else the one for ours, if we can say one.
    `reconnectDelay` is the seconds that were asked for before the next dial; 0 means "never".
    """

    reason = TerminationReason.UNKNOWN

    def __init__(
        self,
        message: str,
        *,
        reason: TerminationReason | None = None,
        byPeer: bool = False,
        reconnectDelay: int | None = None,
    ) -> None:
        super().__init__(message)
        self.reason = reason or self.reason
        self.byPeer = byPeer
        self.reconnectDelay = reconnectDelay


class SessionTerminated(SessionEnded):
    """One side ended the session in good order."""


class SessionAborted(SessionEnded):
    """We dropped the session: on request, or because a transfer could be ended no other way."""


class ConnectFailed(SessionEnded):
    """No connection came about."""


class ConnectionBroken(SessionEnded):
    """The connection closed without a SESS_TERM."""


class NoAnswer(SessionEnded):
    """The peer closed, or kept silent, before it sent any contact header."""


class VersionMismatch(SessionEnded):
    """The two sides speak different versions. `version` is the peer's, if its header told."""

    reason = TerminationReason.VERSION_MISMATCH

    def __init__(self, message: str, *, version: int | None = None, **details: Any) -> None:
        super().__init__(message, **details)
        self.version = version


class NegotiationFailed(SessionEnded):
    """What the peer offered is not acceptable."""

    reason = TerminationReason.CONTACT_FAILURE


class AuthenticationFailed(NegotiationFailed):
    """The peer is not who it has to be, or did not prove it."""


class TLSFailed(SessionEnded):
    """TLS broke down, or the peer rejected our certificate."""

    reason = TerminationReason.TLS_FAILURE


class ProtocolViolation(SessionEnded):
    """The peer sent something malformed or impossible."""


class LimitExceeded(SessionEnded):
    """The peer went past one of our limits, which the message names."""

    reason = TerminationReason.RESOURCE_EXHAUSTION


class TimedOut(SessionEnded):
    """A deadline passed, which the message names."""

    reason = TerminationReason.IDLE_TIMEOUT


class TransferFailed(CLAError):
    """A bundle was not delivered, or not for certain: keep it.

    `acknowledged` counts the leading octets that the peer said it received.
    """

    def __init__(self, message: str, acknowledged: int = 0) -> None:
        super().__init__(message)
        self.acknowledged = acknowledged


class TransferRefused(TransferFailed):
    """The peer turned the bundle down, for `reason`."""

    def __init__(self, reason: RefusalReason, acknowledged: int = 0) -> None:
        super().__init__(f"the peer refused the bundle: {reason.value}", acknowledged)
        self.reason = reason


class TransferInterrupted(TransferFailed):
    """The session ended first, for the cause in `ending`."""

    def __init__(self, ending: SessionEnded, acknowledged: int = 0) -> None:
        super().__init__(f"the session ended first: {ending}", acknowledged)
        self.ending = ending


class BundleTooLarge(TransferFailed):
    """The bundle is over `limit`, the peer's Transfer MRU. Nothing was sent."""

    def __init__(self, length: int, limit: int) -> None:
        super().__init__(f"{length} octets is over the peer's Transfer MRU of {limit}")
        self.limit = limit


class InvalidBundle(TransferFailed):
    """What was given to `send` is empty, or is neither bytes nor a seekable binary file."""


class BundleUnreadable(TransferFailed):
    """The bundle's file could not be read, or changed while it was being sent."""


class NotSupported(TransferFailed):
    """This session cannot do that: it is not established yet, only receives, or has no items."""


class Refusal(CLAError):
    """Raised by an agent or its sink to turn a bundle down. The message goes to our log."""

    def __init__(self, reason: RefusalReason, message: str = "") -> None:
        super().__init__(f"{reason.value}: {message}" if message else reason.value)
        self.reason = reason


class ReceptionFailed(CLAError):
    """Given to `IBundleSink.abort`. The sink has been written `received` octets.

    `refusal` is the reason if we turned the bundle down, and None if the transfer broke.
    """

    def __init__(self, message: str, received: int, refusal: RefusalReason | None = None) -> None:
        super().__init__(message)
        self.received = received
        self.refusal = refusal
