"""The transfers that have started, and what the peer's answers mean for each.

When in doubt a transfer fails: sending a bundle twice is cheap, and losing it is not.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..errors import (
    ProtocolViolation,
    SessionAborted,
    SessionEnded,
    TransferInterrupted,
    TransferRefused,
)
from ..values import Delivery, RefusalReason
from ..wire.dialect import Dialect
from ..wire.messages import Ack, Offer, Refuse
from .pacing import Window
from .transfer import Transfer

if TYPE_CHECKING:
    from .session import Session


class Ledger:
    def __init__(self, session: Session, dialect: Dialect, peer: Offer) -> None:
        self._session = session
        self._named = dialect.hasTransferIDs
        self._announces = peer.wantsLength
        self._oldest = 0
        """The transfer that an answer without an ID is about."""
        self._echoes = 0
        """How many more nameless refusals may yet come for the transfer that was refused last."""
        self.running: dict[int, Transfer] = {}
        self.nextID = 0
        self.window = Window()
        self.delivered = 0

    def acked(self, ack: Ack) -> None:
        transfer = self.running.get(self._oldest if ack.transfer is None else ack.transfer)
        if transfer is None:
            self._stray(ack)
            return
        length = ack.length
        if length > transfer.sent:
            raise ProtocolViolation(
                f"the peer acknowledged {length} octets when {transfer.sent} were sent"
            )
        if length <= transfer.acked:
            if length < transfer.acked and not self._named:
                raise ProtocolViolation("the peer's acks went backwards")
            return
        self._echoes = 0
        self.window.acked += length - transfer.acked
        transfer.acked = length
        if length == transfer.length:
            del self.running[transfer.id]
            self._oldest += 1
            self._deliver(transfer, Delivery(length, True))
        elif transfer.progress:
            self._report(transfer, length)

    def refused(self, refusal: Refuse) -> None:
        if refusal.transfer is None and self._echoes:
            if self.running:
                raise SessionAborted("there is no telling which bundle the peer's refusal means")
            self._echoes -= 1
            return
        named = refusal.transfer
        transfer = self.running.get(self._oldest if named is None else named)
        if transfer is None:
            self._stray(refusal)
            return
        if named is None:
            self._oldest += 1
            # Some peers refuse a bundle once, and some refuse each of its messages.
            self._echoes = transfer.segments + self._announces - 1
        self.forget(transfer)
        if refusal.reason is RefusalReason.COMPLETED:
            self._deliver(transfer, Delivery(transfer.length, True, alreadyHeld=True))
        else:
            transfer.result.errback(TransferRefused(refusal.reason, transfer.acked))

    def kernelTookAll(self) -> None:
        """Without acks, this is all that we will ever learn."""
        for transfer in list(self.running.values()):
            if transfer.id not in self.running:
                return
            if transfer.sent == transfer.length:
                del self.running[transfer.id]
                self._deliver(transfer, Delivery(transfer.length, False))
            elif transfer.progress:
                self._report(transfer, transfer.sent)

    def forget(self, transfer: Transfer) -> None:
        self.running.pop(transfer.id, None)
        self.window.acked += transfer.sent - transfer.acked
        self._session.sender.withdraw(transfer)

    def interrupt(self, cause: SessionEnded) -> None:
        transfers = list(self.running.values())
        for transfer in transfers:
            self.forget(transfer)
        for transfer in transfers:
            transfer.result.errback(TransferInterrupted(cause, transfer.acked))

    def _deliver(self, transfer: Transfer, delivery: Delivery) -> None:
        self.delivered += 1
        if transfer.progress:
            self._report(transfer, transfer.length)
        transfer.result.callback(delivery)

    def _report(self, transfer: Transfer, done: int) -> None:
        assert transfer.progress is not None
        self._session.notify(transfer.progress, done, transfer.length)

    def _stray(self, answer: Ack | Refuse) -> None:
        if answer.transfer is None:
            if isinstance(answer, Ack) and answer.length and self._session.ending is None:
                raise ProtocolViolation("the peer acknowledged a bundle when none was due")
        elif answer.transfer >= self.nextID:
            self._session.reject(answer)
        # Otherwise it crossed the end of its transfer on the wire.
