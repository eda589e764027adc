"""The order in which the files of an outbox go."""

import heapq
from collections import deque
from collections.abc import Callable

from .disk import Disk, Timer
from .files import WAITING, QueuedFile, State

_LET_PAST = 100


class FileQueue:
    """Urgent files go first, and then the oldest. `onReady` hears that a wait has ended.

    A file that is dropped stays in its heap, as `GONE`, until it comes to the top.
    """

    def __init__(self, disk: Disk, onReady: Callable[[], None]) -> None:
        self.files: dict[str, QueuedFile] = {}
        self._clock = disk.clock
        self._onReady = onReady
        self._ready: list[tuple[bool, int, str, QueuedFile]] = []
        self._putOff: list[tuple[float, QueuedFile]] = []
        self._givingWay: deque[tuple[int, QueuedFile]] = deque()
        self._taken = self._dropped = 0
        self._timer = Timer(disk, self._release)

    def makeReady(self, file: QueuedFile) -> None:
        file.state = State.READY
        heapq.heappush(self._ready, (not file.urgent, file.order, file.name, file))

    def putOff(self, file: QueuedFile, until: float) -> None:
        file.state = State.PUT_OFF
        heapq.heappush(self._putOff, (until, file))
        self._timer.by(until)

    def giveWay(self, file: QueuedFile) -> None:
        """Let others go first, but only so many, or a backlog would starve it."""
        file.state = State.READY
        self._givingWay.append((self._taken + _LET_PAST, file))

    def first(self) -> QueuedFile | None:
        ready, givingWay = self._ready, self._givingWay
        while givingWay and (givingWay[0][0] <= self._taken or givingWay[0][1].state is State.GONE):
            if (file := givingWay.popleft()[1]).state is not State.GONE:
                self.makeReady(file)
        while ready and ready[0][3].state is State.GONE:
            heapq.heappop(ready)
        return ready[0][3] if ready else givingWay[0][1] if givingWay else None

    def takeFirst(self) -> None:
        """The one that `first` has just given."""
        file = heapq.heappop(self._ready)[3] if self._ready else self._givingWay.popleft()[1]
        file.state = State.TAKEN
        self._taken += 1

    def drop(self, file: QueuedFile) -> None:
        del self.files[file.name]
        waiting, file.state = file.state in WAITING, State.GONE
        self._dropped += waiting
        if self._dropped > len(self.files) + 1000:
            self._dropped = 0
            self._ready = sorted(one for one in self._ready if one[3].state is not State.GONE)
            self._putOff = sorted(one for one in self._putOff if one[1].state is not State.GONE)

    def _release(self) -> None:
        now = self._clock.seconds()
        while self._putOff and self._putOff[0][0] <= now:
            if (file := heapq.heappop(self._putOff)[1]).state is not State.GONE:
                self.makeReady(file)
        if self._putOff:
            self._timer.by(self._putOff[0][0])
        self._onReady()
