"""Holds the octets of one arriving bundle until it is whole or its transfer breaks."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from enum import Enum, auto
from typing import Any

from twisted.internet.defer import Deferred

from ..agent import gather
from ..errors import Refusal
from ..interfaces import IReception
from ..values import RefusalReason
from .disk import Timer
from .incoming import IncomingFile
from .intake import Intake
from .names import SenderID
from .partials import Partial
from .room import Room

_WRITE_AT = 2 * 2**20
_PAUSE_AT = 4 * 2**20
_WRITE_WITHIN = 0.5
"""So that a kill costs little even on a slow link."""


class Phase(Enum):
    RECEIVING = auto()
    WHOLE = auto()
    BROKEN = auto()


class Inflow:
    """A small bundle stays in `chunks`; a larger one is written to a `file` as it comes.

    It starts with `begin` or `follow`. A bundle with a `key` goes on from `offset`.
    """

    # Defaults in the class cost nothing for each of the many small bundles.
    phase = Phase.RECEIVING
    file: IncomingFile | None = None
    error: Exception | None = None
    """Whatever it was, octets are missing. The next `write` or `complete` raises it."""
    _partial: Partial | None = None
    _writing: Deferred[None] | None = None
    _writeTimer: Timer | None = None
    _buffered = 0

    def __init__(
        self,
        intake: Intake,
        reception: IReception,
        room: Room,
        sender: SenderID,
        key: bytes | None,
        offset: int,
    ) -> None:
        self.chunks: list[bytes] = []
        self._intake = intake
        self._reception = reception
        self._room = room
        self._sender = sender
        self._key = key
        self._offset = offset

    @property
    def inMemory(self) -> bool:
        return not (self.file or self._writing or self.error)

    @property
    def resumableAt(self) -> int:
        """How much a later transfer with this key could go on from."""
        return 0 if self.phase is Phase.WHOLE and not self.file else self._reception.received

    @property
    def memory(self) -> int:
        """The most that it may hold."""
        return min(self._reception.received, 2 * _PAUSE_AT)

    @property
    def holdsUpReading(self) -> bool:
        return self.phase is Phase.RECEIVING and self._buffered >= _PAUSE_AT

    def begin(self) -> None:
        """Raises `Refusal`, and has then changed nothing."""
        length, intake = self._reception.length, self._intake
        partials, partial = intake.arrivals.partials, None
        if self._key:
            if intake.arrivals.receipts.has(self._sender.identity, self._key):
                raise Refusal(RefusalReason.COMPLETED, "it was stored before")
            partial = partials.take(self._sender, self._key)
        try:
            kept = partial.file.written if partial and partial.length == length else 0
            if self._offset > kept:
                why = f"it goes on from octet {self._offset}, but we have kept {kept}"
                raise Refusal(RefusalReason.RETRANSMIT, why)
            if length and not self._room.waits:
                self._room.require(length)
        except Refusal:
            if partial:
                partials.keep(partial, intake.disk.clock.seconds() - partial.keptSince)
            raise
        if partial and self._offset:
            partial.file.written, partial.outbox = self._offset, intake.peer
            self._partial, self.file = partial, partial.file
            self._room.take(self._offset, regardless=True)
        elif partial:
            partials.discard(partial)

    def follow(self, earlierEnded: Deferred[None]) -> None:
        """Only the end of an earlier try tells whether it was stored, or how much was kept."""

        async def beginLater() -> None:
            await earlierEnded
            self.begin()
            await self._writeWhileFull()

        self._inBackground(beginLater())

    def write(self, chunk: bytes) -> None:
        gather(self.chunks, chunk)
        self._buffered += len(chunk)
        if self._buffered >= _WRITE_AT:
            self._startWriting()
        elif self._key and self._reception.received != self._reception.length:
            self._writeTimer = self._writeTimer or Timer(self._intake.disk, self._startWriting)
            self._writeTimer.within(_WRITE_WITHIN)
        if self.error:
            raise self.error
        if self._buffered >= _PAUSE_AT:
            self._reception.pauseProducing()

    async def complete(self) -> None:
        """The bundle is whole. If it has a file, that is then checked and synced."""
        if self._writing:
            await self._writing
        if self.error:
            raise self.error
        if self.file:
            await self._writeBuffered()
            if self._offset:
                await self._onDisk(self.file.verify, getattr(self._reception, "digest", None))
            # By itself, so that a batch of small bundles does not wait for it.
            await self._onDisk(self.file.sync)

    async def breakOff(self, keep: bool) -> bool:
        """Whether its octets are kept for the sender to go on from."""
        self.phase, partials = Phase.BROKEN, self._intake.arrivals.partials
        if self._writing:
            await self._writing
        if keep and self._key and partials.maxAge and self.chunks and not self.error:
            with suppress(Exception):
                await self._writeBuffered()
        if keep and self._partial:
            with suppress(OSError):
                await self._intake.disk.run(self._partial.file.close)
            return partials.keep(self._partial)
        await self.discard()
        return False

    async def discard(self) -> None:
        if self.file:
            await self._intake.disk.run(self.file.discard)

    def release(self) -> None:
        if self._writeTimer:
            self._writeTimer.cancel()
            self._writeTimer = None
        # A reception or an error that refers back to us would keep these until a collection.
        self.chunks.clear()
        del self._reception

    def _startWriting(self) -> None:
        if self.phase is Phase.RECEIVING and self.chunks and not (self._writing or self.error):
            self._inBackground(self._writeWhileFull(atLeastOnce=True))
        elif self._writeTimer and self.phase is Phase.RECEIVING and self._writing:
            self._writeTimer.within(_WRITE_WITHIN)

    def _inBackground(self, work: Awaitable[None]) -> None:
        async def run() -> None:
            try:
                await work
            except Exception as error:
                self.error = error
                self._reception.resumeProducing()
            finally:
                self._writing = None

        running = Deferred.fromCoroutine(run())
        self._writing = None if running.called else running

    async def _writeWhileFull(self, atLeastOnce: bool = False) -> None:
        while atLeastOnce or (self._buffered >= _WRITE_AT and self.phase is not Phase.BROKEN):
            atLeastOnce = False
            await self._writeBuffered()
            self._reception.resumeProducing()

    async def _writeBuffered(self) -> None:
        if not self.file:
            intake, length = self._intake, self._reception.length
            partials = intake.arrivals.partials
            if self._key and length:
                self._partial = partials.newPartial(self._sender, self._key, length, intake.peer)
            self.file = self._partial.file if self._partial else partials.newFile()
        chunks, self.chunks, self._buffered = self.chunks, [], 0
        try:
            await self._onDisk(self.file.append, chunks)
        finally:
            chunks.clear()

    async def _onDisk(self, work: Callable[..., None], *arguments: Any) -> None:
        size = self._reception.length or self._reception.received
        await self._room.run(size, lambda: self._intake.disk.run(work, *arguments))
