"""The agent that joins sessions to the spool."""

from functools import partial

from twisted.logger import Logger
from zope.interface import implementer

from ...common.peerlog import PeerLog
from ...common.text import describePeer, hostOf
from ...errors import Refusal
from ...interfaces import IBundleAgent, IBundleSink, ICLASession, IReception
from ...spool.disk import Disk
from ...spool.intake import Intake, senderInNames
from ...spool.layout import Spool
from ...spool.outbox import Outbox
from ...spool.sink import SpoolSink
from ...values import SessionState
from .. import routes
from ..counters import Counters
from ..plan import Plan
from .courier import Courier

_log = Logger("tcpcl")
_TICKS_PER_RETRY = 5


class Traffic:
    """What one established session is doing."""

    def __init__(
        self,
        session: ICLASession,
        intake: Intake,
        waits: bool,
        counters: Counters,
        peerLog: PeerLog,
    ) -> None:
        self._session = session
        self._intake = intake
        self._waits = waits
        self._counters = counters
        self._peerLog = peerLog
        self._who = describePeer(session.peer)
        self._sender = senderInNames(session.peer)
        self.sinks: dict[SpoolSink, None] = {}
        self.courier: Courier | None = None

    def receive(self, reception: IReception) -> SpoolSink:
        try:
            sink = SpoolSink(
                self._intake, reception, self._sender, self._waits, self._waiting, self._ended
            )
        except Refusal:
            self._counters.count(self._session.label, "received", "failed")
            raise
        self.sinks[sink] = None
        return sink

    def sessionEnded(self) -> None:
        for sink in self.sinks:
            sink.strand(onlyCopy=not self._session.parameters.acks)

    def warn(self, line: str) -> None:
        session = self._session
        self._peerLog.warn(
            hostOf(session.peer.address), f"{session.label} with {self._who}: {line}"
        )

    def _waiting(self, why: str) -> None:
        self.warn(f"holding the peer back until there is room: {why}")

    def _ended(self, sink: SpoolSink, name: str | None) -> None:
        del self.sinks[sink]
        if name is None:
            self._counters.count(self._session.label, "received", "failed")
            return
        size = sink.reception.received
        self._counters.count(self._session.label, "received", "stored", size)
        _log.info(
            "received {where}/{name} ({size} octets) from {peer}",
            where=self._intake.where,
            name=name,
            size=size,
            peer=self._who,
        )


@implementer(IBundleAgent)
class SpoolAgent:
    def __init__(self, plan: Plan, spool: Spool, disk: Disk) -> None:
        self._plan = plan
        self._spool = spool
        self._disk = disk
        self._peerLog = PeerLog(disk.clock, plan.settings.logLimit)
        self._intakes: dict[str | None, Intake] = {}
        self._ticks = 0
        self.counters = Counters()
        self.traffic: dict[ICLASession, Traffic] = {}
        self.outboxes = {
            name: Outbox(
                disk,
                spool.outbox(name),
                spool.failed,
                peer.settings.settle,
                partial(self.counters.setAside.update, [name]),
            )
            for name, peer in plan.peers.items()
        }

    def start(self) -> None:
        """The spool must be open."""
        disk, spool, quota = self._disk, self._spool, self._plan.settings.spoolQuota
        self._intakes[None] = Intake(disk, spool, spool.inbox, quota)
        for name in {contact.settings.forward for contact in self._plan.contacts.values()}:
            if name:
                onStored = self.outboxes[name].add
                self._intakes[name] = Intake(disk, spool, spool.outbox(name), quota, onStored)

    def tick(self) -> None:
        for outbox in self.outboxes.values():
            outbox.tick()
        for intake in self._intakes.values():
            intake.quota.tick()
        self._ticks += 1
        if self._ticks % _TICKS_PER_RETRY == 0:
            self._disk.retry()

    def sessionStateChanged(self, session: ICLASession, state: SessionState) -> None:
        if state is SessionState.ESTABLISHED:
            self._established(session)
        elif session.ending:
            if (traffic := self.traffic.get(session)) and traffic.courier:
                traffic.courier.stop()
            if state is not SessionState.ENDING:
                if traffic:
                    self.traffic.pop(session).sessionEnded()
                self.counters.endings[session.label, type(session.ending).__name__] += 1

    def sessionIdleChanged(self, session: ICLASession, idle: bool) -> None:
        """Closing idle sessions is the CLA's job."""

    def receptionStarted(self, session: ICLASession, reception: IReception) -> IBundleSink:
        return self.traffic[session].receive(reception)

    def _established(self, session: ICLASession) -> None:
        route = routes.route(self._plan, session)
        intake = self._intakes[route.forward]
        traffic = Traffic(session, intake, route.waitsForRoom, self.counters, self._peerLog)
        self.traffic[session] = traffic
        if route.collects and session.parameters.canSend:
            outbox = self.outboxes[route.collects]
            traffic.courier = Courier(session, route.collects, outbox, self.counters)
            traffic.courier.start()
        elif route.complaint:
            traffic.warn(route.complaint)
