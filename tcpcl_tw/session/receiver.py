"""The incoming stream: passes segments to the agent's sinks, and answers them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from twisted.python.failure import Failure

from ..errors import (
    LimitExceeded,
    ProtocolViolation,
    ReceptionFailed,
    Refusal,
    SessionAborted,
)
from ..values import ExtensionItem, RefusalReason
from ..wire.dialect import Dialect
from ..wire.fields import NO_LIMIT
from ..wire.messages import END, START, Announcement, Offer, Segment
from .answers import Answers, Slot
from .guards import checkedSink, checkPlain, whenSafe
from .reception import Reception

if TYPE_CHECKING:
    from .session import Session


class Receiver:
    def __init__(self, session: Session, dialect: Dialect, peer: Offer) -> None:
        settings = self._settings = session.terms.settings
        self.session = session
        self._dialect = dialect
        self._acks = session.parameters.acks
        self._ackSpacing = min(settings.partialAcks, peer.partialAcks) if self._acks else 0
        self._largestSegment = NO_LIMIT if peer.segmentMRU is None else settings.segmentMRU
        self._largest = settings.transferMRU
        self._announced: Announcement | None = None

        # The transfer on the wire. It outlives its reception if that is refused.
        self._open = False
        self._id: int | None = None
        self._size = self._acked = 0
        self._reception: Reception | None = None
        self._refused: RefusalReason | None = None
        self._acking = False

        # The segment on the wire; no flags while one that belongs to no transfer is skipped.
        self._flags: int | None = None
        self._left = 0

        self.deaf = False
        self.answers = Answers(session.output.messages)
        self.paused = False
        self.completed = 0

    @property
    def idle(self) -> bool:
        return self._reception is None and not self.answers.waiting

    def announced(self, announcement: Announcement) -> None:
        if self._announced is not None:
            self.session.reject(self._announced)
        self._announced = announcement

    def segment(self, segment: Segment) -> None:
        if segment.length > self._largestSegment:
            raise LimitExceeded(
                f"a segment of {segment.length} octets is over segment-mru ({self._largestSegment})"
            )
        self._flags, self._left = segment.flags, segment.length
        if segment.flags & START:
            self._start(segment)
        elif not self._continues(segment):
            return
        elif self._reception:
            self._admit(self._reception, segment)
        elif self._refused and self._dialect.hasTransferIDs:
            # Without IDs, a second refusal could be taken for one of the next bundle.
            self.answers.add(self._dialect.encodeRefusal(self._id, self._refused))
        if not segment.length:
            self._endSegment()

    def payload(self, chunk: bytes) -> None:
        length = len(chunk)
        self._left -= length
        if self._flags is None:
            return
        self._size += length
        if (reception := self._reception) and (sink := reception.sink):
            reception.received += length
            try:
                if (returned := sink.write(chunk)) is not None:
                    checkPlain(returned, "write")
            except Exception:
                self.refuse(reception, self._refusalFor(Failure()))
        if not self._left:
            self._endSegment()
        elif self._acking and 0 < self._ackSpacing <= self._size - self._acked:
            self._acked = self._size
            self.answers.add(self._dialect.encodeAck(self._id, 0, self._size))

    def refuse(self, reception: Reception, refusal: Refusal) -> None:
        if reception is self._reception:
            with self.session.turns.held():
                self._refuse(reception, refusal)

    def abandon(self, why: str) -> None:
        """Take in nothing more. Bundles that are already whole are still answered."""
        self.deaf = True
        self._break(why)

    def reconsiderPause(self) -> None:
        paused = not self.deaf and (
            bool(self._reception and self._reception.paused)
            or self.answers.waiting >= self._settings.maxPendingReceptions
            or self.answers.waitingOctets >= self._settings.maxPendingOctets
        )
        if paused != self.paused:
            self.paused = paused
            self.session.turns.settle()

    def _start(self, segment: Segment) -> None:
        session = self.session
        if self._reception:
            if not self._dialect.hasTransferIDs:
                raise ProtocolViolation("the peer began a bundle before the last one's end")
            self._break("the peer began another transfer before this one's end")
        total = segment.total
        if announced := self._announced:
            self._announced = None
            if announced.transfer == segment.transfer:
                total = announced.total
            else:
                session.reject(announced)
        if total is None and segment.flags & END:
            total = segment.length
        self._open, self._id, self._refused = True, segment.transfer, None
        self._size = self._acked = 0
        if session.ending and self._acks and not self._dialect.hasTransferIDs:
            # A row of nameless refusals would be ambiguous, and our goodbye says it all. But that
            # waits for our own transfers, and so may the peer's: until then, take what comes.
            self.deaf = self.deaf or session.sender.idle
        self._acking = self._acks and not self.deaf
        if self.deaf:
            return
        if not session.parameters.canReceive:
            raise ProtocolViolation("the peer sent a bundle the wrong way on a one-way session")
        reception = self._reception = Reception(self, total)
        # Where there are no acks the peer counts the bundle as sent, so it is taken even then.
        if session.ending and self._acks and self._dialect.hasTransferIDs:
            self.refuse(reception, Refusal(RefusalReason.SESSION_TERMINATING))
        elif total == segment.length <= self._largest or self._admit(reception, segment):
            self._introduce(reception, segment.items)

    def _continues(self, segment: Segment) -> bool:
        if self._announced:
            self.session.reject(self._announced)
            self._announced = None
        if self._open and segment.transfer == self._id:
            return True
        if not self._dialect.hasTransferIDs:
            raise ProtocolViolation("the peer sent a segment that belongs to no bundle")
        self._flags = None
        self.session.reject(segment)
        return False

    def _admit(self, reception: Reception, segment: Segment) -> bool:
        size, total, limit = self._size + segment.length, reception.length, self._largest
        if total is not None and size != total and (size > total or segment.flags & END):
            why = f"{total} octets were announced, but the segments make {size}"
            self.refuse(reception, Refusal(RefusalReason.NOT_ACCEPTABLE, why))
        elif (total or size) > limit:
            why = f"{total or size} octets is over transfer-mru ({limit})"
            self.refuse(reception, Refusal(RefusalReason.NO_RESOURCES, why))
        else:
            return True
        return False

    def _introduce(self, reception: Reception, items: tuple[ExtensionItem, ...] | None) -> None:
        session = self.session
        try:
            if items != ():
                reception.items = self._judge(items)
            if session.idle:
                session.setIdle(False)
            if reception is not self._reception:
                return
            reception.sink = checkedSink(session.terms.agent.receptionStarted(session, reception))
        except Exception:
            self.refuse(reception, self._refusalFor(Failure()))
            return
        if reception is not self._reception:
            self._abort(reception, "the reception ended as it began", self._refused)

    def _judge(self, items: tuple[ExtensionItem, ...] | None) -> tuple[ExtensionItem, ...]:
        if items is None:
            raise Refusal(RefusalReason.EXTENSION_FAILURE, "the extension items are malformed")
        known = self._settings.transferExtensions or {}
        for item in items:
            if objection := self.session.objectionTo(item, known):
                raise Refusal(RefusalReason.EXTENSION_FAILURE, objection)
        return tuple(item for item in items if item.type in known)

    def _endSegment(self) -> None:
        flags = self._flags
        assert flags is not None
        ack = self._dialect.encodeAck(self._id, flags, self._size) if self._acking else b""
        if flags & END:
            self._open = False
            if reception := self._reception:
                self._finish(reception, ack)
                return
        self.answers.add(ack)

    def _finish(self, reception: Reception, ack: bytes) -> None:
        assert reception.sink is not None
        self._reception = None
        try:
            outcome = reception.sink.finish()
            waiting = None if outcome is None else whenSafe(outcome)
        except Exception:
            self._notFinished(Failure(), self.answers.reserve(self._size), self._id, ack)
            return
        if waiting is None:
            self.completed += 1
            self.answers.add(ack)
            if self.paused:
                self.reconsiderPause()
            return
        slot = self.answers.reserve(self._size)
        waiting.addCallbacks(
            self._finished,
            self._notFinished,
            callbackArgs=(slot, ack),
            errbackArgs=(slot, self._id, ack),
        )
        self.reconsiderPause()

    def _finished(self, _: object, slot: Slot, ack: bytes) -> None:
        self.completed += 1
        self._answer(slot, ack)

    def _answer(self, slot: Slot, answer: bytes) -> None:
        self.answers.resolve(slot, answer)
        self.session.timers.noteProgress()
        self.reconsiderPause()
        self.session.turns.settle()
        self.session.closer.receptionEnded()

    def _notFinished(self, failure: Failure, slot: Slot, transfer: int | None, ack: bytes) -> None:
        refusal = self._refusalFor(failure)
        with self.session.turns.held():
            if self.session.parameters.refusal:
                ack = self._dialect.encodeRefusal(transfer, refusal.reason)
                self._logRefusal(refusal)
            elif refusal.reason is not RefusalReason.COMPLETED:
                self._refuseByClosing(refusal, slot)
            self._answer(slot, ack)

    def _refuse(self, reception: Reception, refusal: Refusal) -> None:
        self._reception = None
        if self.session.parameters.refusal:
            self._acking, self._refused = False, refusal.reason
            self.answers.add(self._dialect.encodeRefusal(self._id, refusal.reason))
            self._logRefusal(refusal)
        elif refusal.reason is not RefusalReason.COMPLETED:
            self._refuseByClosing(refusal, None)
        # Otherwise we have the bundle, and can say so by acknowledging it unread.
        self._abort(reception, f"refused: {refusal}", refusal.reason)

    def _refuseByClosing(self, refusal: Refusal, slot: Slot | None) -> None:
        cause = SessionAborted(f"refused a bundle by closing, the only way there is: {refusal}")
        self._logRefusal(refusal)
        # Without acks the peer counts all that it wrote as sent, so what follows is still taken.
        if self._acks:
            self.answers.dropFrom(slot)
            self.abandon(str(cause))
        self.session.closer.begin(cause)

    def _break(self, why: str) -> None:
        reception, self._reception, self._acking = self._reception, None, False
        if reception:
            self._abort(reception, why, None)
        self.reconsiderPause()

    def _abort(self, reception: Reception, why: str, refusal: RefusalReason | None) -> None:
        sink, reception.sink = reception.sink, None
        if sink is not None:
            error = ReceptionFailed(why, reception.received, refusal)
            self.session.notify(lambda: sink.abort(error))
        self.reconsiderPause()

    def _refusalFor(self, failure: Failure) -> Refusal:
        if isinstance(failure.value, Refusal):
            return failure.value
        self.session.logFailure(failure)
        return Refusal(RefusalReason.RETRANSMIT, "the agent failed")

    def _logRefusal(self, refusal: Refusal) -> None:
        self.session.warn(f"refused a bundle: {refusal}")
