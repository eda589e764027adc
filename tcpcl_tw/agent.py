"""A base class for agents that take bundles whole."""

from collections.abc import Awaitable

from zope.interface import implementer

from .errors import ReceptionFailed, Refusal
from .interfaces import IBundleAgent, IBundleSink, ICLASession, IReception
from .values import RefusalReason, SessionState


@implementer(IBundleAgent)
class BundleAgent:
    """Collects each bundle in memory. Override `bundleReceived`, and whatever else you need.

    A bundle over `maxBundleSize` is refused; override `receptionStarted` to stream larger ones.
    """

    maxBundleSize = 128 * 2**20

    def bundleReceived(self, session: ICLASession, bundle: bytes) -> Awaitable[object] | None:
        """Take a bundle, or raise `Refusal`. The last ack waits for the result."""
        return None

    def partialBundleReceived(self, session: ICLASession, prefix: bytes) -> None:
        """A transfer broke after these octets, which reactive fragmentation can use."""

    def sessionStateChanged(self, session: ICLASession, state: SessionState) -> None:
        """See `IBundleAgent`."""

    def sessionIdleChanged(self, session: ICLASession, idle: bool) -> None:
        """See `IBundleAgent`."""

    def receptionStarted(self, session: ICLASession, reception: IReception) -> IBundleSink:
        """See `IBundleAgent`."""
        if (reception.length or 0) > self.maxBundleSize:
            raise _tooLarge(self)
        return _MemorySink(self, session)


@implementer(IBundleSink)
class _MemorySink:
    __slots__ = ("_agent", "_chunks", "_session", "_size")

    def __init__(self, agent: BundleAgent, session: ICLASession) -> None:
        self._agent = agent
        self._session = session
        self._chunks: list[bytes] = []
        self._size = 0

    def write(self, chunk: bytes) -> None:
        self._size += len(chunk)
        if self._size > self._agent.maxBundleSize:
            raise _tooLarge(self._agent)
        self._chunks.append(chunk)

    def finish(self) -> Awaitable[object] | None:
        return self._agent.bundleReceived(self._session, b"".join(self._chunks))

    def abort(self, error: ReceptionFailed) -> None:
        if self._chunks and error.refusal is None:
            self._agent.partialBundleReceived(self._session, b"".join(self._chunks))


def _tooLarge(agent: BundleAgent) -> Refusal:
    return Refusal(RefusalReason.NO_RESOURCES, f"over maxBundleSize ({agent.maxBundleSize})")
