"""When a file that did not get through is tried again, and when it is given up."""

from dataclasses import dataclass

from ..values import RefusalReason

_LONGEST_WAIT = 60
_REFUSALS = 10
_REFUSALS_AMONG_DELIVERIES = 6
_REFUSALS_FOR_ROOM = 60


@dataclass(slots=True)
class History:
    """What has gone wrong with one file."""

    setbacks: int = 0
    breaks: int = 0
    """Sessions that broke while it was the oldest under way, and without its getting further."""
    furthest: int = 0
    handovers: int = 0
    """Sessions that were given up for dead while it was the oldest under way."""
    reportedOpen: bool = False
    reportedStuck: bool = False
    refusals: int = 0
    """Those in a row that count against it."""
    deliveredAtFirst: int = 0
    deliveredAtLast: int = 0
    relentedAtLast: int | None = None

    def nextWait(self) -> int:
        self.setbacks += 1
        return min(1 << min(self.setbacks - 1, 10), _LONGEST_WAIT)


class Refusals:
    """Tells a file that a peer will never take from a peer that can take nothing just now."""

    def __init__(self) -> None:
        self._delivered = 0
        self._relented = 0
        """Deliveries of files that had been refused, which show that refusals pass."""

    def noteDelivery(self, history: History | None) -> None:
        self._delivered += 1
        if history and history.relentedAtLast is not None:
            self._relented += 1

    def isHopeless(self, history: History, reason: RefusalReason) -> bool:
        """Note one more refusal of a file."""
        if history.relentedAtLast != self._relented:
            history.refusals, history.relentedAtLast = 0, self._relented
            history.deliveredAtFirst = history.deliveredAtLast = self._delivered
        singledOut = history.deliveredAtLast != self._delivered
        history.deliveredAtLast = self._delivered
        if reason is RefusalReason.UNKNOWN:
            # So IBR-DTN refuses duplicates, and an outbox may hold nothing else.
            history.refusals += 1
            othersGo = history.deliveredAtFirst != self._delivered
            return history.refusals >= (_REFUSALS_AMONG_DELIVERIES if othersGo else _REFUSALS)
        history.refusals += singledOut
        full = reason is RefusalReason.NO_RESOURCES
        return history.refusals >= (_REFUSALS_FOR_ROOM if full else _REFUSALS)
