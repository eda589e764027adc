"""Sends the bundles that hardy gives us, and tells it what became of each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from twisted.internet.defer import Deferred, succeed
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.python.failure import Failure

from ...common.peerlog import PeerLog
from ...common.text import hostOf
from ...common.waiting import Waiters
from ...errors import TransferInterrupted, TransferRefused
from ...interfaces import ICLASession
from ...settings.table import Settings
from ...values import Delivery
from ..counters import Counters
from ..plan import Contact
from .announcing import Announcer
from .retries import Retries
from .wire import Answer, HardyLink

_SILENCE_OF_A_DEAD_SESSION = 5.0


@dataclass(eq=False, slots=True)
class _Forward:
    """A bundle for which hardy awaits our answer. It sends that peer no other meanwhile."""

    nodeID: str
    bundle: bytes
    answer: Answer
    sessions: list[ICLASession] = field(default_factory=list)
    """Those that are sending it; none while it waits for an on-demand peer."""
    done: int = 0
    check: IDelayedCall | None = None

    def progress(self, done: int, length: int) -> None:
        self.done = done


class Forwarder:
    def __init__(
        self,
        clock: IReactorTime,
        settings: Settings,
        counters: Counters,
        log: PeerLog,
        putInOutbox: Callable[[str, bytes], Deferred[Any]],
    ) -> None:
        self._clock = clock
        self._counters = counters
        self._log = log
        self._putInOutbox = putInOutbox
        self._retries = Retries(clock, settings, self._recall)
        self._announcer: Announcer | None = None
        self._sessions: dict[str, list[ICLASession]] = {}
        self._standing: Mapping[str, Contact] = {}
        self._forwards: dict[_Forward, None] = {}
        self._needed: dict[str, Waiters[None]] = {}

    def attached(self, link: HardyLink) -> None:
        self._announcer = Announcer(link, self._log)
        for nodeID in (*self._sessions, *self._standing):
            self._announce(nodeID)
        self._retries.followRecovery()

    def detached(self) -> None:
        self._announcer = None
        for forward in list(self._forwards):
            self._answer(forward, False)
        self._retries.cancel()

    def setStandingPeers(self, peers: Mapping[str, Contact]) -> None:
        """By Node ID, those that hardy has a route to even while there is no session."""
        earlier, self._standing = self._standing, peers
        for nodeID in {*earlier, *peers}:
            if earlier.get(nodeID) != peers.get(nodeID):
                self._announce(nodeID)
                for forward in self._forwardsTo(nodeID):
                    if not forward.sessions:
                        self._answer(forward, False)

    def whenSessionNeeded(self, nodeID: str) -> Deferred[None]:
        if any(not forward.sessions for forward in self._forwardsTo(nodeID)):
            return succeed(None)
        return self._needed.setdefault(nodeID, Waiters()).wait()

    def addSession(self, nodeID: str, session: ICLASession) -> None:
        if nodeID in self._sessions and self._announcer:
            # It may have lost a session with another daemon, whose bundles hardy has put by.
            self._retries.recallSoon(nodeID)
        self._sessions.setdefault(nodeID, []).append(session)
        self._announce(nodeID)
        for forward in self._forwardsTo(nodeID):
            if not forward.sessions:
                self._send(forward, session)
            elif not (session.active or forward.check):
                forward.check = self._clock.callLater(
                    _SILENCE_OF_A_DEAD_SESSION, self._repeatIfStuck, forward, forward.done
                )

    def removeSession(self, nodeID: str, session: ICLASession) -> None:
        if session in (sessions := self._sessions.get(nodeID, [])):
            sessions.remove(session)
            if not sessions:
                del self._sessions[nodeID]
                self._announce(nodeID)

    def describe(self, session: ICLASession) -> list[dict[str, Any]]:
        return [
            {"name": "from hardy", "done": forward.done, "length": len(forward.bundle)}
            for forward in self._forwards
            if session in forward.sessions
        ]

    def forward(self, address: bytes, bundle: bytes, answer: Answer) -> None:
        nodeID = address.decode(errors="replace")
        forward = _Forward(nodeID, bundle, answer)
        peer, sessions = self._standing.get(nodeID), self._sessions.get(nodeID)
        if peer and peer.name and peer.settings.viaSpool:
            storing = self._putInOutbox(peer.name, bundle)
            storing.addCallbacks(lambda _: answer(True), lambda why: self._notStored(why, forward))
            return
        self._forwards[forward] = None
        if not (peer or sessions) or not self._retries.mayTry(nodeID, bundle):
            self._answer(forward, False)
        elif sessions:
            # The newest is the least likely to be dead.
            self._send(forward, sessions[-1])
        elif needed := self._needed.pop(nodeID, None):
            needed.fire(None)

    def _announce(self, nodeID: str) -> None:
        if self._announcer:
            self._announcer.announce(nodeID, nodeID in self._sessions or nodeID in self._standing)

    def _recall(self) -> None:
        if self._announcer and (self._sessions or self._standing):
            self._announcer.recall()

    def _forwardsTo(self, nodeID: str) -> list[_Forward]:
        return [forward for forward in self._forwards if forward.nodeID == nodeID]

    def _send(self, forward: _Forward, session: ICLASession) -> None:
        forward.sessions.append(session)
        sending = session.send(forward.bundle, progress=forward.progress)
        sending.addBoth(self._sendEnded, forward, session)

    def _repeatIfStuck(self, forward: _Forward, done: int) -> None:
        """A caller that has rebooted leaves a dead session, which keepalives are slow to find."""
        forward.check = None
        sessions = self._sessions.get(forward.nodeID)
        if forward.done == done and sessions and sessions[-1] not in forward.sessions:
            self._send(forward, sessions[-1])

    def _sendEnded(
        self, result: Delivery | Failure, forward: _Forward, session: ICLASession
    ) -> None:
        forward.sessions.remove(session)
        if isinstance(result, Delivery):
            self._answer(forward, True)
            self._retries.delivered(forward.nodeID, forward.bundle)
            outcome = "confirmed" if result.confirmed else "unconfirmed"
            self._counters.count(session.label, "sent", outcome, result.length)
            return
        error = result.value
        interrupted, refused = isinstance(error, TransferInterrupted), result.check(TransferRefused)
        outcome = "refused" if refused else "interrupted" if interrupted else "unsendable"
        self._counters.count(session.label, "sent", outcome)
        if not forward.sessions and forward in self._forwards:
            self._log.warn(
                hostOf(session.peer.address),
                f"hardy keeps a bundle of {len(forward.bundle)} octets for {forward.nodeID}, "
                f"to be tried again: {error}",
            )
            self._retries.failed(forward.nodeID, forward.bundle, interrupted)
            self._answer(forward, False)

    def _notStored(self, failure: Failure, forward: _Forward) -> None:
        self._log.warn(
            None, f"hardy keeps a bundle for {forward.nodeID}, to be tried again: {failure.value}"
        )
        self._forwards[forward] = None
        self._answer(forward, False)

    def _answer(self, forward: _Forward, sent: bool) -> None:
        if forward in self._forwards:
            del self._forwards[forward]
            forward.answer(sent)
            if forward.check:
                forward.check.cancel()
            if not sent and self._announcer:
                self._retries.recallLater(forward.nodeID)
