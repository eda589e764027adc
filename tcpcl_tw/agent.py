"""A base class for agents that take bundles whole."""

from collections.abc import Awaitable

from zope.interface import implementer

from .errors import ReceptionFailed, Refusal
from .interfaces import IBundleAgent, IBundleSink, ICLASession, IReception
from .values import RefusalReason, SessionState

_CRUMB = 1024


@implementer(IBundleAgent)
class BundleAgent:
    """Collects each bundle in memory. Override `bundleReceived`, and whatever else you need.

    A bundle over `maxBundleSize` is refused; set `transfer-mru` to match, so that v4 peers know it
    beforehand, or override `receptionStarted` to stream larger ones.
    """

    maxBundleSize = 128 * 2**20

    def bundleReceived(self, session: ICLASession, bundle: bytes) -> Awaitable[object] | None:
        """Take a bundle, or raise `Refusal`. The last ack waits for the result."""
        # An ack would make the peer drop a bundle that nobody has kept.
        raise Refusal(RefusalReason.NO_RESOURCES, "the agent has no bundleReceived")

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
        gather(self._chunks, chunk)

    def finish(self) -> Awaitable[object] | None:
        return self._agent.bundleReceived(self._session, b"".join(self._chunks))

    def abort(self, error: ReceptionFailed) -> None:
        if self._chunks and error.refusal is None:
            self._agent.partialBundleReceived(self._session, b"".join(self._chunks))


def gather(chunks: list[bytes], chunk: bytes) -> None:
    """Append it, but join crumbs: by itself, each would cost many times its size."""
    if chunks and len(chunk) < _CRUMB and len(chunks[-1]) < _CRUMB:
        chunks[-1] += chunk
    else:
        chunks.append(chunk)


def _tooLarge(agent: BundleAgent) -> Refusal:
    return Refusal(RefusalReason.NO_RESOURCES, f"over maxBundleSize ({agent.maxBundleSize})")
