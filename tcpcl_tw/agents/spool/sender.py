"""Sends an outbox's bundles over one session, and sees to each result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import IO, Protocol

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger
from twisted.python.failure import Failure

from ...common.bundlelog import bundleLog
from ...common.text import describePeer, printable
from ...errors import BundleTooLarge, InvalidBundle, TransferInterrupted, TransferRefused
from ...interfaces import ICLASession, IResumableSession
from ...spool.files import QueuedFile
from ...spool.keys import KEY
from ...spool.outbox import Outbox
from ...values import Delivery, RefusalReason
from ..counters import Counters
from .rate import Rate

_log = Logger("tcpcl")
_WORTH_FOLLOWING = 2**12
_QUICK_ANSWER = 0.02
_SLOW_ANSWERS = 3
_FEW_BUNDLES, _FEW_OCTETS = 64, 2**16
"""With no more than this under way, the wait for an answer is the next hop's and not a queue's."""


class Passing(Protocol):
    """A bundle that is sent before it is a file, and becomes one only if it has to."""

    @property
    def name(self) -> str: ...

    def sent(self, delivered: bool) -> Deferred[QueuedFile | None] | None:
        """Gives its file, if it is to have one."""


@dataclass(eq=False, slots=True)
class Transfer:
    item: QueuedFile | Passing
    length: int
    timedFrom: float | None
    done: int = 0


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
        clock: IReactorTime,
        counters: Counters,
        lastDelivery: LastBundle,
        onResult: Callable[[bool], None],
    ) -> None:
        self.session = session
        self.resumes = resumes(session)
        self.running: dict[Transfer, None] = {}
        self.octets = self.urgentOctets = self.openFiles = 0
        """Of the running transfers."""
        self.rate = Rate()
        self.heardAt = clock.seconds()
        """When it last showed life, or was given something to show it with."""
        self.longestSilence = 0.0
        self.suspected = False
        """Its peer has connected again, and it has shown no life since."""
        self._outbox = outbox
        self._clock = clock
        self._counters = counters
        self._lastDelivery = lastDelivery
        self._onResult = onResult
        self._resumable = IResumableSession(session, None)
        self._acks = session.parameters.acks
        self._peer = describePeer(session.peer)
        self._slowAnswers = 0
        self._breakReported = False

    @property
    def answersQuickly(self) -> bool:
        return self._slowAnswers < _SLOW_ANSWERS

    def send(
        self, item: QueuedFile | Passing, bundle: bytes | IO[bytes], key: bytes | None
    ) -> None:
        now, urgent = self._clock.seconds(), False
        if isinstance(item, QueuedFile):
            length, urgent = item.size, item.urgent
            self.urgentOctets += length if urgent else 0
            self.openFiles += item.stream is not None
        else:
            assert isinstance(bundle, bytes)
            length = len(bundle)
        if not self.running:
            self.heardAt = now
        self.octets += length
        transfer = Transfer(item, length, now if self._hasLittleUnderWay() else None)
        self.running[transfer] = None
        progress = partial(self._progressed, transfer) if length > _WORTH_FOLLOWING else None
        if self._resumable and (key or urgent or not isinstance(bundle, bytes)):
            # Without resumption the key is unused, but a file is still watched more closely.
            sending = self._resumable.sendResumable(
                bundle, key or bytes(KEY), urgent=urgent, progress=progress
            )
        else:
            sending = self.session.send(bundle, progress=progress)
        sending.addBoth(self._ended, transfer)

    def _hasLittleUnderWay(self) -> bool:
        return len(self.running) < _FEW_BUNDLES and self.octets <= _FEW_OCTETS

    def _progressed(self, transfer: Transfer, done: int, length: int) -> None:
        # The first report of a resumed transfer includes what went in earlier sessions.
        resumed = self.resumes and not transfer.done and done < length
        self._heard(0 if resumed else done - transfer.done)
        transfer.done = done

    def _heard(self, octets: int) -> float:
        now = self._clock.seconds()
        self.rate.add(octets, now)
        if self._acks:
            if now - self.heardAt > self.longestSilence:
                self.longestSilence = now - self.heardAt
            self.heardAt, self.suspected = now, False
        return now

    def _ended(self, result: Delivery | Failure, transfer: Transfer) -> None:
        item, outcome = transfer.item, None if isinstance(result, Delivery) else result.value
        # Some peers refuse by closing, and then it was the oldest one that they meant.
        blamed = (
            isinstance(outcome, TransferInterrupted)
            and not self._breakReported
            and next(iter(self.running)) is transfer
        )
        del self.running[transfer]
        self.octets -= transfer.length
        closesAFile = urgent = False
        if isinstance(item, QueuedFile):
            closesAFile, urgent = item.stream is not None, item.urgent
            self.urgentOctets -= transfer.length if urgent else 0
            self.openFiles -= closesAFile
            self._dispose(item, outcome, blamed)
        elif (storing := item.sent(outcome is None)) is not None:
            storing.addCallback(self._dispose, outcome, blamed)
        if isinstance(result, Delivery):
            self._noteDelivery(transfer, result)
        else:
            self._noteFailure(transfer, outcome, blamed)
        if closesAFile or urgent or not self.running:
            self._onResult(closesAFile)

    def _dispose(self, file: QueuedFile | None, error: BaseException | None, blamed: bool) -> None:
        outbox = self._outbox
        if file is None:
            return
        if error is None:
            outbox.delivered(file)
        elif isinstance(error, TransferInterrupted):
            if blamed:
                outbox.interrupted(file, error.acknowledged if self.resumes else 0)
            else:
                outbox.putBack(file)
        elif isinstance(error, TransferRefused):
            if error.reason is RefusalReason.SESSION_TERMINATING and self.session.ending:
                outbox.putBack(file)
            else:
                outbox.refused(file, error.reason, f"not sent to {self._peer}: {error}")
        elif isinstance(error, BundleTooLarge | InvalidBundle):
            outbox.setAside(file, f"not sent to {self._peer}: {error}")
        else:
            outbox.retryLater(file, str(error))

    def _noteDelivery(self, transfer: Transfer, delivery: Delivery) -> None:
        now = self._heard(0 if delivery.alreadyHeld else delivery.length - transfer.done)
        if transfer.timedFrom is not None and self._hasLittleUnderWay():
            slow = now - transfer.timedFrom > _QUICK_ANSWER
            self._slowAnswers = self._slowAnswers + 1 if slow else 0
        name, last = transfer.item.name, self._lastDelivery
        last.name, last.octets, last.when = name, delivery.length, now
        outcome = "confirmed" if delivery.confirmed else "unconfirmed"
        self._counters.count(self.session.label, "sent", outcome, delivery.length)
        bundleLog.write(
            f"sent {self._outbox.where}/{printable(name, 255)} ({delivery.length} octets) to "
            f"{self._peer}: {'it had the bundle already' if delivery.alreadyHeld else outcome}"
        )

    def _noteFailure(self, transfer: Transfer, error: BaseException | None, blamed: bool) -> None:
        outcome = "unsendable"
        if isinstance(error, TransferRefused):
            outcome = "refused"
            self._heard(0)
        elif isinstance(error, TransferInterrupted):
            outcome = "interrupted"
            if blamed or error.acknowledged:
                self._reportBreak(transfer, error)
        self._counters.count(self.session.label, "sent", outcome)

    def _reportBreak(self, transfer: Transfer, error: TransferInterrupted) -> None:
        self._breakReported = True
        _log.info(
            "{where}/{name}: the transfer to {peer} broke after {done} of {length} octets; "
            "it stays in the outbox{others}",
            where=self._outbox.where,
            name=printable(transfer.item.name, 255),
            peer=self._peer,
            done=error.acknowledged,
            length=transfer.length,
            others=f", with {len(self.running)} more that were under way" if self.running else "",
        )


def resumes(session: ICLASession) -> bool:
    resumable = IResumableSession(session, None)
    return bool(resumable and resumable.resumes)
