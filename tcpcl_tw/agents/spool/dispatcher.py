"""Shares one outbox's files among the sessions of its peer, minding that one may be dead."""

from dataclasses import dataclass

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ...common.text import describePeer
from ...interfaces import ICLASession
from ...spool.disk import Disk, Timer
from ...spool.files import SMALL, QueuedFile
from ...spool.names import SenderID
from ...spool.outbox import LOAD_FILES, Outbox, historyOf
from ..counters import Counters
from .passthrough import PassThrough
from .sender import LastBundle, Sender

_log = Logger("tcpcl")
_LEAST_GRACE = 2.0
_SPARE_FOR_URGENT = 4


@dataclass
class OpenFiles:
    """The descriptors of large files under way, over all outboxes.

    A session that has none may take one regardless, so that no peer can starve the others.
    """

    most: int
    used: int = 0

    def allow(self, sender: Sender, urgent: bool) -> bool:
        return not sender.openFiles or self.used < self.most + urgent * _SPARE_FOR_URGENT


class Dispatcher:
    """A peer that reboots and calls again leaves its old session behind, which looks no different
    from a parallel one. So an old session is suspected until it shows life. It then gets one file
    at most, and only when the others are busy, and is given up if it sits on files while they idle.
    """

    def __init__(
        self, disk: Disk, outbox: Outbox, counters: Counters, openFiles: OpenFiles
    ) -> None:
        self.outbox = outbox
        self.lastDelivery = LastBundle()
        self.senders: list[Sender] = []
        self.passThrough = PassThrough(disk, outbox, self._nextHop, self._filesFirst)
        self._clock = disk.clock
        self._counters = counters
        self._openFiles = openFiles
        self._awaited: set[Sender] = set()
        self._taking = False
        self._grace = _LEAST_GRACE
        self._suspicion = Timer(disk, self._abandonTheDead)
        outbox.onChange = self._dispatch

    def add(self, session: ICLASession, handshakeSeconds: float) -> Sender:
        identity = SenderID.of(session.peer)
        for older in self.senders:
            bothDialled = session.active and older.session.active
            if not bothDialled and SenderID.of(older.session.peer) == identity:
                older.suspected, older.heardAt = True, self._clock.seconds()
                self._grace = max(_LEAST_GRACE, 4 * handshakeSeconds)
                self._suspicion.within(self._grace)
        sender = Sender(
            session, self.outbox, self._clock, self._counters, self.lastDelivery, self._resultCame
        )
        self.senders.insert(0, sender)
        self._dispatch()
        return sender

    def remove(self, sender: Sender) -> None:
        """It gets nothing more, but its running transfers may finish."""
        if sender in self.senders:
            self.senders.remove(sender)
            if self.senders and all(other.suspected for other in self.senders):
                self.senders[0].suspected = False
            self._dispatch()

    def _nextHop(self) -> Sender | None:
        best = None
        for sender in self.senders:
            usable = not (sender.suspected or sender.session.ending)
            if usable and (best is None or sender.octets < best.octets):
                best = sender
        return best

    def _filesFirst(self) -> bool:
        return bool(self._taking or self.outbox.storing or self.outbox.first())

    def _resultCame(self, closedAFile: bool) -> None:
        self._openFiles.used -= closedAFile
        self._dispatch()

    def _dispatch(self) -> None:
        if not self._taking and (file := self.outbox.first()) and (sender := self._choose(file)):
            self._taking = True
            Deferred.fromCoroutine(self._feed(sender, file.urgent))
        self.passThrough.proceed()

    def _choose(self, file: QueuedFile) -> Sender | None:
        for sender in sorted(self.senders, key=lambda one: (one.suspected, one.octets)):
            session = sender.session
            # Without acks, what went into a dead session would be lost.
            untestable = sender.suspected and (sender.running or not session.parameters.acks)
            lagging = self.outbox.removalsLag and not (sender.resumes or file.urgent)
            if untestable or lagging or session.ending:
                continue
            if file.size > SMALL and not self._openFiles.allow(sender, file.urgent):
                continue
            if (file.urgent and sender.urgentOctets < SMALL) or self._isReady(sender):
                return sender
        return None

    def _isReady(self, sender: Sender) -> bool:
        """If not, we dispatch again once it is."""
        if sender in self._awaited:
            return False
        ready = sender.session.whenReady()
        if ready.called and not ready.paused:
            ready.addErrback(lambda _: None)
            return True
        self._awaited.add(sender)
        ready.addBoth(self._ready, sender)
        return False

    def _ready(self, _: object, sender: Sender) -> None:
        self._awaited.discard(sender)
        if not sender.session.ending:
            self._dispatch()

    async def _feed(self, sender: Sender, urgent: bool) -> None:
        outbox, openFiles = self.outbox, self._openFiles
        most = 1 if sender.suspected else LOAD_FILES
        try:
            for file, bundle in await outbox.take(
                most, large=openFiles.allow(sender, urgent), keyed=sender.resumes
            ):
                if sender in self.senders and not sender.session.ending:
                    openFiles.used += file.stream is not None
                    sender.send(file, bundle, file.key if sender.resumes else None)
                    file.letWritersIn()
                else:
                    outbox.putBack(file)
        finally:
            self._taking = False
        if sender.suspected:
            self._suspicion.within(self._grace)
        self._dispatch()

    def _abandonTheDead(self) -> None:
        idle = [one for one in self.senders if not (one.suspected or one.running)]
        for sender in [one for one in self.senders if one.suspected and one.running]:
            oldest = next(iter(sender.running)).item
            history = historyOf(oldest) if isinstance(oldest, QueuedFile) else None
            longestSilence = max(one.longestSilence for one in (sender, *idle))
            # A slow session that is taken for dead must not lose the same file again and again.
            grace = max(self._grace, 2 * longestSilence) * 4 ** (
                history.handovers if history else 0
            )
            silence = self._clock.seconds() - sender.heardAt
            if not idle or silence < grace:
                self._suspicion.within(_LEAST_GRACE / 2)
                continue
            if history:
                history.handovers += 1
            _log.warn(
                "{where}: giving up the session with {peer}, which has been silent for "
                "{silence:.0f} s since that peer connected again",
                where=self.outbox.where,
                peer=describePeer(sender.session.peer),
                silence=silence,
            )
            sender.session.abort()
