"""Hands hardy the bundles that arrive. The last ack of each waits for hardy's answer."""

from collections import deque
from collections.abc import Callable
from typing import Any

from twisted.internet.defer import Deferred
from zope.interface import implementer

from ...agent import gather
from ...errors import ReceptionFailed, Refusal
from ...interfaces import IBundleSink, ICLASession, IReception
from ...values import RefusalReason
from ..counters import Counters
from .wire import HardyLink

# hardy queues without bound whatever it is given.
_BUNDLES_IN_FLIGHT = 64
_OCTETS_IN_FLIGHT = 16 * 2**20
_OCTETS_QUEUED = 32 * 2**20


@implementer(IBundleSink)
class _Arrival:
    __slots__ = ("_chunks", "_ended", "bundle", "nodeID", "reception", "session", "stored")

    def __init__(
        self,
        session: ICLASession,
        reception: IReception,
        nodeID: str | None,
        ended: Callable[["_Arrival"], None],
    ) -> None:
        self.session = session
        self.reception = reception
        self.nodeID = nodeID
        self.bundle = b""
        self.stored: Deferred[None] = Deferred()
        self._chunks: list[bytes] = []
        self._ended = ended

    def write(self, chunk: bytes) -> None:
        gather(self._chunks, chunk)

    def finish(self) -> Deferred[None] | None:
        self.bundle = b"".join(self._chunks)
        self._chunks.clear()
        self._ended(self)
        return self.stored if self.bundle else None

    def abort(self, error: ReceptionFailed) -> None:
        self._ended(self)


class Dispatcher:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._link: HardyLink | None = None
        self._arriving: dict[_Arrival, None] = {}
        self._paused: dict[_Arrival, None] = {}
        self._queued: deque[_Arrival] = deque()
        self._inFlight: dict[_Arrival, None] = {}
        self._octetsQueued = self._octetsInFlight = 0

    def attached(self, link: HardyLink) -> None:
        self._link = link
        self._dispatch()

    def detached(self) -> None:
        """What is unanswered goes again. hardy drops a bundle that it did store."""
        self._link = None
        self._queued.extendleft(reversed(self._inFlight))
        self._octetsQueued += self._octetsInFlight
        self._inFlight, self._octetsInFlight = {}, 0
        for arrival in list(self._arriving):
            self._pause(arrival)

    def onlyCopies(self) -> list[bytes]:
        """The bundles that wait for hardy, and that came on sessions without acks."""
        return [arrival.bundle for arrival in self._queued if not arrival.session.parameters.acks]

    def receive(
        self, session: ICLASession, reception: IReception, nodeID: str | None
    ) -> IBundleSink:
        arrival = _Arrival(session, reception, nodeID, self._ended)
        self._arriving[arrival] = None
        if not self._hasRoom():
            # Some peers delete a bundle that is refused, so they are held back instead.
            self._pause(arrival)
        return arrival

    def sessionEnding(self, session: ICLASession) -> None:
        if self._link is None and session.parameters.acks and self.count(session):
            # Its transfers cannot finish, and the peer still has those bundles.
            session.abort()

    def sessionEnded(self, session: ICLASession) -> None:
        if not session.parameters.acks:
            return
        abandoned = [arrival for arrival in self._queued if arrival.session is session]
        if abandoned:
            self._queued = deque(one for one in self._queued if one.session is not session)
            for arrival in abandoned:
                self._octetsQueued -= len(arrival.bundle)
                self._counters.count(session.label, "received", "failed")
            self._dispatch()

    def count(self, session: ICLASession) -> int:
        held = (*self._arriving, *self._queued, *self._inFlight)
        return sum(arrival.session is session for arrival in held)

    def describe(self, session: ICLASession) -> list[dict[str, Any]]:
        return [
            {"done": arrival.reception.received, "length": arrival.reception.length}
            for arrival in self._arriving
            if arrival.session is session
        ]

    def _hasRoom(self) -> bool:
        return self._link is not None and self._octetsQueued < _OCTETS_QUEUED

    def _pause(self, arrival: _Arrival) -> None:
        self._paused[arrival] = None
        arrival.reception.pauseProducing()

    def _ended(self, arrival: _Arrival) -> None:
        del self._arriving[arrival]
        self._paused.pop(arrival, None)
        if arrival.bundle:
            self._queued.append(arrival)
            self._octetsQueued += len(arrival.bundle)
            self._dispatch()
        else:
            self._counters.count(arrival.session.label, "received", "failed")

    def _dispatch(self) -> None:
        while (
            self._link
            and self._queued
            and len(self._inFlight) < _BUNDLES_IN_FLIGHT
            and self._octetsInFlight < _OCTETS_IN_FLIGHT
        ):
            arrival = self._queued.popleft()
            self._inFlight[arrival] = None
            self._octetsQueued -= len(arrival.bundle)
            self._octetsInFlight += len(arrival.bundle)
            self._link.dispatch(arrival.bundle, arrival.nodeID).addCallback(self._answered, arrival)
        while self._paused and self._hasRoom():
            arrival = next(iter(self._paused))
            del self._paused[arrival]
            arrival.reception.resumeProducing()

    def _answered(self, objection: str | None, arrival: _Arrival) -> None:
        size, label = len(arrival.bundle), arrival.session.label
        del self._inFlight[arrival]
        self._octetsInFlight -= size
        if objection is None:
            arrival.stored.callback(None)
            self._counters.count(label, "received", "stored", size)
        elif arrival.nodeID:
            # hardy's rules for Node IDs are stricter than ours, and the bundle may be fine.
            arrival.nodeID = None
            self._queued.appendleft(arrival)
            self._octetsQueued += size
        else:
            arrival.stored.errback(Refusal(RefusalReason.RETRANSMIT, f"hardy says: {objection}"))
            self._counters.count(label, "received", "failed")
        self._dispatch()
