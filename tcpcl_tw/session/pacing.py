"""How much to send, and in what size of segment."""

from math import inf

_FIRST_WINDOW = 16 * 2**10
_LEAST_WINDOW = 2 * 2**10
_LEAST_CROWDED_WINDOW = 8 * 2**10
_LARGEST_SEGMENT = 2**20
_SEGMENTS_PER_WINDOW = 8
_FASTEST_GROWTH = 8
_QUEUE_SECONDS = 1.0
PATIENCE = 10.0
_CROWDED_PATIENCE = 120.0
_CROWDED_ROUND_TRIP = 3.0


class Window:
    """Bounds the unacknowledged octets to what the link clears in two round trips and a second.

    The kernel and a modem will swallow minutes' worth of a slow link's data, and our acks would
    wait behind it. Only the peer's acks tell the true speed, so one flight at a time is timed.

    While the peer sends too, its acks wait behind its own data. If each side took that wait for
    the length of the path, each would lengthen the other's without end.
    """

    __slots__ = (
        "_flight",
        "_lastAcked",
        "_quietSince",
        "_roundTrip",
        "acked",
        "crowdedAt",
        "sent",
        "size",
    )

    def __init__(self) -> None:
        self.size = _FIRST_WINDOW
        self.sent = self.acked = self._lastAcked = 0
        self._quietSince = 0.0
        self.crowdedAt = -inf
        """When bundle data last came from the peer."""
        self._roundTrip: float | None = None
        self._flight: tuple[float, int, int] | None = None

    @property
    def segment(self) -> int:
        return min(self.size // _SEGMENTS_PER_WINDOW, _LARGEST_SEGMENT)

    def room(self, now: float) -> int:
        if self.acked != self._lastAcked or self.acked == self.sent:
            self._lastAcked, self._quietSince = self.acked, now
            self._measure(now)
        elif self.sent - self.acked >= self.size and now - self._quietSince >= self._patience(now):
            # A peer that saves up its acks must not deadlock us.
            self._quietSince = now
            self.size = 4 * (self.sent - self.acked)
        return self.size - (self.sent - self.acked)

    def wrote(self, octets: int, now: float) -> None:
        self.sent += octets
        if self._flight is None:
            self._flight = now, self.sent, self.sent - self.acked

    def _patience(self, now: float) -> float:
        return _CROWDED_PATIENCE if now - self.crowdedAt < PATIENCE else PATIENCE

    def _measure(self, now: float) -> None:
        if self._flight is None:
            return
        began, end, octets = self._flight
        took = max(now - began, 1e-6)
        path, least = took, _LEAST_WINDOW
        if self.crowdedAt > began:
            path, least = min(took, _CROWDED_ROUND_TRIP), _LEAST_CROWDED_WINDOW
        if self._roundTrip is None:
            self._roundTrip = path
        if self.acked < end:
            return
        self._flight = None
        self._roundTrip = min(self._roundTrip, took)
        horizon = 2 * self._roundTrip + _QUEUE_SECONDS
        fitting = int(octets * min(horizon / took, _FASTEST_GROWTH))
        if took <= horizon:
            self.size = max(self.size, fitting)
        elif fitting > least:
            self.size = fitting
        else:
            # So little cannot be a queue: the path itself has become slower.
            self.size, self._roundTrip = least, path


class RateLimit:
    """Shares a rate among sessions: each waits, after a write, until that write is paid for."""

    def __init__(self, perSecond: float) -> None:
        self._perSecond = perSecond
        self._paidUntil = 0.0
        self.burst = max(1, int(perSecond / 10))

    def charge(self, octets: int, now: float) -> float:
        # The slack makes up for timers that fire late.
        self._paidUntil = max(self._paidUntil, now - 0.02) + octets / self._perSecond
        return self._paidUntil
