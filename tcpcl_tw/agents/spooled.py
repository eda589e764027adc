"""The spool as the daemon's agent."""

from collections.abc import Collection
from functools import partial
from itertools import islice
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.task import LoopingCall
from zope.interface import implementer

from ..common.clock import monotonicClock
from ..interfaces import ICLASession
from ..spool.disk import Disk
from ..spool.layout import Spool
from ..spool.outbox import Outbox
from . import routes
from .interface import IDaemonAgent
from .plan import Contact, Plan
from .spool.agent import SpoolAgent

_TICK = 0.1
_TRANSFERS_SHOWN = 20


@implementer(IDaemonAgent)
class SpoolOnly(SpoolAgent):
    def __init__(self, reactor: Any, plan: Plan, spool: Spool) -> None:
        super().__init__(plan, spool, Disk(reactor))
        self._ticker = LoopingCall(self.tick)
        self._ticker.clock = monotonicClock(reactor)

    @property
    def sessions(self) -> Collection[ICLASession]:
        return self.traffic.keys()

    def start(self) -> None:
        self._disk.start()
        super().start()
        self._ticker.start(_TICK)

    def stop(self) -> Deferred[None]:
        async def stop() -> None:
            self._ticker.stop()
            await self._disk.stop()

        return Deferred.fromCoroutine(stop())

    def replan(self, plan: Plan) -> None:
        self._plan, spool, intakes = plan, self._spool, dict(self._intakes)
        for name in plan.peers.keys() - self.outboxes.keys():
            settle, count = plan.peers[name].settings.settle, self.counters.setAside.update
            self.outboxes[name] = Outbox(
                self._disk, spool.outbox(name), spool.failed, settle, partial(count, [name])
            )
        super().start()
        self._intakes |= intakes

    def whenNodeID(self) -> Deferred[str]:
        return Deferred()

    def overrides(self, contact: Contact) -> dict[str, Any]:
        return {}

    def whenWork(self, name: str) -> Deferred[None]:
        return self.outboxes[name].whenWork()

    def connectedPeers(self) -> Collection[str | None]:
        return {self._peerOf(session) for session in self.traffic if not session.ending}

    def describe(self) -> None:
        return None

    def describeQueue(self, name: str) -> dict[str, Any]:
        return self.outboxes[name].describe()

    def describePeer(self, name: str) -> dict[str, Any]:
        return {}

    def describeSpool(self) -> dict[str, Any]:
        return {}

    def describeSession(self, session: ICLASession) -> dict[str, Any]:
        traffic = self.traffic.get(session)
        sending = traffic.courier.running if traffic and traffic.courier else {}
        receiving = traffic.sinks if traffic else {}
        return {
            "peer": self._peerOf(session) if traffic or session.active else None,
            "transfers": len(sending) + len(receiving),
            "sending": [
                {"name": name, "done": done, "length": length}
                for name, (done, length) in islice(sending.items(), _TRANSFERS_SHOWN)
            ],
            "receiving": [
                {"done": sink.reception.received, "length": sink.reception.length}
                for sink in islice(receiving, _TRANSFERS_SHOWN)
            ],
        }

    def _peerOf(self, session: ICLASession) -> str | None:
        known = session.label in self._plan.contacts
        return routes.route(self._plan, session).collects if known else None
