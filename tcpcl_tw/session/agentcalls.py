"""The way by which the parts of a session call the agent and write to the log."""

from collections.abc import Callable
from typing import Any

from twisted.python.failure import Failure

from ..agent import BundleAgent
from ..common.peerlog import PeerLog
from ..common.text import describePeer, hostOf
from ..interfaces import IBundleAgent, IBundleSink, ICLASession, IReception
from ..settings.table import Deciders
from ..values import ExtensionItem
from ..wire.fields import NO_LIMIT


class AgentCalls:
    __slots__ = ("_agent", "_log", "_session")

    def __init__(self, agent: IBundleAgent, session: ICLASession, log: PeerLog) -> None:
        self._session = session
        self._log = log
        self._agent = agent

    def receptionStarted(self, reception: IReception) -> IBundleSink:
        return self._agent.receptionStarted(self._session, reception)

    def takerOfWholeBundles(self) -> tuple[Callable[[bytes], object] | None, int]:
        """If the agent's sink would only collect a bundle: who gets it, and the size limit."""
        agent: Any = self._agent
        if getattr(agent.receptionStarted, "__func__", None) is not BundleAgent.receptionStarted:
            return None, NO_LIMIT
        session = self._session
        return lambda bundle: agent.bundleReceived(session, bundle), agent.maxBundleSize

    def call(self, callback: Callable[..., object], *arguments: object) -> object:
        """Run the agent's code, which must not be able to harm the session."""
        try:
            return callback(*arguments)
        except Exception:
            self.failed(Failure())
            return None

    def objectionTo(self, item: ExtensionItem, known: Deciders) -> str | None:
        name = f"extension item 0x{item.type:04x}"
        if item.type not in known:
            return f"{name} is critical and unknown" if item.critical else None
        accepted = self.call(known[item.type], self._session, item)
        return None if accepted else f"{name} was not accepted"

    def info(self, line: str) -> None:
        self._log.info(*self._about(line))

    def warn(self, line: str) -> None:
        self._log.warn(*self._about(line))

    def failed(self, failure: Failure) -> None:
        self._log.failure(*self._about("the agent failed"), failure)

    def _about(self, line: str) -> tuple[str | None, str]:
        peer = self._session.peer
        who = f" with {describePeer(peer)}" if peer.address else ""
        return hostOf(peer.address), f"{self._session.label}{who}: {line}"
