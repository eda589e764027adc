"""Streams one arriving bundle into the spool."""

import hashlib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from enum import Enum, auto
from typing import Any, Protocol

from twisted.internet.defer import Deferred
from zope.interface import implementer

from ..agent import gather
from ..errors import ReceptionFailed, Refusal
from ..interfaces import IBundleSink, IReception
from ..values import RefusalReason
from .commit import Commit
from .disk import Timer
from .files import SMALL, QueuedFile
from .incoming import IncomingFile
from .intake import Intake
from .keys import KEY, forwardingKey, randomKey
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


class Outcome(Enum):
    STORED = auto()
    PASSED_ON = auto()
    REPEATED = auto()
    KEPT_IN_PART = auto()
    FAILED = auto()


class Origin(Protocol):
    """Where bundles come from, as their sinks see it."""

    sender: SenderID

    def mayWait(self, why: str, diskFull: bool) -> bool:
        """There is no room for a sink that would wait. Asked before each wait."""

    def progressed(self, octets: int) -> None: ...

    def passOn(self, sink: "SpoolSink") -> Deferred[None] | None:
        """May take over a sink that is whole and in memory, and later `store` it or say that it was
        `passedOn`."""

    def ended(self, sink: "SpoolSink", outcome: Outcome) -> None: ...


@implementer(IBundleSink)
class SpoolSink:
    """A small bundle stays in memory until it is whole; a larger one is written as it comes.

    Without room it is refused or, if it `waits`, held back until there is some. A bundle with a
    `key` goes on from `offset`, and may follow an `earlier` sink with that key that has not ended.
    Making one may raise `Refusal`.
    """

    # Defaults in the class cost nothing for each of the many small bundles.
    phase = Phase.RECEIVING
    _file: IncomingFile | None = None
    _partial: Partial | None = None
    _writing: Deferred[None] | None = None
    _writeTimer: Timer | None = None
    _error: Exception | None = None
    _onEnded: Deferred[None] | None = None
    _token: bytes | None = None
    _name = ""
    _buffered = _offset = _stamp = 0
    arrivedAt = 0.0
    queued: QueuedFile | None = None
    """Its place in the intake's outbox, once it is being stored."""

    def __init__(
        self,
        intake: Intake,
        reception: IReception,
        origin: Origin,
        waits: bool,
        key: bytes | None = None,
        offset: int = 0,
        earlier: "SpoolSink | None" = None,
    ) -> None:
        self.intake = intake
        self.reception = reception
        self.key = key
        self.room = Room(intake, waits, origin.sender if key else None)
        self._origin = origin
        self._chunks: list[bytes] = []
        if offset:
            self._offset = offset
        if earlier:
            self._inBackground(self._follow(earlier))
        else:
            self._begin()

    @property
    def name(self) -> str:
        """Known once it is whole."""
        if not self._name:
            names = self.intake.arrivals.names
            self._name = names.name(self._stamp, self._origin.sender, self._token)
        return self._name

    @property
    def resumableAt(self) -> int:
        """How much a later sink with this key could go on from."""
        inMemory = self.phase is Phase.WHOLE and not self._file
        return 0 if inMemory else self.reception.received

    @property
    def memory(self) -> int:
        """The most that it may hold."""
        return min(self.reception.received, 2 * _PAUSE_AT)

    @property
    def holdsUpReading(self) -> bool:
        return self.phase is Phase.RECEIVING and self._buffered >= _PAUSE_AT

    # For the session.

    def write(self, chunk: bytes) -> None:
        gather(self._chunks, chunk)
        self._buffered += (size := len(chunk))
        self._origin.progressed(size)
        if self._buffered >= _WRITE_AT:
            self._startWriting()
        elif self.key and self.reception.received != self.reception.length:
            self._writeTimer = self._writeTimer or Timer(self.intake.disk, self._startWriting)
            self._writeTimer.within(_WRITE_WITHIN)
        if self._error:
            raise self._error
        if self._buffered >= _PAUSE_AT:
            self.reception.pauseProducing()

    def finish(self) -> Deferred[None]:
        intake = self.intake
        self.phase = Phase.WHOLE
        # Before any waiting, or a small bundle would sort ahead of the large one that it followed.
        self._stamp = intake.newStamp()
        self.arrivedAt = intake.disk.clock.seconds()
        size = self.reception.received
        if intake.peer and size <= SMALL:
            if self.key:
                self._token = hashlib.sha256(self._origin.sender.identity + self.key).digest()[:KEY]
            if self._inMemory and self.room.take(size) and (passing := self._origin.passOn(self)):
                return passing
        return self.store()

    def abort(self, error: ReceptionFailed) -> None:
        self._breakOff(keep=error.refusal is None)

    # For whoever takes it over once it is whole.

    def contents(self) -> bytes:
        """Of a bundle that is whole and in memory."""
        if len(self._chunks) != 1:
            self._chunks = [b"".join(self._chunks)]
        return self._chunks[0]

    def keyForNextHop(self) -> bytes:
        """Should the bundle become a file after all, its name will lead to the same key."""
        self._token = self._token or randomKey()
        return forwardingKey(self._token, self.contents())

    def passedOn(self) -> None:
        if self.key:
            self.intake.arrivals.notePassedOn(self._origin.sender, self.key)
        self._end(Outcome.PASSED_ON)

    def store(self, taken: bool = False) -> Deferred[None]:
        """It is `taken` if the intake's outbox is sending it already."""
        intake, size = self.intake, self.reception.received
        self._stored = stored = Deferred[None]()
        if intake.outbox:
            self.queued = intake.outbox.expect(self.name, size, self._stamp, taken)
        if self._inMemory and self.room.take(size):
            # A coroutine would double the cost of a small bundle.
            self._commit(self._committedAtOnce)
        else:
            Deferred.fromCoroutine(self._storeByStages())
        return stored

    # Storing.

    @property
    def _size(self) -> int:
        return self.reception.length or self.reception.received

    @property
    def _inMemory(self) -> bool:
        return not (self._file or self._writing or self._error)

    def _committedAtOnce(self, error: BaseException | None) -> None:
        if error:
            Deferred.fromCoroutine(self._storeByStages(error))
        else:
            self._settle(None)

    async def _storeByStages(self, firstError: BaseException | None = None) -> None:
        def commit() -> Deferred[None]:
            done: Deferred[None] = Deferred()
            self._commit(lambda error: done.errback(error) if error else done.callback(None))
            return done

        try:
            if self._writing:
                await self._writing
            if self._error:
                raise self._error
            if self._file:
                await self._completeFile(self._file)
            if firstError:
                await self._awaitRoom(firstError)
            await self._withRoom(commit)
        except Exception as error:
            await self._discardFile()
            self._settle(error)
        else:
            self._settle(None)

    async def _completeFile(self, file: IncomingFile) -> None:
        await self._writeBuffered()
        if self._offset:
            digest = getattr(self.reception, "digest", None)
            await self._withRoom(self.intake.disk.run, file.verify, digest)
        # By itself, so that a batch of small bundles does not wait for it.
        await self._withRoom(self.intake.disk.run, file.sync)

    def _commit(self, done: Callable[[BaseException | None], None]) -> None:
        arrivals, receipt = self.intake.arrivals, None
        file = self._file or arrivals.partials.newFile()
        if self.key:
            receipt = arrivals.receipts.prepare(self._origin.sender.identity, self.key, file.serial)
        chunks = None if self._file else self._chunks
        arrivals.commits.add(Commit(file, chunks, self.intake.folder, self.name, receipt, done))

    def _settle(self, error: Exception | None) -> None:
        self._end(Outcome.FAILED if error else Outcome.STORED)
        if self.intake.outbox and self.queued:
            self.intake.outbox.stored(self.queued, succeeded=not error)
        if error:
            self._stored.errback(error)
        else:
            self._stored.callback(None)

    # Going on from an earlier try.

    def _begin(self) -> None:
        """Raises `Refusal`, and has then changed nothing."""
        length, arrivals, sender = self.reception.length, self.intake.arrivals, self._origin.sender
        partial = None
        if self.key:
            if arrivals.receipts.has(sender.identity, self.key):
                raise Refusal(RefusalReason.COMPLETED, "it was stored before")
            partial = arrivals.partials.take(sender, self.key)
        try:
            kept = partial.file.written if partial and partial.length == length else 0
            if self._offset > kept:
                why = f"it goes on from octet {self._offset}, but we have kept {kept}"
                raise Refusal(RefusalReason.RETRANSMIT, why)
            if length and not self.room.waits:
                self.room.require(length)
        except Refusal:
            if partial:
                arrivals.partials.keep(
                    partial, self.intake.disk.clock.seconds() - partial.keptSince
                )
            raise
        if partial and self._offset:
            partial.file.written, partial.outbox = self._offset, self.intake.peer
            self._partial, self._file = partial, partial.file
            self.room.take(self._offset, regardless=True)
        elif partial:
            arrivals.partials.discard(partial)

    async def _follow(self, earlier: "SpoolSink") -> None:
        """Only the end of the earlier one tells whether it was stored, or how much was kept."""
        await earlier._giveWay()
        self._begin()
        await self._writeWhileFull()

    def _giveWay(self) -> Deferred[None]:
        self._onEnded = ended = Deferred[None]()
        self.room.waits = False
        if self.phase is Phase.RECEIVING:
            reception = self.reception
            self._breakOff(keep=True)
            reception.refuse(RefusalReason.RETRANSMIT)
        return ended

    # Writing as it comes.

    def _startWriting(self) -> None:
        if self.phase is Phase.RECEIVING and self._chunks and not (self._writing or self._error):
            self._inBackground(self._writeWhileFull(atLeastOnce=True))
        elif self._writeTimer and self.phase is Phase.RECEIVING and self._writing:
            self._writeTimer.within(_WRITE_WITHIN)

    def _inBackground(self, work: Awaitable[None]) -> None:
        async def run() -> None:
            try:
                await work
            except Exception as error:
                # Whatever it was, octets are missing now. The next `write` or `finish` raises it.
                self._error = error
                self.reception.resumeProducing()
            finally:
                self._writing = None

        running = Deferred.fromCoroutine(run())
        self._writing = None if running.called else running

    async def _writeWhileFull(self, atLeastOnce: bool = False) -> None:
        while atLeastOnce or (self._buffered >= _WRITE_AT and self.phase is not Phase.BROKEN):
            atLeastOnce = False
            await self._writeBuffered()
            self.reception.resumeProducing()

    async def _writeBuffered(self) -> None:
        if not self._file:
            partials, length = self.intake.arrivals.partials, self.reception.length
            if self.key and length:
                sender = self._origin.sender
                self._partial = partials.newPartial(sender, self.key, length, self.intake.peer)
            self._file = self._partial.file if self._partial else partials.newFile()
        chunks, self._chunks, self._buffered = self._chunks, [], 0
        try:
            await self._withRoom(self.intake.disk.run, self._file.append, chunks)
        finally:
            chunks.clear()

    # Ending.

    def _breakOff(self, keep: bool) -> None:
        if self.phase is Phase.RECEIVING:
            self.phase, self.room.waits = Phase.BROKEN, False
            Deferred.fromCoroutine(self._keepOrDiscard(keep))

    async def _keepOrDiscard(self, keep: bool) -> None:
        partials, outcome = self.intake.arrivals.partials, Outcome.FAILED
        if self._writing:
            await self._writing
        if keep and self.key and partials.maxAge and self._chunks and not self._error:
            with suppress(Exception):
                await self._writeBuffered()
        if keep and self._partial:
            with suppress(OSError):
                await self.intake.disk.run(self._partial.file.close)
            if partials.keep(self._partial):
                outcome = Outcome.KEPT_IN_PART
        else:
            await self._discardFile()
        self._end(outcome)

    async def _discardFile(self) -> None:
        if self._file:
            await self.intake.disk.run(self._file.discard)

    def _end(self, outcome: Outcome) -> None:
        intake = self.intake
        stored = outcome is Outcome.STORED
        self.room.release(stored)
        if self._writeTimer:
            self._writeTimer.cancel()
            self._writeTimer = None
        if isinstance(self._error, Refusal) and self._error.reason is RefusalReason.COMPLETED:
            outcome = Outcome.REPEATED
        self._origin.ended(self, outcome)
        if intake.onStored:
            intake.settle(self._stamp, self.name if stored else "")
        # A reception or an error that refers back to us would keep these until a collection.
        self._chunks.clear()
        del self.reception
        if self._onEnded:
            self._onEnded.callback(None)

    # Waiting for room.

    async def _withRoom(self, work: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        while True:
            try:
                self.room.require(self._size)
                return await work(*arguments)
            except Exception as error:
                await self._awaitRoom(error)

    async def _awaitRoom(self, error: BaseException) -> None:
        """Return when it is worth trying again after this error, or raise what ends the sink."""
        intake = self.intake
        refusal = self.room.judge(error, self._size)
        if not self._origin.mayWait(str(refusal), diskFull=isinstance(error, OSError)):
            raise refusal
        # Whoever hears of later names may be the one to make room, so ours must not hold them up.
        renamed = intake.onStored and self.phase is Phase.WHOLE and not intake.outbox
        if renamed:
            intake.settle(self._stamp, "")
        await intake.disk.whenWorthRetrying()
        if renamed:
            self._stamp, self._name = intake.newStamp(), ""
        if not self.room.waits:
            raise refusal
