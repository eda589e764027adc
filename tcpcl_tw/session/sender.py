"""The outgoing stream: cuts queued bundles into segments (RFC 9174, 5.2.2)."""

from collections.abc import Callable, Container
from contextlib import suppress
from functools import partial
from math import inf

from ..common.ownsession import Governor
from ..errors import (
    BundleUnreadable,
    LimitExceeded,
    SessionAborted,
    SessionEnded,
    TransferFailed,
    TransferInterrupted,
)
from ..values import ExtensionItem
from ..wire.dialect import OpeningStyle
from ..wire.fields import NO_LIMIT
from ..wire.messages import END, START, START_AND_END
from .context import Context
from .loop import Loop
from .negotiation import Agreement
from .outstanding import AMBIGUOUS_REFUSAL, Outstanding, withdrawn
from .queue import Queue
from .resumption import Resumption
from .states import SendingState as State
from .states import move
from .transfer import Transfer
from .window import Window

_BATCH = 2**20
_UNPACED_BATCH = 2**18
"""Without acks a batch is the unit of progress, so a slow link must clear one in stall-timeout."""
_SEGMENT_COST = 128
"""Charged to a batch for each segment, so that a tiny MRU cannot make one step endless."""
_TRIAL_SEGMENT = 128
_HEADER_GAP = 0.2
_DOUBT_SECONDS = 5.0
_EXCHANGING, _BETWEEN_TRANSFERS = State.EXCHANGING_PARTIAL_BUNDLES, State.BETWEEN_TRANSFERS


class Sender:
    """`endSession` is given a cause, and whether the session must end at once."""

    def __init__(
        self,
        context: Context,
        agreed: Agreement,
        queue: Queue,
        outstanding: Outstanding,
        window: Window,
        resumption: Resumption,
        loop: Loop,
        endSession: Callable[[SessionEnded, bool], None],
        governor: Governor | None,
    ) -> None:
        self._governor = governor
        dialect, parameters = agreed.dialect, agreed.parameters
        self._dialect, self._peer, self._rateLimit = dialect, agreed.theirs, context.rateLimit
        self._queue, self._outstanding, self._window = queue, outstanding, window
        self._resumption, self._loop, self._endSession = resumption, loop, endSession
        self._waiting, self._running = queue.transfers, outstanding.running
        self._segmented = dialect.hasSegments and parameters.acks
        self.fixedSegment = 0
        """The size of every segment but a transfer's last, if `segment-size` is set."""
        if self._segmented and (wanted := context.settings.segmentSize):
            self.fixedSegment = min(wanted, self._peer.segmentMRU or NO_LIMIT)
        # A peer that would refuse but may not, as IBR-DTN, leaves a bundle unanswered instead.
        # Its ack for the next one would then be taken for that one's.
        mayNotAnswer = self._segmented and agreed.theirs.refusal and not parameters.refusal
        self._mostRunning = 1 if mayNotAnswer else NO_LIMIT
        self._notBefore = 0.0
        self._ending: SessionEnded | None = None
        if not parameters.acks and dialect.opening is not OpeningStyle.NONE:
            # pyd3tn drops a bundle that shares a read with our header, and no ack would tell us.
            self._notBefore = context.clock.seconds() + _HEADER_GAP
        self.state = _EXCHANGING if agreed.resumes else _BETWEEN_TRANSFERS
        self._unfinished = State.BETWEEN_SEGMENTS if self._segmented else State.INSIDE_SEGMENT
        self.insideSegment = False
        """The state, for those who ask at every step."""
        self.wakeAt = inf
        """When `fill` is to be called again, even if nothing else happens."""

    @property
    def idle(self) -> bool:
        return not (self._waiting or self._running or self._queue.awaitingDigests)

    @property
    def delivered(self) -> int:
        return self._outstanding.delivered

    def encodeEmptyTransfer(self, item: ExtensionItem) -> bytes:
        """Our first transfer, which only carries the list of our partial bundles."""
        self._outstanding.nextID += 1
        return self._dialect.encodeStart(0, 0, 0, [item], self._peer)

    def fill(self, pieces: list[bytes], now: float) -> int:
        """Add as much to the next write as the window and the rate allow. Returns the octets."""
        self.wakeAt = inf
        if self._queue.awaitingDigests:
            self._checkDigests(now)
        if not (self._waiting or self._outstanding.doubt) or not self._mayFill(now):
            return 0
        budget = size = _UNPACED_BATCH
        if self._segmented:
            budget, size = min(_BATCH, self._room(now)), self._peer.segmentMRU or NO_LIMIT
        governor = self._governor
        rateLimits = self._rateLimit, governor.rateLimit if governor else None
        for limit in filter(None, rateLimits):
            budget, size = min(budget, limit.burst), min(size, limit.burst)
        room = governor.room() if governor else NO_LIMIT
        if octets := self._cut(pieces, min(budget, room), min(self._segment(size), room), now):
            self._queue.octets -= octets
            if self._queue.awaitingDigests:
                self._checkDigests(now)
            if self._segmented:
                self._window.wrote(octets, now)
            for limit in filter(None, rateLimits):
                self._notBefore = max(self._notBefore, limit.charge(octets, now))
            started = self._waiting and self._waiting[0].sent
            self.state = move(self.state, self._unfinished if started else _BETWEEN_TRANSFERS)
            self.insideSegment = bool(started) and not self._segmented
        return octets

    def dropUnstarted(self, cause: SessionEnded) -> None:
        self._ending = cause
        self._queue.dropUnstarted(cause)

    def withdraw(self, results: Container[object], evenIfBegun: bool) -> None:
        """Send no more of those bundles."""
        first = self._waiting[0] if self._waiting else None
        if evenIfBegun and first and first.sent and first.result in results:
            if first.key:
                self._queue.stopFirst()
            else:
                self._breakOff(first, TransferInterrupted(withdrawn()))
        self._queue.dropUnstarted(withdrawn(), results)

    def dropAll(self, cause: SessionEnded) -> None:
        self._outstanding.interrupt(cause)
        self._queue.dropUnstarted(cause)

    def _mayFill(self, now: float) -> bool:
        if doubt := self._outstanding.doubt:
            allowed = _DOUBT_SECONDS + 3 * (self._window.roundTrip or 0)
            self.wakeAt = doubt.deadline = min(doubt.deadline, now + allowed)
            if now >= doubt.deadline:
                raise SessionAborted(AMBIGUOUS_REFUSAL)
            return False
        if self.state is _EXCHANGING:
            if not self._outstanding.nextID or self._resumption.partialBundles is None:
                return False
            self.state = move(self.state, State.BETWEEN_TRANSFERS)
        if now < self._notBefore:
            self.wakeAt = self._notBefore
        return now >= self._notBefore

    def _room(self, now: float) -> int:
        window = self._window
        if window.room() <= 0:
            oldestIsCutShort = len(self._running) == 1 and bool(self._waiting[0].sent)
            if now >= (when := window.widenAt(oldestIsCutShort, now)):
                window.widen(now)
            else:
                self.wakeAt = when
        return window.room()

    def _segment(self, most: int) -> int:
        return self.fixedSegment or (min(most, self._window.segment()) if self._segmented else most)

    def _cut(self, pieces: list[bytes], budget: int, size: int, now: float) -> int:
        queue, outstanding, running = self._waiting, self._outstanding, self._running
        dialect, peer = self._dialect, self._peer
        adapts = self._segmented and not self.fixedSegment
        encodeStart, lastID = dialect.encodeStart, dialect.lastTransferID
        octets = 0
        while queue and budget > 0:
            transfer = queue[0]
            if transfer.sent:
                if not transfer.piece and not self._refill(transfer):
                    break
                chunk = transfer.take(size)
                pieces += self._laterSegment(transfer, len(chunk)), chunk
            elif transfer.result.called:
                self._queue.withdraw(transfer)
                continue
            elif len(running) >= self._mostRunning:
                break
            elif (number := outstanding.nextID) > lastID:
                cause = LimitExceeded("the transfer IDs are used up")
                self._loop.afterStep(partial(self._endSession, cause, False))
                break
            elif (transfer.key or not transfer.piece) and not self._prepare(transfer, now):
                if queue and queue[0] is transfer:
                    break
                continue
            else:
                chunk, length = transfer.piece, transfer.length
                transfer.id, outstanding.nextID = number, number + 1
                running[number] = transfer
                key = transfer.key
                if len(chunk) == length <= size and (not key or key.total == length):
                    transfer.piece, transfer.sent = b"", length
                    if key:
                        start = dialect.encodeResumableStart(number, START_AND_END, length, key)
                    else:
                        start = encodeStart(number, length, length, transfer.items, peer)
                    pieces.append(start)
                    pieces.append(chunk)
                    queue.popleft()
                else:
                    trial = adapts and not octets and self._window.wantsTrial(length, size)
                    chunk = transfer.take(_TRIAL_SEGMENT if trial else size)
                    pieces += self._firstSegment(transfer, len(chunk)), chunk
            octets += len(chunk)
            budget -= len(chunk) + _SEGMENT_COST
        return octets

    def _firstSegment(self, transfer: Transfer, length: int) -> bytes:
        whole = length == transfer.length
        if whole:
            self._queue.sentAll()
        if transfer.key:
            flags = START_AND_END if whole else START
            if whole:
                self._resumption.ended(transfer)
            return self._dialect.encodeResumableStart(transfer.id, flags, length, transfer.key)
        if not self._segmented:
            length = transfer.length
        elif not self._dialect.hasTransferIDs:
            transfer.segmentEnds = [length]
        return self._dialect.encodeStart(
            transfer.id, length, transfer.length, transfer.items, self._peer
        )

    def _laterSegment(self, transfer: Transfer, length: int) -> bytes:
        if transfer.sent == transfer.length:
            self._queue.sentAll()
        else:
            self._queue.letUrgentPass()
        if not self._segmented:
            return b""
        if transfer.segmentEnds:
            transfer.segmentEnds.append(transfer.sent)
        flags = END if transfer.sent == transfer.length else 0
        if flags and transfer.key:
            self._resumption.ended(transfer)
        return self._dialect.encodeSegment(transfer.id, flags, length)

    def _prepare(self, transfer: Transfer, now: float) -> bool:
        """Whether its first octets are in hand."""
        if transfer.key and not transfer.offsetIsFinal:
            length = transfer.length
            try:
                mayStart = self._resumption.prepare(transfer)
            except BundleUnreadable as error:
                self._loop.afterStep(partial(self._breakOff, transfer, error))
                return False
            self._queue.octets -= length - transfer.length
            if not mayStart:
                self._queue.awaitDigest()
                self.wakeAt = now
                return False
        if transfer.piece:
            return True
        # The read may take a while, and is from the offset as it stands.
        transfer.offsetIsFinal = True
        return self._refill(transfer)

    def _checkDigests(self, now: float) -> None:
        if self._ending:
            # A last octet takes a new transfer, and none may start.
            self._loop.afterStep(partial(self._queue.dropUnstarted, self._ending))
            return
        for transfer in list(self._queue.awaitingDigests):
            # An error shows again when its turn comes.
            with suppress(BundleUnreadable):
                if not (transfer.result.called or self._resumption.digest(transfer)):
                    self.wakeAt = self.wakeAt if transfer.asFile().hashes else now
                    continue
            self._queue.digestCame(transfer)

    def _refill(self, transfer: Transfer) -> bool:
        assert transfer.source is not None
        try:
            transfer.piece = transfer.source.take() or b""
        except BundleUnreadable as error:
            # Its callbacks may write or end the session, which must not overtake this batch.
            self._loop.afterStep(partial(self._breakOff, transfer, error))
        return bool(transfer.piece)

    def _breakOff(self, transfer: Transfer, error: TransferFailed) -> None:
        if transfer.sent:
            self._outstanding.forget(transfer)
            self._resumption.broke(transfer)
            error.acknowledged = transfer.acknowledged
            # No dialect lets a sender take a transfer back.
            cause = SessionAborted(f"a transfer had to be broken off: {error}")
            self._endSession(cause, False)
        self._queue.withdraw(transfer)
        if not transfer.result.called:
            transfer.result.errback(error)
