"""How much may be unacknowledged, and in what size of segment."""

from collections import deque
from math import inf

_FIRST_WINDOW = 16 * 2**10
_LEAST_WINDOW = 2 * 2**10
_LEAST_TWO_WAY_WINDOW = 8 * 2**10
_LONGEST_TWO_WAY_ROUND_TRIP = 3.0
_PACKET = 1400
_LARGEST_SEGMENT = 2**20
_SEGMENTS_PER_WINDOW = 8
_FASTEST_GROWTH = 8
_QUEUE_SECONDS = 1.0
_LONGEST_ACK_GAP = 15.0
_LEAST_PATIENCE, _PATIENCE, _TWO_WAY_PATIENCE = 0.25, 10.0, 120.0


class Window:
    """Bounds the unacknowledged octets to what the link clears in two round trips and a second.

    The kernel and a modem will swallow minutes' worth of a slow link's data, and our acks would
    wait behind it. Only the peer's acks tell the true speed, so each write is timed to its ack.
    """

    def __init__(self, roundTrip: float | None) -> None:
        self.size = _FIRST_WINDOW
        self.sent = self.acked = 0
        self.roundTrip = roundTrip
        self.peerAcksSegments = False
        """Some ack has come before its bundle was sent whole, which DTNME's never do."""
        self._writes: deque[tuple[int, float, int]] = deque()
        """For each: `sent` after it, its time, and `acked` at that time."""
        self._measured = self._untimed = 0
        self._mostGrowth = _FASTEST_GROWTH
        self._lastTook = self._quietSince = 0.0
        self._ackGap = self._ackGapUntil = 0.0
        # The peer's own data, behind which its acks may wait.
        self._incoming = 0
        self._midSegmentAt = self._betweenSegmentsAt = -inf

    def wantsTrial(self, length: int, segment: int) -> bool:
        """Whether to begin with a tiny segment, whose ack is soon back even on a slow link."""
        return not self.sent and length > self.size and segment > _PACKET

    def segment(self) -> int:
        return min(self.size // _SEGMENTS_PER_WINDOW, _LARGEST_SEGMENT)

    def room(self) -> int:
        return self.size - (self.sent - self.acked)

    def wrote(self, octets: int, now: float) -> None:
        if self.sent == self.acked:
            self._quietSince, self._incoming = now, 0
        self.sent += octets
        self._writes.append((self.sent, now, self.acked))

    def writeOff(self, octets: int) -> None:
        """These will never be acknowledged, so what is in flight can no longer be timed."""
        self.acked += octets
        if octets and self.acked < self.sent:
            self._untimed = self.sent

    def read(self, payload: int, midSegment: bool, now: float) -> None:
        """Take in what one read has brought: acks, and so many octets of the peer's bundles."""
        if self._writes and self.acked != self._measured:
            self._measure(now)
            self._measured, self._quietSince, self._incoming = self.acked, now, 0
        self._incoming += payload
        if midSegment and payload:
            self._midSegmentAt = now
        elif not midSegment:
            self._betweenSegmentsAt = now

    def widenAt(self, oldestIsCutShort: bool, now: float) -> float:
        """When to stop waiting for an ack that the peer may be holding until it has more."""
        roundTrip = self.roundTrip or 0.0
        patience = _PATIENCE + 2 * roundTrip
        if oldestIsCutShort and not self.peerAcksSegments:
            # On a slow link, one packet takes many times as long as the handshake's few octets.
            patience = max(_LEAST_PATIENCE, min(30 * roundTrip, roundTrip + 3), 2 * self._lastTook)
        if self._incoming > self.size * max(now - self._quietSince, 1.0) * 2:
            return self._quietSince + patience
        latest = self._quietSince + _TWO_WAY_PATIENCE
        if self._midSegmentAt > self._betweenSegmentsAt:
            return latest
        return min(max(self._quietSince, self._midSegmentAt) + patience, latest)

    def widen(self, now: float) -> None:
        self.size = _FASTEST_GROWTH * (self.sent - self.acked)
        self._quietSince, self._incoming = now, 0

    def _measure(self, now: float) -> None:
        writes, oldest = self._writes, self._writes[0][1]
        while writes[0][0] < self.acked:
            writes.popleft()
        _, began, ackedThen = writes.popleft() if writes[0][0] == self.acked else writes[0]
        if self.acked <= self._untimed:
            return
        took = self._lastTook = max(now - began, 1e-6)
        if took < _LEAST_PATIENCE and (self.acked - ackedThen) * _FASTEST_GROWTH <= self.size:
            # So little was in flight, and for so short a time, that nothing below would change.
            self.roundTrip = took if self.roundTrip is None else min(self.roundTrip, took)
            return
        path, least = took, _LEAST_WINDOW
        if self._midSegmentAt > began:
            # If each side took its wait behind the other's data for the length of the path, each
            # would lengthen the other's without end.
            path, least = min(took, _LONGEST_TWO_WAY_ROUND_TRIP), _LEAST_TWO_WAY_WINDOW
        roundTrip = self.roundTrip = min(path if self.roundTrip is None else self.roundTrip, took)
        self._noteAckGap(now - max(self._quietSince, self._midSegmentAt, oldest), roundTrip, now)

        unqueued, allowed = roundTrip + self._ackGap, roundTrip + _QUEUE_SECONDS
        growth = min((unqueued + allowed) / took, _FASTEST_GROWTH)
        if (took - unqueued) * self._mostGrowth < allowed:
            growth = max(growth, self._mostGrowth)
        fitting = int((self.acked - ackedThen) * growth)
        if growth >= 1:
            self.size = max(self.size, fitting)
            return
        # The link's rate is found, so there is no more need to leap.
        self.size, self._mostGrowth = max(fitting, least), 1
        if fitting < least:
            # So little cannot be a queue: the path itself has become slower.
            self.roundTrip = path

    def _noteAckGap(self, gap: float, roundTrip: float, now: float) -> None:
        """Where acks come in bursts, the window must also last from one to the next."""
        if gap >= self._ackGap or now > self._ackGapUntil:
            self._ackGap = min(gap, _LONGEST_ACK_GAP)
            self._ackGapUntil = now + 3 * (self._ackGap + roundTrip)
