"""Keeps hardy's list of peers in step with ours, over one link."""

from twisted.internet.defer import Deferred

from ...common.peerlog import PeerLog
from .wire import HardyLink

_NOBODY = "dtn://tcpcl-tw.invalid/"


class Announcer:
    """A peer's address is its Node ID.

    Requests go one at a time, since hardy carries out in any order those that it has at once.
    """

    def __init__(self, link: HardyLink, log: PeerLog) -> None:
        self._link = link
        self._log = log
        self._announced: set[str] = set()
        self._changes: dict[str, bool] = {}
        self._busy = False

    def announce(self, nodeID: str, reachable: bool) -> None:
        self._changes[nodeID] = reachable
        if not self._busy:
            self._busy = True
            Deferred.fromCoroutine(self._applyChanges())

    def recall(self) -> None:
        """Have hardy offer again the bundles that failed.

        It does that only when a route is added. Removing the real route and adding it again would
        also repeat the bundle that is under way, so a route to nobody comes and goes instead.
        """
        self.announce(_NOBODY, True)

    async def _applyChanges(self) -> None:
        while self._changes:
            nodeID = next(iter(self._changes))
            reachable = self._changes.pop(nodeID)
            if reachable and nodeID not in self._announced:
                await self._add(nodeID)
            if nodeID in self._announced and (nodeID == _NOBODY or not reachable):
                await self._link.removePeer(nodeID.encode())
                self._announced.remove(nodeID)
        self._busy = False

    async def _add(self, nodeID: str) -> None:
        if objection := await self._link.addPeer(nodeID.encode(), nodeID):
            self._log.warn(None, f"{nodeID} cannot be a peer of hardy: {objection}")
        else:
            self._announced.add(nodeID)
