"""The outgoing stream: queues bundles and cuts them into segments."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from functools import partial
from typing import IO, TYPE_CHECKING

from twisted.internet.defer import Deferred

from ..errors import (
    BundleTooLarge,
    BundleUnreadable,
    InvalidBundle,
    LimitExceeded,
    NotSupported,
    SessionAborted,
    SessionEnded,
    TransferInterrupted,
)
from ..values import Delivery, ExtensionItem, Progress
from ..wire.dialect import Dialect, Opening
from ..wire.fields import NO_LIMIT
from ..wire.messages import END, Offer
from .ledger import Ledger
from .pacing import PATIENCE
from .source import FileSource
from .transfer import Transfer

if TYPE_CHECKING:
    from .session import Session

_BATCH = 2**20
_UNPACED_BATCH = 2**18
"""Without acks a batch is the unit of progress, so a slow link must clear one in stall-timeout."""
_SEGMENT_COST = 128
"""Charged to a batch for each segment, so that a tiny MRU cannot make one turn endless."""
_QUEUED_OCTETS = 2**20
_QUEUED_BUNDLES = 128
"""Few enough to keep each session's turn short, and to be made without waking Python's cycle
collector, which runs at 700 new objects and would take a third of the time."""
_UNACKNOWLEDGED_BUNDLES = 2**17
_HEADER_GAP = 0.2


class Sender:
    def __init__(self, session: Session, dialect: Dialect, peer: Offer) -> None:
        self._session = session
        self._dialect = dialect
        self._peer = peer
        self._queue: deque[Transfer] = deque()
        self._queuedOctets = 0
        self._largest = session.parameters.transferMTU or NO_LIMIT
        self._segmented = dialect.hasSegments and session.parameters.acks
        self._longestQueue = _QUEUED_BUNDLES if session.parameters.canSend else 0
        self._notBefore = 0.0
        self.ledger = Ledger(session, dialect, peer)
        self.midSegment = False
        """Part of a segment is written, so no other message may be."""
        if not session.parameters.acks and dialect.opening is not Opening.NONE:
            # pyd3tn drops a bundle that shares a read with our header, and no ack would tell us.
            self._notBefore = session.terms.clock.seconds() + _HEADER_GAP

    @property
    def idle(self) -> bool:
        return not self._queue and not self.ledger.running

    def wantsMore(self) -> bool:
        return (
            self._queuedOctets < _QUEUED_OCTETS
            and len(self._queue) < self._longestQueue
            and len(self.ledger.running) < _UNACKNOWLEDGED_BUNDLES
        )

    def enqueue(
        self, bundle: bytes | IO[bytes], progress: Progress | None, items: Sequence[ExtensionItem]
    ) -> Deferred[Delivery]:
        """Raises `TransferFailed` for a bundle that cannot go."""
        if type(bundle) is bytes:
            transfer = Transfer(bundle, None, len(bundle), progress)
        elif isinstance(bundle, bytes | bytearray | memoryview):
            return self.enqueue(bytes(memoryview(bundle)), progress, items)
        else:
            source = FileSource(bundle, self._session.terms.clock, self._session.turns.settle)
            transfer = Transfer(b"", source, source.length, progress)
        if not transfer.length:
            raise InvalidBundle("the bundle is empty")
        if transfer.length > self._largest:
            raise BundleTooLarge(transfer.length, self._largest)
        if items:
            transfer.items = self._checked(items)
        self._queue.append(transfer)
        self._queuedOctets += transfer.length
        return transfer.result

    def fill(self, pieces: list[bytes], now: float) -> None:
        """Add as much to the next write as the window and the rate allow."""
        window, rateLimit = self.ledger.window, self._session.terms.rateLimit
        budget = size = _UNPACED_BATCH
        if self._segmented:
            budget = min(_BATCH, window.room(now))
            size = min(window.segment, self._peer.segmentMRU or NO_LIMIT)
        if not self._queue:
            return
        if now < self._notBefore or budget <= 0:
            waited = now < self._notBefore
            self._session.timers.wakeAt(self._notBefore if waited else now + PATIENCE)
            return
        if rateLimit:
            budget, size = min(budget, rateLimit.burst), min(size, rateLimit.burst)
        if octets := self._cut(pieces, budget, size):
            window.wrote(octets, now)
            if not self._session.parameters.acks or len(self.ledger.running) == 1:
                # Behind a bundle that awaits its ack, writing more is no sign that the peer works.
                self._session.timers.progressed = now
            if rateLimit:
                self._notBefore = rateLimit.charge(octets, now)

    def withdraw(self, transfer: Transfer) -> None:
        """Send no more of it."""
        if self._queue and self._queue[0] is transfer:
            self._queue.popleft()
            self._queuedOctets -= transfer.length - transfer.sent

    def dropUnstarted(self, cause: SessionEnded) -> None:
        dropped, self._queue = self._queue, deque()
        if dropped and dropped[0].sent:
            self._queue.append(dropped.popleft())
        for transfer in dropped:
            self._queuedOctets -= transfer.length
            if not transfer.result.called:
                transfer.result.errback(TransferInterrupted(cause))

    def dropAll(self, cause: SessionEnded) -> None:
        self.ledger.interrupt(cause)
        self.dropUnstarted(cause)

    def _cut(self, pieces: list[bytes], budget: int, size: int) -> int:
        ledger, queue, peer = self.ledger, self._queue, self._peer
        encodeStart, lastID = self._dialect.encodeStart, self._dialect.lastTransferID
        octets = 0
        while queue and budget > 0:
            transfer = queue[0]
            if transfer.sent:
                if not transfer.piece and not self._refill(transfer):
                    break
                chunk = transfer.take(size)
                if self._segmented:
                    flags = END if transfer.sent == transfer.length else 0
                    pieces.append(self._dialect.encodeSegment(transfer.id, flags, len(chunk)))
            elif transfer.result.called:
                self.withdraw(transfer)
                continue
            elif ledger.nextID > lastID:
                cause = LimitExceeded("the transfer IDs are used up")
                self._session.turns.afterWrite(partial(self._session.closer.begin, cause))
                break
            elif transfer.piece or self._refill(transfer):
                chunk, total = transfer.take(size), transfer.length
                transfer.id = number = ledger.nextID
                ledger.nextID = number + 1
                ledger.running[number] = transfer
                first = len(chunk) if self._segmented else total
                pieces.append(encodeStart(number, first, total, transfer.items, peer))
            else:
                break
            pieces.append(chunk)
            if transfer.sent == transfer.length:
                queue.popleft()
            octets += len(chunk)
            budget -= len(chunk) + _SEGMENT_COST
        self._queuedOctets -= octets
        if octets:
            self.midSegment = not self._segmented and bool(queue and queue[0].sent)
        return octets

    def _refill(self, transfer: Transfer) -> bool:
        assert transfer.source is not None
        try:
            transfer.piece = transfer.source.take() or b""
        except BundleUnreadable as error:
            # Its callbacks may write or end the session, which must not overtake this batch.
            self._session.turns.afterWrite(partial(self._giveUp, transfer, error))
        return bool(transfer.piece)

    def _giveUp(self, transfer: Transfer, error: BundleUnreadable) -> None:
        self.withdraw(transfer)
        if transfer.sent:
            self.ledger.forget(transfer)
            error.acknowledged = transfer.acked
            # No dialect lets a sender take a transfer back.
            cause = SessionAborted(f"a transfer had to be broken off: {error}")
            closer = self._session.closer
            (closer.cut if self.midSegment else closer.begin)(cause)
        if not transfer.result.called:
            transfer.result.errback(error)

    def _checked(self, items: Sequence[ExtensionItem]) -> Sequence[ExtensionItem]:
        if not self._dialect.hasTransferItems:
            raise NotSupported(f"{self._dialect.name} has no transfer extension items")
        if not isinstance(items, Iterable):
            raise InvalidBundle("items is a list of ExtensionItems")
        items = tuple(items)
        for item in items:
            if not isinstance(item, ExtensionItem) or item.type == 1 or len(item.value) > 0xFFFF:
                raise InvalidBundle(
                    "an item is an ExtensionItem of at most 65535 octets, and type 1 (Transfer "
                    "Length) is ours to send"
                )
        return items
