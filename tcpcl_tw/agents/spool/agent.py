"""The agent that joins sessions to the spool."""

import resource
from collections.abc import Awaitable, Callable, Collection, Mapping
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred, fail, maybeDeferred
from zope.interface import implementer

from ...common.peerlog import PeerLog
from ...common.text import describePeer, hostOf
from ...errors import ConfigurationError, Refusal
from ...interfaces import IBundleSink, ICLASession, IReception, IResumingAgent
from ...spool.disk import Disk
from ...spool.layout import Spool
from ...spool.outbox import Outbox
from ...spool.scanner import Rules
from ...spool.store import Store
from ...spool.strays import Strays
from ...spool.watch import Watcher
from ...values import RefusalReason, SessionState
from .. import routes
from ..counters import Counters
from ..interface import IDaemonAgent
from ..plan import Contact, Plan
from ..routes import Carries
from . import status
from .receiving import Receiver, Receiving
from .sender import LastBundle, resumes
from .sending import OpenFiles, Sending

_MOST_SENT_FILES, _MOST_COMMITTED_FILES = 128, 32


@implementer(IDaemonAgent, IResumingAgent)
class SpoolAgent:
    """A peer that leaves the plan keeps its outbox here, idle, since transfers may still run."""

    tellsNodeID = False
    onArrival: Callable[[str], None] | None = None

    def __init__(self, reactor: Any, plan: Plan, spool: Spool) -> None:
        self.counters = Counters()
        self._plan, self._spool = plan, spool
        self._disk = Disk(reactor)
        self._now = self._disk.clock.seconds
        self._watcher = Watcher(self._disk)
        self._census = status.Census(self._disk, spool)
        self._peerLog = PeerLog(self._disk.clock, plan.settings.logLimit)
        self._sending: dict[str, Sending] = {}
        self._receivers: dict[ICLASession, Receiver] = {}
        self._begun: dict[ICLASession, float] = {}
        self._carries: dict[ICLASession, Carries] = {}

    @property
    def sessions(self) -> Collection[ICLASession]:
        return self._receivers.keys()

    def check(self, plan: Plan) -> None:
        if plan.settings.agent.argument:
            raise ConfigurationError("agent spool takes no argument: its folder is set by spool")

    def start(self) -> None:
        disk, spool = self._disk, self._spool
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0] % 2**32
        self._openFiles = OpenFiles(min(_MOST_SENT_FILES, descriptors // 8))
        committed = max(min(_MOST_COMMITTED_FILES, descriptors // 32), 1)
        with spool.explained():
            store = Store(disk, spool, self._plan.settings.partialMaxAge, committed)
        store.names.onStored = self._arrived
        self._receiving = Receiving(disk, store, self.counters, LastBundle())
        disk.start()
        self._watcher.start(spool.outboxes)
        self._strays = Strays(disk, self._watcher, spool.outboxes)
        self.replan(self._plan)

    def stop(self) -> Deferred[None]:
        self._watcher.stop()
        return Deferred.fromCoroutine(self._receiving.store.stop())

    def replan(self, plan: Plan) -> None:
        self._plan, settings, store = plan, plan.settings, self._receiving.store
        for name in sorted(self._sending.keys() - plan.peers.keys()):
            self._sending[name].outbox.changeRules(None)
        for name, peer in plan.peers.items():
            self._serve(
                name, Rules(peer.settings.settle, peer.settings.urgent, peer.settings.outboxIgnore)
            )
        store.configure(settings.spoolQuota, settings.partialMaxAge)
        self._strays.setPeers(list(plan.peers))
        for session, receiver in list(self._receivers.items()):
            if session.label not in plan.contacts:
                _stopSending(receiver)
            elif not session.ending:
                self._route(session, receiver, receiver.route, handshakeSeconds=0)

    def whenNodeID(self) -> Deferred[str]:
        return Deferred()

    def overrides(self, contact: Contact) -> dict[str, Any]:
        return {}

    def whenWork(self, name: str) -> Deferred[None]:
        return self._sending[name].outbox.whenWork()

    def sendingTo(self, name: str) -> Sending | None:
        return self._sending[name]

    def restrict(self, session: ICLASession, carries: Carries) -> None:
        self._carries[session] = carries
        if (receiver := self._receivers.get(session)) and receiver.sending and receiver.sender:
            receiver.sending.restrict(receiver.sender, carries)

    # For an outside agent that goes through the spool.

    def put(self, peer: str, bundle: bytes) -> Deferred[None]:
        """Fires once it is durable in that peer's outbox, which may have to wait for room. Fails
        with `Refusal` if it cannot fit."""
        if peer not in self._plan.peers:
            return fail(Refusal(RefusalReason.NOT_ACCEPTABLE, f"there is no peer {peer}"))
        taking = maybeDeferred(self._receiving.store.take, peer, bundle)
        return taking.addCallback(self._sending[peer].relay.forward, False)

    def putAside(self, bundle: bytes, why: str) -> Deferred[str]:
        """Fires with its name once it is durable in `failed/`, or fails with `OSError`."""
        return self._receiving.store.putAside(bundle, why)

    def drainInbox(self) -> Outbox:
        """The inbox as a queue to take bundles from."""
        return Outbox(self._disk, self._watcher, self._spool, self._spool.inbox, Rules())

    # For the CLAs.

    def sessionStateChanged(self, session: ICLASession, state: SessionState) -> None:
        if state is SessionState.ESTABLISHED:
            self._established(session, self._now() - self._begun.pop(session, self._now()))
        elif not session.ending:
            self._begun.setdefault(session, self._now())
        else:
            self._begun.pop(session, None)
            if receiver := self._receivers.get(session):
                _stopSending(receiver)
            if state is not SessionState.ENDING:
                self._carries.pop(session, None)
                if receiver:
                    self._receivers.pop(session).sessionEnded()
                self.counters.endings[session.label, type(session.ending).__name__] += 1

    def sessionIdleChanged(self, session: ICLASession, idle: bool) -> None:
        """Closing idle sessions is the CLA's job."""

    def receptionStarted(self, session: ICLASession, reception: IReception) -> IBundleSink:
        return self._receivers[session].receive(reception)

    def partialBundles(self, session: ICLASession) -> Awaitable[Mapping[bytes, int]]:
        return self._receiving.store.listParts(self._receivers[session].identity)

    # For status and metrics.

    def survey(self) -> Deferred[None]:
        return self._census.take(self._plan.peers.keys())

    def describe(self) -> None:
        return None

    def describeQueue(self, name: str) -> dict[str, Any]:
        # Metrics are served from before the start.
        if sending := self._sending.get(name):
            return sending.outbox.describe()
        return {"bundles": 0, "octets": 0, "put_off": 0, "urgent": 0, "oldest_seconds": None}

    def describePeer(self, name: str) -> dict[str, Any]:
        last = status.describeLast(self._sending[name].lastDelivery, self._now())
        return {"last_delivery": last, "failed": self._census.failed[name]}

    def describeSpool(self) -> dict[str, Any]:
        return {
            "inbox": self._census.inbox,
            "failed": self._census.failed.total(),
            "last_arrival": status.describeLast(self._receiving.last, self._now()),
            "partial": status.describeParts(self._receiving.store.partials, self._now()),
            "stray_outboxes": self._strays.counts,
        }

    def describeSession(self, session: ICLASession) -> dict[str, Any]:
        receiver, contact = self._receivers.get(session), self._plan.contacts.get(session.label)
        return {
            "peer": receiver.route.collects if receiver else contact and contact.name,
            "withheld": receiver and receiver.route.complaint,
            "resumes": bool(receiver) and resumes(session),
            **(status.describeTraffic(receiver, self._now()) if receiver else status.NO_TRAFFIC),
        }

    def _arrived(self, name: str) -> None:
        if self.onArrival:
            self.onArrival(name)

    def _serve(self, name: str, rules: Rules) -> None:
        if name in self._sending:
            self._sending[name].outbox.changeRules(rules)
            return
        outbox = Outbox(self._disk, self._watcher, self._spool, self._spool.outbox(name), rules)
        outbox.onSetAside = partial(self.counters.setAside.update, [name])
        self._sending[name] = Sending(self._disk, outbox, self.counters, self._openFiles)

    def _established(self, session: ICLASession, handshakeSeconds: float) -> None:
        contact = self._plan.contacts.get(session.label)
        verified = contact is not None and contact.settings.authenticate != "none"
        receiver = Receiver(self._receiving, session, verified, partial(self._warn, session))
        self._receivers[session] = receiver
        self._route(session, receiver, None, handshakeSeconds)

    def _route(
        self,
        session: ICLASession,
        receiver: Receiver,
        before: routes.Route | None,
        handshakeSeconds: float,
    ) -> None:
        route = routes.route(self._plan, session)
        receiver.direct(route, self._sending[route.forward] if route.forward else None)
        if route.complaint and not (before and before.complaint == route.complaint):
            self._warn(session, route.complaint)
        sending = self._sending[route.collects] if route.collects else None
        if sending and receiver.sender in sending.senders:
            return
        _stopSending(receiver)
        if sending and session.parameters.canSend:
            carries = self._carries.get(session, Carries.ALL)
            receiver.sender = sending.add(session, handshakeSeconds, carries)
            receiver.sending = sending

    def _warn(self, session: ICLASession, line: str) -> None:
        who = describePeer(session.peer)
        self._peerLog.warn(hostOf(session.peer.address), f"{session.label} with {who}: {line}")


def _stopSending(receiver: Receiver) -> None:
    if receiver.sending and receiver.sender:
        receiver.sending.remove(receiver.sender)
