"""Passes forwarded bundles straight on while the next hop answers quickly, with no file.

The sender's last ack waits for the next hop's. A bundle that the next hop does not take, or not
soon, is stored in the outbox like any other, and is acknowledged then.
"""

from collections import deque
from collections.abc import Callable

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from ...spool.disk import Disk, Timer
from ...spool.files import QueuedFile
from ...spool.outbox import Outbox
from ...spool.sink import SpoolSink
from .sender import Sender

PATIENCE = 1.0
_MOST_BUNDLES, _MOST_OCTETS = 2**14, 64 * 2**20
_MOST_FILES_AHEAD, _MOST_OCTETS_AHEAD = 4096, 8 * 2**20


class _Bundle:
    __slots__ = ("_onSafe", "_storing", "safe", "sink", "wasSent")

    def __init__(self, sink: SpoolSink, onSafe: Callable[["_Bundle"], None]) -> None:
        self.sink = sink
        self.wasSent = False
        self.safe: Deferred[None] = Deferred()
        self._onSafe = onSafe
        self._storing: Deferred[QueuedFile | None] | None = None

    @property
    def name(self) -> str:
        return self.sink.name

    def sent(self, delivered: bool) -> Deferred[QueuedFile | None] | None:
        if self._storing is None and delivered:
            self._onSafe(self)
            self.sink.passedOn()
            self.safe.callback(None)
        elif self._storing is None:
            self.store()
        return self._storing

    def store(self) -> None:
        self._onSafe(self)
        storing = self.sink.store(taken=self.wasSent)
        self._storing = storing.addCallbacks(self._stored, self._notStored)

    def _stored(self, _: None) -> QueuedFile | None:
        self.safe.callback(None)
        return self.sink.queued

    def _notStored(self, failure: Failure) -> None:
        self.safe.errback(failure)


class PassThrough:
    """`nextHop` gives the sender to use, and `filesFirst` whether stored bundles wait to go."""

    def __init__(
        self,
        disk: Disk,
        outbox: Outbox,
        nextHop: Callable[[], Sender | None],
        filesFirst: Callable[[], bool],
    ) -> None:
        self._clock = disk.clock
        self._outbox = outbox
        self._nextHop = nextHop
        self._filesFirst = filesFirst
        self._held: dict[_Bundle, None] = {}
        """Those that are neither stored nor acknowledged, oldest first."""
        self._octets = 0
        self._behindFiles: deque[_Bundle] = deque()
        self._timer = Timer(disk, self._checkPatience)
        self._restUntil = 0.0

    def offer(self, sink: SpoolSink) -> Deferred[None] | None:
        """Fires once the bundle is safe. None if it had better be stored."""
        sender = self._nextHop()
        if not (sender and self._suits(sender, sink)):
            # Or it would overtake them.
            self.storeUnsent()
            return None
        bundle = _Bundle(sink, self._release)
        if not self._held:
            self._timer.within(PATIENCE)
        self._held[bundle] = None
        self._octets += sink.reception.received
        if self._behindFiles or self._filesFirst():
            self._behindFiles.append(bundle)
        else:
            _send(bundle, sender)
        return bundle.safe

    def proceed(self) -> None:
        """Files have gone, or the senders have changed."""
        while self._behindFiles:
            if (sender := self._nextHop()) is None or self._outbox.paused:
                self.storeUnsent()
            elif self._filesFirst():
                return
            else:
                _send(self._behindFiles.popleft(), sender)

    def storeUnsent(self) -> None:
        while self._behindFiles:
            self._behindFiles.popleft().store()

    def _suits(self, sender: Sender, sink: SpoolSink) -> bool:
        if self._held:
            crowded = len(self._held) >= _MOST_BUNDLES or self._octets >= _MOST_OCTETS
            return not (crowded or self._outbox.paused)
        return (
            sender.answersQuickly
            and sender.octets < _MOST_OCTETS_AHEAD
            and sink.arrivedAt >= self._restUntil
            and self._outbox.count < _MOST_FILES_AHEAD
            and not self._outbox.paused
            and not (sender.running and sink.arrivedAt - sender.heardAt > PATIENCE)
        )

    def _release(self, bundle: _Bundle) -> None:
        del self._held[bundle]
        self._octets -= bundle.sink.reception.received

    def _checkPatience(self) -> None:
        if not self._held:
            return
        now, due = self._clock.seconds(), next(iter(self._held)).sink.arrivedAt + PATIENCE
        if now < due:
            self._timer.by(due)
            return
        self._restUntil = now + PATIENCE
        self._behindFiles.clear()
        for bundle in list(self._held):
            bundle.store()


def _send(bundle: _Bundle, sender: Sender) -> None:
    sink, bundle.wasSent = bundle.sink, True
    sender.send(bundle, sink.contents(), sink.keyForNextHop() if sender.resumes else None)
