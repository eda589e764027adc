"""The peers that the daemon dials, and the change from one set of them to another."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from twisted.internet.defer import CancelledError, Deferred

from ..agents.interface import IDaemonAgent
from ..errors import SessionEnded
from ..interfaces import ICLAPeer
from .layers import Assignment


@dataclass(frozen=True)
class _Dialled:
    assignment: Assignment
    peer: ICLAPeer
    demand: Deferred[None] | None


class Peers:
    def __init__(self, agent: IDaemonAgent) -> None:
        self._agent = agent
        self._dialled: dict[str, _Dialled] = {}

    def get(self, name: str) -> ICLAPeer | None:
        return self._dialled[name].peer if name in self._dialled else None

    def change(self, wanted: Mapping[str, Assignment]) -> None:
        """Sessions with a peer that is changed or removed end in good order."""
        for name, old in list(self._dialled.items()):
            if old.assignment != wanted.get(name):
                del self._dialled[name]
                if old.demand:
                    old.demand.cancel()
                old.peer.remove()
        for name, new in wanted.items():
            if name not in self._dialled:
                peer, demand = new.cla.addPeer(new.address, new.overrides), None
                if new.effective["on-demand"]:
                    demand = Deferred.fromCoroutine(self._dialOnDemand(name, peer))
                self._dialled[name] = _Dialled(new, peer, demand)

    async def _dialOnDemand(self, name: str, peer: ICLAPeer) -> None:
        with suppress(SessionEnded, CancelledError):
            while True:
                await self._agent.whenWork(name)
                session = await peer.whenConnected()
                await session.whenEnded()
