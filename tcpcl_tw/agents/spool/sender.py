"""Sends an outbox's bundles over one session, and sees to each result."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import IO

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger
from twisted.python.failure import Failure

from ...common.bundlelog import bundleLog
from ...common.ownsession import OwnSession
from ...common.text import describePeer, printable
from ...errors import BundleTooLarge, InvalidBundle, TransferInterrupted, TransferRefused
from ...interfaces import ICLASession, IResumableSession
from ...spool.entry import Entry, State
from ...spool.keys import KEY
from ...spool.outbox import Outbox
from ...values import Delivery, RefusalReason
from ..counters import Counters
from ..routes import Carries
from .rate import Rate
from .relay import PATIENCE, Relay

_log = Logger("tcpcl")
_ALL = Carries.ALL
_WORTH_FOLLOWING = 2**12
_QUICK_ANSWER = 0.02
_SLOW_ANSWERS = 3
_FEW_BUNDLES, _FEW_OCTETS = 64, 2**16
"""With no more than this under way, the wait for an answer is the next hop's and not a queue's."""
_MOST_OCTETS_AHEAD = 8 * 2**20


@dataclass(slots=True)
class LastBundle:
    name: str = ""
    octets: int = 0
    when: float = 0


class Sender:
    """`onResult` hears of a result that may let more be sent, and whether it closed a file."""

    def __init__(
        self,
        session: ICLASession,
        outbox: Outbox,
        relay: Relay,
        clock: IReactorTime,
        counters: Counters,
        lastDelivery: LastBundle,
        onResult: Callable[[bool], None],
    ) -> None:
        self.session = session
        self.resumes = resumes(session)
        self.carries = Carries.ALL
        self.running: dict[Entry, Deferred[Delivery]] = {}
        self.octets = self.urgentOctets = self.urgentFiles = self.openFiles = 0
        """Of the running transfers."""
        self.rate = Rate()
        self.heardAt = clock.seconds()
        """When it last showed life, or was given something to show it with."""
        self.longestSilence = 0.0
        self.suspected = False
        """Its peer has connected again, and it has shown no life since."""
        self._outbox, self._relay, self._now = outbox, relay, clock.seconds
        self._counters, self._lastDelivery, self._onResult = counters, lastDelivery, onResult
        self._resumable = IResumableSession(session, None)
        self._ours = session if isinstance(session, OwnSession) else None
        self._acks = session.parameters.acks
        self._peer = describePeer(session.peer)
        self._timed: Entry | None = None
        self._timedFrom, self._slowAnswers = 0.0, 0
        self._breakReported = False

    def mayCarry(self, entry: Entry) -> bool:
        return self.carries is _ALL or (entry.urgent and self.carries is Carries.URGENT)

    def keepsUp(self) -> bool:
        """Whether a bundle's sender could wait for this session's ack."""
        silent = self.running and self._now() - self.heardAt > PATIENCE
        return self._slowAnswers < _SLOW_ANSWERS and self.octets < _MOST_OCTETS_AHEAD and not silent

    def send(self, entry: Entry, bundle: bytes | IO[bytes]) -> None:
        size, urgent, key = entry.size, entry.urgent, entry.key if self.resumes else None
        if not self.running:
            self.heardAt = self._now()
        if self._timed is None and self._hasLittleUnderWay():
            self._timed, self._timedFrom = entry, self._now()
        self.octets += size
        if urgent:
            self.urgentOctets += size
            self.urgentFiles += 1
        if not key:
            entry.done = 0
        progress = partial(self._progressed, entry) if size > _WORTH_FOLLOWING else None
        self.openFiles += entry.stream is not None
        if self._resumable and (key or urgent or entry.stream):
            # Without resumption the key is unused, but a file is still watched more closely.
            send = self._resumable.sendResumable
            watch = entry.contents and entry.contents.watch
            if watch and self._ours:
                send = partial(self._ours.sendResumable, catchUp=watch.catchUp)
            sending = send(bundle, key or bytes(KEY), urgent=urgent, progress=progress)
        else:
            sending = self.session.send(bundle, progress=progress)
        self.running[entry] = sending
        sending.addBoth(self._ended, entry, urgent)

    def withdraw(self, entries: Iterable[Entry], evenIfBegun: bool = True) -> None:
        """Send no more of those. One whose octets have all gone gets its result as usual."""
        running = [entry for entry in entries if entry in self.running]
        if self._ours:
            self._ours.withdraw({self.running[entry] for entry in running}, evenIfBegun)
        elif evenIfBegun and any(entry.stream for entry in running):
            self.session.abort()

    def _hasLittleUnderWay(self) -> bool:
        return len(self.running) < _FEW_BUNDLES and self.octets <= _FEW_OCTETS

    def _progressed(self, entry: Entry, done: int, length: int) -> None:
        # The first report of a resumed transfer includes what went before our start.
        resumed = self.resumes and not entry.done and done < length
        self._heard(0 if resumed else max(done - entry.done, 0))
        entry.done = done

    def _heard(self, octets: int) -> float:
        now = self._now()
        self.rate.add(octets, now)
        if self._acks:
            if now - self.heardAt > self.longestSilence:
                self.longestSilence = now - self.heardAt
            self.heardAt, self.suspected = now, False
        return now

    def _ended(self, result: Delivery | Failure, entry: Entry, urgent: bool) -> None:
        oldest = isinstance(result, Failure) and next(iter(self.running)) is entry
        del self.running[entry]
        self.octets -= entry.size
        if urgent:
            self.urgentOctets -= entry.size
            self.urgentFiles -= 1
        closesAFile = entry.stream is not None
        self.openFiles -= closesAFile
        if entry is self._timed:
            self._timed = None
            if isinstance(result, Delivery) and self._hasLittleUnderWay():
                slow = self._now() - self._timedFrom > _QUICK_ANSWER
                self._slowAnswers = self._slowAnswers + 1 if slow else 0
        if isinstance(result, Failure):
            self._failed(entry, result.value, oldest)
        elif result.alreadyHeld and entry.keyInDoubt:
            self._outbox.sendUnderItsOwnKey(entry)
        else:
            self._delivered(entry, result)
        if closesAFile or urgent or not self.running:
            self._onResult(closesAFile)

    def _delivered(self, entry: Entry, delivery: Delivery) -> None:
        size, last = entry.size, self._lastDelivery
        now = self._heard(0 if delivery.alreadyHeld else size - entry.done)
        last.name, last.octets, last.when = entry.name, size, now
        self._outbox.delivered(entry)
        if entry.octets is not None:
            self._relay.passedOn(entry)
        outcome = "confirmed" if delivery.confirmed else "unconfirmed"
        self._counters.count(self.session.label, "sent", outcome, size)
        bundleLog.write(
            f"sent {self._outbox.where}/{printable(entry.name, 255)} ({size} octets) to "
            f"{self._peer}: {'it had the bundle already' if delivery.alreadyHeld else outcome}"
        )

    def _failed(self, entry: Entry, error: BaseException | None, oldest: bool) -> None:
        outbox, outcome = self._outbox, "unsendable"
        self._relay.store(entry)
        if isinstance(error, TransferInterrupted):
            outcome = "interrupted"
            self._interrupted(entry, error, oldest)
        elif isinstance(error, TransferRefused):
            outcome = "refused"
            self._heard(0)
            if error.reason is RefusalReason.SESSION_TERMINATING and self.session.ending:
                outbox.putBack(entry)
            else:
                outbox.refused(entry, error.reason, f"not sent to {self._peer}: {error}")
        elif isinstance(error, BundleTooLarge | InvalidBundle):
            outbox.setAside(entry, f"not sent to {self._peer}: {error}")
        else:
            outbox.retryLater(entry, str(error))
        self._counters.count(self.session.label, "sent", outcome)

    def _interrupted(self, entry: Entry, error: TransferInterrupted, oldest: bool) -> None:
        entry.done = max(entry.done, error.acknowledged)
        broke = entry.state is State.SENDING and self.session.ending and self.mayCarry(entry)
        # Some peers refuse by closing, and then it was the oldest one that they meant.
        blamed = broke and oldest and not self._breakReported
        if blamed or (broke and error.acknowledged):
            self._reportBreak(entry)
        if blamed:
            self._outbox.interrupted(entry, entry.done if self.resumes else 0)
        else:
            self._outbox.putBack(entry)

    def _reportBreak(self, entry: Entry) -> None:
        self._breakReported = True
        _log.info(
            "{where}/{name}: the transfer to {peer} broke after {done} of {length} octets; "
            "it stays in the outbox{others}",
            where=self._outbox.where,
            name=printable(entry.name, 255),
            peer=self._peer,
            done=entry.done,
            length=entry.size,
            others=f", with {len(self.running)} more that were under way" if self.running else "",
        )


def resumes(session: ICLASession) -> bool:
    resumable = IResumableSession(session, None)
    return bool(resumable and resumable.resumes)
