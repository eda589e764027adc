"""How fast octets have lately moved, for `status`."""

_WINDOW = 5
_STOPPED_AFTER = 30


class Rate:
    def __init__(self) -> None:
        self.total = 0
        self._older = self._newer = (-float(_STOPPED_AFTER), 0)
        """The time, and the total by then."""
        self._last = -float(_STOPPED_AFTER)

    def add(self, octets: int, now: float) -> None:
        self.total += octets
        if now - self._newer[0] >= _WINDOW:
            earlier, self._newer = self._newer, (now, self.total)
            self._older = self._newer if now - self._last >= _STOPPED_AFTER else earlier
        self._last = now

    def perSecond(self, now: float) -> float | None:
        since, total = self._older
        if now - self._last >= _STOPPED_AFTER or now <= since or self.total == total:
            return None
        return (self.total - total) / (now - since)
