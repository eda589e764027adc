"""Shares one outbox among the sessions of its peer, minding that one may be dead."""

from dataclasses import dataclass

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ...common.text import describePeer
from ...interfaces import ICLASession
from ...spool.disk import Disk, Timer
from ...spool.entry import Entry
from ...spool.names import SenderID
from ...spool.outbox import MOST_TAKEN, Outbox
from ...spool.outfile import SMALL, letWritersIn
from ..counters import Counters
from ..routes import Carries
from .relay import Relay
from .sender import LastBundle, Sender

_log = Logger("tcpcl")
_LEAST_GRACE = 2.0
_URGENT_AHEAD = 8
"""A session is given so many urgent files at once, or it would send others between them."""


@dataclass
class OpenFiles:
    """The descriptors of large files under way, over all outboxes.

    A session that has none may take one regardless, so that no peer can starve the others.
    """

    most: int
    used: int = 0

    def allowance(self, sender: Sender, urgent: bool) -> int:
        wanted = max(_URGENT_AHEAD - sender.urgentFiles, 1) if urgent else 1
        free = self.most + urgent * _URGENT_AHEAD - self.used
        return max(min(wanted, free), not sender.openFiles)


class Sending:
    """A peer that reboots and calls again leaves its old session behind, which looks no different
    from a parallel one. So an old session is suspected until it shows life. It then gets one file
    at most, and only when the others are busy, and is given up if it sits on files while they idle.
    """

    def __init__(
        self, disk: Disk, outbox: Outbox, counters: Counters, openFiles: OpenFiles
    ) -> None:
        self.outbox = outbox
        self.relay = Relay(disk, outbox)
        self.lastDelivery = LastBundle()
        self.senders: list[Sender] = []
        """Those that may be given more, newest first."""
        self._finishing: list[Sender] = []
        self._clock, self._counters, self._openFiles = disk.clock, counters, openFiles
        self._awaited: set[Sender] = set()
        self._feeding = False
        self._grace = _LEAST_GRACE
        self._suspicion = Timer(disk, self._abandonTheDead)
        outbox.onChange, outbox.onCancel = self._dispatch, self._cancel

    def add(self, session: ICLASession, handshakeSeconds: float, carries: Carries) -> Sender:
        identity = SenderID.of(session.peer)
        for older in self.senders:
            bothDialled = session.active and older.session.active
            if not bothDialled and SenderID.of(older.session.peer) == identity:
                older.suspected, older.heardAt = True, self._clock.seconds()
                self._grace = max(_LEAST_GRACE, 4 * handshakeSeconds)
                self._suspicion.within(self._grace)
        sender = Sender(
            session,
            self.outbox,
            self.relay,
            self._clock,
            self._counters,
            self.lastDelivery,
            self._resultCame,
        )
        self.senders.insert(0, sender)
        self.restrict(sender, carries)
        return sender

    def remove(self, sender: Sender) -> None:
        """It gets nothing more, but its running transfers may finish."""
        if sender in self.senders:
            self.senders.remove(sender)
            self._finishing = [one for one in (*self._finishing, sender) if one.running]
            if self.senders and all(other.suspected for other in self.senders):
                self.senders[0].suspected = False
            self._sendersChanged()

    def restrict(self, sender: Sender, carries: Carries) -> None:
        """What it may no longer carry stops at once, and goes on from there when it can."""
        sender.carries = carries
        sender.withdraw(entry for entry in sender.running if not sender.mayCarry(entry))
        self._sendersChanged()

    def hasten(self, entries: list[Entry]) -> None:
        """Those have become urgent, and must not wait behind others in a session."""
        for sender in self.senders:
            sender.withdraw(entries, evenIfBegun=False)

    def _sendersChanged(self) -> None:
        able = [one for one in self.senders if one.carries is Carries.ALL]
        self.relay.nextHop = able[0] if able else None
        if not able:
            self.relay.storeWaiting()
        self._dispatch()

    def _cancel(self, entries: list[Entry]) -> None:
        for sender in self.senders + self._finishing:
            sender.withdraw(entries)

    def _resultCame(self, closedAFile: bool) -> None:
        self._openFiles.used -= closedAFile
        self._dispatch()

    def _dispatch(self) -> None:
        if self._feeding:
            return
        outbox, self._feeding = self.outbox, True
        while (entry := outbox.first()) and (sender := self._choose(entry)):
            if sender.suspected:
                self._suspicion.within(self._grace)
            if entry.octets is None:
                Deferred.fromCoroutine(self._feed(sender, entry.urgent))
                return
            outbox.takeFirst(entry)
            sender.send(entry, entry.octets)
        self._feeding = False

    def _choose(self, entry: Entry) -> Sender | None:
        senders = self.senders
        for sender in sorted(senders, key=_burden) if len(senders) > 1 else senders:
            session, urgent = sender.session, entry.urgent
            # Without acks, what went into a dead session would be lost.
            untestable = sender.suspected and (sender.running or not session.parameters.acks)
            if untestable or session.ending or not sender.mayCarry(entry):
                continue
            if entry.octets:
                # It costs no more memory in the session's queue than in ours.
                return sender
            if not (sender.resumes or urgent) and self.outbox.removalsLag:
                continue
            if entry.size > SMALL and not self._openFiles.allowance(sender, urgent):
                continue
            fewUrgent = sender.urgentOctets < SMALL or sender.urgentFiles < _URGENT_AHEAD
            if (urgent and fewUrgent) or self._isReady(sender):
                return sender
        return None

    def _isReady(self, sender: Sender) -> bool:
        """If not, we dispatch again once it is."""
        if sender not in self._awaited:
            self._awaited.add(sender)
            sender.session.whenReady().addBoth(self._ready, sender)
        return sender not in self._awaited

    def _ready(self, _: object, sender: Sender) -> None:
        self._awaited.discard(sender)
        self._dispatch()

    async def _feed(self, sender: Sender, urgent: bool) -> None:
        outbox, openFiles = self.outbox, self._openFiles
        most = 1 if sender.suspected else MOST_TAKEN
        try:
            for entry, bundle in await outbox.take(
                most, openFiles.allowance(sender, urgent), sender.resumes
            ):
                if sender in self.senders and sender.mayCarry(entry) and not sender.session.ending:
                    openFiles.used += entry.stream is not None
                    sender.send(entry, bundle)
                    if entry.stream:
                        letWritersIn(entry.stream)
                else:
                    outbox.putBack(entry)
        finally:
            self._feeding = False
        self._dispatch()

    def _abandonTheDead(self) -> None:
        trusted = [one for one in self.senders if not one.suspected and one.carries is Carries.ALL]
        idle = [one for one in trusted if not one.running]
        for sender in [one for one in self.senders if one.suspected and one.running]:
            history = next(iter(sender.running)).record()
            longestSilence = max(one.longestSilence for one in (sender, *idle))
            # A slow session that is taken for dead must not lose the same file again and again.
            grace = max(self._grace, 2 * longestSilence) * 4**history.handovers
            silence = self._clock.seconds() - sender.heardAt
            if not idle or silence < grace:
                self._suspicion.within(_LEAST_GRACE / 2)
                continue
            history.handovers += 1
            _log.warn(
                "{where}: giving up the session with {peer}, which has been silent for "
                "{silence:.0f} s since that peer connected again",
                where=self.outbox.where,
                peer=describePeer(sender.session.peer),
                silence=silence,
            )
            sender.session.abort()


def _burden(sender: Sender) -> tuple[bool, int]:
    return sender.suspected, sender.octets
