"""Files carry the wall clock's time. This makes sense of it although that clock may be set."""

import time
from math import inf

_SMALLEST_STEP = 0.25


class WallClock:
    """Call `look` before the other methods, which answer as of then. Times are in nanoseconds."""

    def __init__(self) -> None:
        self._lead = time.time() - time.monotonic()
        self._steppedAt = -inf
        self._setBack = 0
        self.look()

    def look(self) -> None:
        self._now, monotonic = time.time_ns(), time.monotonic()
        lead = self._now / 1e9 - monotonic
        if abs(lead - self._lead) > _SMALLEST_STEP:
            self._steppedAt = monotonic
            self._setBack += int(max(self._lead - lead, 0) * 1e9)
        self._lead = lead
        self._steadyFor = monotonic - self._steppedAt

    @property
    def wasSetBack(self) -> bool:
        return self._setBack > 0

    def age(self, changed: int) -> float:
        """The seconds that have surely passed since a file was changed."""
        return max(min((self._now - changed) / 1e9, self._steadyFor), 0)

    def order(self, modified: int, changed: int) -> int:
        """A file's place in a queue. One written after a step back must not jump ahead."""
        return modified + self._setBack if changed <= self._now else modified
