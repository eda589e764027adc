"""When bundles that failed are tried again. hardy keeps them, but has no timer for that."""

from collections.abc import Callable
from dataclasses import dataclass

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from ...settings.table import Settings

_BUNDLES_REMEMBERED = 4096
_NODES_REMEMBERED = 4096
_RECOVERY_ALLOWED = 3600


@dataclass
class _PutOff:
    backOff: float = 0
    due: float = 0
    owesATurn: bool = False
    """Whether the bundles behind it have yet to be let past."""


class Retries:
    """hardy offers the oldest bundle first, so one that keeps failing has to let others past."""

    def __init__(self, clock: IReactorTime, settings: Settings, recall: Callable[[], None]) -> None:
        self._clock = clock
        self._first, self._longest = settings.redialMin, settings.redialMax
        self._recall = recall
        self._putOff: dict[tuple[str, int], _PutOff] = {}
        self._backOffs: dict[str, float] = {}
        self._timers: dict[str, IDelayedCall] = {}
        self._recovery: IDelayedCall | None = None

    def mayTry(self, nodeID: str, bundle: bytes) -> bool:
        if not self._putOff or not (putOff := self._putOff.get((nodeID, hash(bundle)))):
            return True
        owed, putOff.owesATurn = putOff.owesATurn, False
        return not owed and putOff.due <= self._clock.seconds()

    def delivered(self, nodeID: str, bundle: bytes) -> None:
        if self._putOff:
            self._putOff.pop((nodeID, hash(bundle)), None)
        if self._backOffs.pop(nodeID, None) and (timer := self._timers.get(nodeID)):
            # The peer takes bundles again, and more may lie behind the one that failed.
            timer.reset(min(self._first, max(timer.getTime() - self._clock.seconds(), 0)))

    def failed(self, nodeID: str, bundle: bytes, interrupted: bool) -> None:
        key = nodeID, hash(bundle)
        known = key in self._putOff
        putOff = self._putOff[key] = self._putOff.pop(key, _PutOff())
        if interrupted:
            # Once is the link's fault. Twice may be a peer that refuses by closing.
            putOff.owesATurn = known
        else:
            putOff.backOff = self._next(putOff.backOff)
            putOff.due = self._clock.seconds() + putOff.backOff
        if len(self._putOff) > _BUNDLES_REMEMBERED:
            del self._putOff[next(iter(self._putOff))]

    def recallLater(self, nodeID: str) -> None:
        if nodeID not in self._timers:
            backOff = self._backOffs[nodeID] = self._next(self._backOffs.pop(nodeID, 0))
            self._timers[nodeID] = self._clock.callLater(backOff, self._due, nodeID)
            if len(self._backOffs) > _NODES_REMEMBERED:
                del self._backOffs[next(iter(self._backOffs))]

    def recallSoon(self, nodeID: str) -> None:
        self._backOffs.pop(nodeID, None)
        if timer := self._timers.pop(nodeID, None):
            timer.cancel()
        self.recallLater(nodeID)

    def followRecovery(self, wait: float = 1.0) -> None:
        """A hardy that has restarted recovers its store while it runs. It does not say when it has
        finished, nor offer what it finds. So we recall at doubling intervals for a while."""

        def due() -> None:
            self._recovery = None
            self._recall()
            if wait < _RECOVERY_ALLOWED:
                self.followRecovery(2 * wait)

        self._recovery = self._clock.callLater(wait, due)

    def cancel(self) -> None:
        if self._recovery:
            self._recovery.cancel()
            self._recovery = None
        while self._timers:
            self._timers.popitem()[1].cancel()

    def _next(self, backOff: float) -> float:
        return min(max(2 * backOff, self._first), self._longest)

    def _due(self, nodeID: str) -> None:
        del self._timers[nodeID]
        self._recall()
