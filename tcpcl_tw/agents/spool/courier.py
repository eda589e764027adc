"""Sends one outbox over one session, and sees to each result."""

from typing import IO

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from ...common.text import describePeer, printable
from ...errors import (
    BundleTooLarge,
    InvalidBundle,
    SessionEnded,
    TransferInterrupted,
    TransferRefused,
)
from ...interfaces import ICLASession
from ...spool.outbox import Outbox
from ...spool.parcels import Parcel
from ...values import Delivery, RefusalReason
from ..counters import Counters

_log = Logger("tcpcl")
_FINAL_REFUSALS = (RefusalReason.NOT_ACCEPTABLE, RefusalReason.EXTENSION_FAILURE)
_PAUSE_FOR_A_FULL_PEER = 1.0


class Courier:
    def __init__(self, session: ICLASession, name: str, outbox: Outbox, counters: Counters) -> None:
        self._session = session
        self._name = name
        self._outbox = outbox
        self._counters = counters
        self._peer = describePeer(session.peer)
        self._waiting: Deferred[None] | None = None
        self._suspectNamed = False
        self.running: dict[str, tuple[int, int]] = {}
        """The octets done, and in all, of each file that is under way."""

    def start(self) -> None:
        Deferred.fromCoroutine(self._run())

    def stop(self) -> None:
        if self._waiting:
            self._waiting.cancel()

    async def _run(self) -> None:
        try:
            while True:
                await self._session.whenReady()
                self._waiting = self._outbox.whenWork()
                await self._waiting
                self._waiting = None
                for parcel, bundle in await self._outbox.take():
                    self._send(parcel, bundle)
        except (SessionEnded, CancelledError):
            pass

    def _send(self, parcel: Parcel, bundle: bytes | IO[bytes]) -> None:
        def progress(done: int, length: int) -> None:
            self.running[parcel.name] = done, length

        # Nothing that comes after the session's end can have caused it.
        self._suspectNamed |= self._session.ending is not None and not self.running
        self.running[parcel.name] = 0, parcel.size
        file = None if isinstance(bundle, bytes) else bundle
        sending = self._session.send(bundle, progress=progress if file else None)
        sending.addBoth(self._ended, parcel, file)

    def _ended(self, result: Delivery | Failure, parcel: Parcel, file: IO[bytes] | None) -> None:
        if file:
            file.close()
        if isinstance(result, Failure):
            self._failed(result.value, parcel)
        else:
            self._delivered(result, parcel)
        del self.running[parcel.name]

    def _delivered(self, result: Delivery, parcel: Parcel) -> None:
        self._outbox.delivered(parcel)
        outcome = "confirmed" if result.confirmed else "unconfirmed"
        self._counters.count(self._session.label, "sent", outcome, result.length)
        _log.info(
            "sent outbox/{box}/{name} ({size} octets) to {peer}: {outcome}",
            box=self._name,
            name=printable(parcel.name, 255),
            size=result.length,
            peer=self._peer,
            outcome="it had the bundle already" if result.alreadyHeld else outcome,
        )

    def _failed(self, error: BaseException | None, parcel: Parcel) -> None:
        reason = error.reason if isinstance(error, TransferRefused) else None
        interrupted = isinstance(error, TransferInterrupted)
        outcome = "refused" if reason else "interrupted" if interrupted else "unsendable"
        self._counters.count(self._session.label, "sent", outcome)
        if interrupted:
            # Some peers refuse by closing, and then it was the oldest one that they meant.
            suspect = not self._suspectNamed and next(iter(self.running)) == parcel.name
            self._suspectNamed |= suspect
            self._outbox.putBack(parcel, suspect)
        elif reason is RefusalReason.SESSION_TERMINATING and self._session.ending:
            self._outbox.putBack(parcel)
        elif reason in _FINAL_REFUSALS or isinstance(error, BundleTooLarge | InvalidBundle):
            self._outbox.condemn(parcel, f"not sent to {self._peer}: {error}")
        else:
            self._outbox.retryLater(parcel, str(error))
            if reason is RefusalReason.NO_RESOURCES:
                self._outbox.pause(_PAUSE_FOR_A_FULL_PEER)
