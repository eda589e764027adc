"""The incoming stream: passes segments to the agent's sinks, and answers them (RFC 9174, 5.2)."""

from collections.abc import Callable, Iterator
from operator import methodcaller
from typing import Any

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from ..common.guards import checkedSink, checkPlain, failureOf, whenSafe
from ..errors import (
    LimitExceeded,
    ProtocolViolation,
    ReceptionFailed,
    Refusal,
    SessionAborted,
    SessionEnded,
)
from ..values import ExtensionItem, RefusalReason
from ..wire.fields import NO_LIMIT
from ..wire.messages import END, START, START_AND_END, BundleKey, Segment, TransferInit
from ..wire.resumption import BUNDLE_KEY, decodeBundleKey
from .agentcalls import AgentCalls
from .answers import Answers, Slot
from .context import Context
from .liveness import Liveness
from .loop import Loop
from .negotiation import Agreement
from .output import Output
from .reception import Reception
from .states import ReceivingState as State
from .states import move

_Whole = tuple[int | None, bytes | None, bytes]
# Looking a member up in an Enum costs as much as a call.
_BETWEEN, _RECEIVING, _STOPPED = State.BETWEEN_TRANSFERS, State.RECEIVING, State.STOPPED
_SILENT = (State.REFUSING, _STOPPED)
_callFinish = methodcaller("finish")


class Receiver:
    """`onSettled` hears when the agent's answer for a whole bundle leaves something to do."""

    def __init__(
        self,
        context: Context,
        agreed: Agreement,
        output: Output,
        calls: AgentCalls,
        liveness: Liveness,
        loop: Loop,
        endSession: Callable[[SessionEnded, bool], None],
        onSettled: Callable[[], None],
    ) -> None:
        # CPython is slower with an object of 30 attributes or more, and this one is close.
        settings = self._settings = context.settings
        self._dialect, self._parameters = agreed.dialect, agreed.parameters
        self._resumes, self._now = agreed.resumes, context.clock.seconds
        self._output, self._calls, self._liveness, self._loop = output, calls, liveness, loop
        self._endSession, self._onSettled = endSession, onSettled
        self._answers = Answers(output.messages)
        self._acks = agreed.parameters.acks
        self._ackSpacing = min(settings.partialAcks, agreed.theirs.partialAcks) * self._acks
        self._largestSegment = settings.segmentMRU if agreed.theirs.segmentMRU else NO_LIMIT
        self._announced: TransferInit | None = None
        self._accepting = True

        # The transfer on the wire, which outlives its reception if that is refused.
        self._id: int | None = None
        self._size = self._acked = 0
        self._reception: Reception | None = None
        self._refused: RefusalReason | None = None
        self._suspended: Reception | None = None
        """One that an urgent bundle has interrupted."""
        self._finishing: Reception | None = None
        """The last that was whole, while answers wait."""

        # The segment on the wire; no flags while one that belongs to no transfer is skipped.
        self._flags: int | None = None
        self.left = 0

        self.state = State.BETWEEN_TRANSFERS
        self.paused = False
        self.completed = 0

    @property
    def idle(self) -> bool:
        return self._reception is None and not self._answers.waiting

    @property
    def stopped(self) -> bool:
        return self.state is _STOPPED

    @property
    def awaitsAgent(self) -> bool:
        return bool(self._answers.waiting)

    @property
    def heldAnswers(self) -> int:
        return self._answers.held

    def announced(self, message: TransferInit) -> None:
        self._rejectAnnouncement()
        self._announced = message

    def segment(self, segment: Segment) -> None:
        if segment.length > self._largestSegment:
            raise LimitExceeded(
                f"a segment of {segment.length} octets is over segment-mru ({self._largestSegment})"
            )
        self._flags, self.left = segment.flags, segment.length
        if segment.flags & START:
            self._start(segment)
        else:
            self._continue(segment)
        if not segment.length and self._flags is not None:
            self._endSegment(self._flags)

    def wholeBundles(self, read: Callable[[int], Iterator[_Whole]]) -> int:
        """As `segment` and `payload`, for a run of bundles of one segment. Returns their octets."""
        if self.state is not _BETWEEN or self._announced or not self._accepting or self.paused:
            return 0
        take, largest = self._calls.takerOfWholeBundles()
        largest = min(largest, self._largestSegment, self._settings.transferMRU)
        encodeAck, octets = self._dialect.encodeAck, 0
        for transfer, key, bundle in read(largest):
            self._id, size = transfer, len(bundle)
            self._size = size
            octets += size
            if take and not self._liveness.idle:
                ack = encodeAck(transfer, START_AND_END, size) if self._acks else b""
                self._finish(ack, take, bundle)
            else:
                reception = self._open(transfer, size)
                if key and self._resumes and not self._suspended:
                    reception.key = key
                elif key and self._resumes:
                    self._withKey(reception, BundleKey(key, size))
                self._flags, self.left = START_AND_END, size
                self._introduce(reception)
                self.payload(bundle)
            if self.paused or not self._accepting or self.state is not _BETWEEN:
                break
        return octets

    def payload(self, chunk: bytes) -> None:
        length = len(chunk)
        self.left -= length
        if self._flags is None:
            return
        self._size += length
        if (reception := self._reception) and (sink := reception.sink) is not None:
            reception.received += length
            try:
                if (returned := sink.write(chunk)) is not None:
                    checkPlain(returned, "write")
            except Exception:
                self.refuse(reception, self._refusalFor(Failure()))
        if not self.left:
            self._endSegment(self._flags)
        elif 0 < self._ackSpacing <= self._size - self._acked:
            self._acked = self._size
            self._answers.add(self._encodeAck(0))

    def refuse(self, reception: Reception, refusal: Refusal) -> None:
        if reception is self._suspended:
            self._dropSuspended(f"refused: {refusal}", refusal.reason)
        if reception is not self._reception:
            return
        with self._loop.held():
            self._reception, self._refused = None, refusal.reason
            if self._parameters.refusal:
                self._enter(State.REFUSING)
                self._answers.add(self._encodeRefusal(self._id, refusal))
            else:
                # If we have the bundle, we can say so by acknowledging it unread.
                self._enter(State.SKIPPING)
                if refusal.reason is not RefusalReason.COMPLETED:
                    self._refuseByClosing(refusal, None)
            self._abort(reception, f"refused: {refusal}", refusal.reason)

    def acceptNoMore(self, senderIsIdle: bool) -> None:
        """The session is ending. Without acks the peer counts a bundle as sent, so it is taken.

        A row of refusals without IDs would be ambiguous, and our SHUTDOWN says it all. But that
        waits for our own transfers, and so may the peer's: until then, we take what comes.
        """
        if self._acks and (senderIsIdle or self._dialect.hasTransferIDs):
            self._accepting = False

    def stop(self, why: str) -> None:
        """Take in nothing more. Bundles that are already whole are still answered."""
        self._enter(State.STOPPED)
        self._dropSuspended(why)
        self._break(why)

    def dropInterrupted(self) -> None:
        self._dropSuspended("the peer did not go on with it within stall-timeout")

    def reconsiderPause(self, soon: bool = False) -> None:
        latest = self._reception or self._finishing
        paused = self.state is not _STOPPED and (
            (latest is not None and latest.paused)
            or self._answers.waiting >= self._settings.maxPendingReceptions
            or self._answers.waitingOctets >= self._settings.maxPendingOctets
        )
        if paused != self.paused:
            self.paused = paused
            self._loop.runSoon() if soon else self._loop.run()

    def _enter(self, state: State) -> None:
        self.state = move(self.state, state)

    def _start(self, segment: Segment) -> None:
        if self._reception:
            if not self._dialect.hasTransferIDs:
                raise ProtocolViolation("the peer began a bundle before the last one's end")
            self._break("the peer began another transfer before this one's end")
        total = segment.length if segment.flags & END and segment.total is None else segment.total
        if self._announced and self._announced.transfer == segment.transfer:
            total, self._announced = self._announced.total, None
        self._rejectAnnouncement()
        if self.stopped or not (self._accepting or self._dialect.hasTransferIDs):
            self._enter(State.STOPPED)
            return
        if not self._parameters.canReceive:
            raise ProtocolViolation("the peer sent a bundle the wrong way on a one-way session")
        self._enter(_BETWEEN)
        reception = self._open(segment.transfer, total)
        try:
            if not self._accepting:
                raise Refusal(RefusalReason.SESSION_TERMINATING)
            if segment.items != ():
                reception = self._takeItems(reception, segment.items)
        except Refusal as refusal:
            self.refuse(reception, refusal)
        self._checkSize(reception, segment)
        if reception is self._reception and reception.sink is None:
            self._introduce(reception)

    def _open(self, transfer: int | None, length: int | None) -> Reception:
        self.state = move(self.state, _RECEIVING)
        self._id, self._refused = transfer, None
        self._size = self._acked = 0
        reception = self._reception = Reception(self, length)
        return reception

    def _continue(self, segment: Segment) -> None:
        self._rejectAnnouncement()
        if self.stopped:
            return
        if self.state is State.BETWEEN_TRANSFERS or segment.transfer != self._id:
            if not self._dialect.hasTransferIDs:
                raise ProtocolViolation("the peer sent a segment that belongs to no bundle")
            self._flags = None
            self._output.reject(self._dialect, segment)
        elif reception := self._reception:
            self._checkSize(reception, segment)
        elif self._refused and self._dialect.hasTransferIDs:
            # Without IDs, a second refusal could be taken for one of the next bundle.
            self._answers.add(self._dialect.encodeRefusal(self._id, self._refused))

    def _rejectAnnouncement(self) -> None:
        if self._announced:
            self._output.reject(self._dialect, self._announced)
            self._announced = None

    def _checkSize(self, reception: Reception, segment: Segment) -> None:
        size, total = reception.received + segment.length, reception.length
        short = segment.flags & END and not reception.key
        if total is not None and size != total and (size > total or short):
            why = f"{total} octets were announced, but the segments make {size}"
            self.refuse(reception, Refusal(RefusalReason.NOT_ACCEPTABLE, why))
        elif (total or size) > (limit := self._settings.transferMRU):
            why = f"{total or size} octets is over transfer-mru ({limit})"
            self.refuse(reception, Refusal(RefusalReason.NO_RESOURCES, why))

    def _takeItems(self, new: Reception, items: tuple[ExtensionItem, ...] | None) -> Reception:
        """RFC 9174, 5.2.5. Gives the reception that the transfer is for."""
        if items is None:
            raise Refusal(RefusalReason.EXTENSION_FAILURE, "the extension items are malformed")
        known, key = self._settings.transferExtensions or {}, None
        for item in items:
            if item.type == BUNDLE_KEY and self._resumes:
                key = decodeBundleKey(item.value)
            elif objection := self._calls.objectionTo(item, known):
                raise Refusal(RefusalReason.EXTENSION_FAILURE, objection)
        if known:
            new.items = tuple(item for item in items if item.type in known)
        return self._withKey(new, key) if key and new is self._reception else new

    def _withKey(self, new: Reception, key: BundleKey) -> Reception:
        earlier = self._suspended
        if key.offset and not key.digest:
            if not earlier or (earlier.key, earlier.received) != (key.key, key.offset):
                raise Refusal(RefusalReason.RETRANSMIT, "no interrupted transfer ends there")
            self._reception, self._suspended, earlier.interruptedAt = earlier, None, None
            self.paused |= earlier.paused
            return earlier
        if earlier and earlier.key == key.key:
            self._dropSuspended("the peer began the bundle again")
        new.key, new.length, new.digest = key.key, key.total, key.digest
        new.offset = new.received = key.offset
        return new

    def _introduce(self, reception: Reception) -> None:
        try:
            if self._liveness.idle:
                self._liveness.setIdle(False)
            if reception is not self._reception:
                return
            reception.sink = checkedSink(self._calls.receptionStarted(reception))
        except Exception:
            self.refuse(reception, self._refusalFor(Failure()))
            return
        if reception is not self._reception:
            self._abort(reception, "the reception ended as it began", self._refused)

    def _encodeAck(self, flags: int) -> bytes:
        if self._acks and self.state not in _SILENT:
            return self._dialect.encodeAck(self._id, flags, self._size)
        return b""

    def _endSegment(self, flags: int) -> None:
        ack = self._encodeAck(flags)
        if flags & END and self.state is not _STOPPED:
            self.state = move(self.state, _BETWEEN)
            reception, self._reception = self._reception, None
            if reception and reception.key and reception.received != reception.length:
                self._dropSuspended("the peer interrupted another transfer")
                self._suspended, reception.interruptedAt = reception, self._now()
                self.reconsiderPause()
            elif reception:
                assert reception.sink is not None
                reception.paused, self._finishing = False, reception
                self._finish(ack, _callFinish, reception.sink, slow=reception.offset > 0)
                return
        self._answers.add(ack)

    def _finish(
        self, ack: bytes, finish: Callable[[Any], object], whole: object, slow: bool = False
    ) -> None:
        try:
            outcome = finish(whole)
            waiting = None if outcome is None else whenSafe(outcome)
        except Exception:
            self._notFinished(Failure(), self._answers.reserve(self._size), self._id, ack)
            return
        if waiting is None:
            self.completed += 1
            self._answers.add(ack)
            self._finishing = None
            if self.paused:
                self.reconsiderPause()
            return
        slot = self._answers.reserve(self._size, slow)
        waiting.addBoth(self._finished, waiting, slot, self._id, ack)
        self.reconsiderPause()

    def _finished(
        self,
        result: object,
        waiting: Deferred[object],
        slot: Slot,
        transfer: int | None,
        ack: bytes,
    ) -> None:
        if failure := failureOf(waiting, result):
            self._notFinished(failure, slot, transfer, ack)
        else:
            self.completed += 1
            self._answer(slot, ack)

    def _notFinished(self, failure: Failure, slot: Slot, transfer: int | None, ack: bytes) -> None:
        refusal = self._refusalFor(failure)
        with self._loop.held():
            if self._parameters.refusal:
                ack = self._encodeRefusal(transfer, refusal)
            elif refusal.reason is not RefusalReason.COMPLETED:
                self._refuseByClosing(refusal, slot)
            self._answer(slot, ack)

    def _answer(self, slot: Slot, answer: bytes) -> None:
        self._answers.resolve(slot, answer)
        self._liveness.noteProgress()
        if last := not self._answers.waiting:
            self._finishing = None
        if self.paused:
            # Answers come in batches, and each by itself would let just one more bundle in.
            self.reconsiderPause(soon=self._output.writing)
        # While the link has a write, the answer waits for that to drain in any case.
        if last or (self._output.messages and not self._output.writing):
            self._onSettled()

    def _encodeRefusal(self, transfer: int | None, refusal: Refusal) -> bytes:
        # After each cut, a whole pipeline of repeats is refused as Completed.
        if not (self._resumes and refusal.reason is RefusalReason.COMPLETED):
            self._calls.warn(f"refused a bundle: {refusal}")
        return self._dialect.encodeRefusal(transfer, refusal.reason)

    def _refuseByClosing(self, refusal: Refusal, slot: Slot | None) -> None:
        cause = SessionAborted(f"refused a bundle by closing, the only way there is: {refusal}")
        self._calls.warn(f"refused a bundle: {refusal}")
        # Without acks the peer counts all that it wrote as sent, so what follows is still taken.
        if self._acks:
            self._answers.dropFrom(slot)
            self.stop(str(cause))
        self._endSession(cause, False)

    def _break(self, why: str) -> None:
        reception, self._reception = self._reception, None
        self._abort(reception, why, None)

    def _dropSuspended(self, why: str, refusal: RefusalReason | None = None) -> None:
        reception, self._suspended = self._suspended, None
        self._abort(reception, why, refusal)

    def _abort(self, reception: Reception | None, why: str, refusal: RefusalReason | None) -> None:
        if reception and (sink := reception.sink) is not None:
            reception.sink, error = None, ReceptionFailed(why, reception.received, refusal)
            self._calls.call(lambda: sink.abort(error))
        self.reconsiderPause()

    def _refusalFor(self, failure: Failure) -> Refusal:
        if isinstance(failure.value, Refusal):
            return failure.value
        self._calls.failed(failure)
        return Refusal(RefusalReason.RETRANSMIT, "the agent failed")
