"""Streams one arriving bundle into the spool."""

from collections.abc import Awaitable, Callable
from typing import Any

from twisted.internet.defer import Deferred
from zope.interface import implementer

from ..agent import gather
from ..common.text import describeError
from ..errors import ReceptionFailed, Refusal
from ..interfaces import IBundleSink, IReception
from ..values import RefusalReason
from .intake import Intake
from .store import LostWrite

_WRITE_AT = 2 * 2**20
_PAUSE_AT = 4 * 2**20
_MOST_STRANDED = 256 * 2**20
_COST_OF_A_SINK = 4096


@implementer(IBundleSink)
class SpoolSink:
    """A small bundle stays in memory until it is whole; a larger one is written as it comes.

    Without room it is refused or, if it `waits`, held back until there is some. `onWaiting` hears
    why. `onEnded` hears the name that it was stored under, or None.
    """

    def __init__(
        self,
        intake: Intake,
        reception: IReception,
        sender: str,
        waits: bool,
        onWaiting: Callable[[str], None],
        onEnded: Callable[["SpoolSink", str | None], None],
    ) -> None:
        self.intake = intake
        self.reception = reception
        self._sender = sender
        self._waits = waits
        self._onWaiting = onWaiting
        self._onEnded = onEnded
        self._file = intake.newFile()
        self._chunks: list[bytes] = []
        self._buffered = self._reserved = self._stranded = 0
        self._spilling: Deferred[None] | None = None
        self._error: Exception | None = None
        self._aborted = self._spilled = False
        if reception.length and not waits:
            self._reserve(reception.length)

    def write(self, chunk: bytes) -> None:
        gather(self._chunks, chunk)
        self._buffered += len(chunk)
        if self._buffered >= _WRITE_AT and not (self._spilling or self._error):
            self._spilled = True
            spilling = Deferred.fromCoroutine(self._spill())
            self._spilling = None if spilling.called else spilling
        if self._error:
            raise self._error
        if self._buffered >= _PAUSE_AT:
            self.reception.pauseProducing()

    def finish(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._finish())

    def abort(self, error: ReceptionFailed) -> None:
        self._aborted, self._waits = True, False
        Deferred.fromCoroutine(self._discard())

    def strand(self, onlyCopy: bool) -> None:
        """The session is over. A sender that awaited our ack will send the bundle again."""
        cost = min(self.reception.received, 2 * _PAUSE_AT) + _COST_OF_A_SINK
        if onlyCopy and self.intake.stranded + cost <= _MOST_STRANDED:
            self._stranded = cost
            self.intake.stranded += cost
        else:
            self._waits = False

    async def _spill(self) -> None:
        try:
            while self._buffered >= _WRITE_AT and not self._aborted:
                await self._writeBuffered()
                self.reception.resumeProducing()
        except Exception as error:
            # Whatever it was, octets are missing now. The next `write` or `finish` raises it.
            self._error = error
            self.reception.resumeProducing()
        finally:
            self._spilling = None

    async def _writeBuffered(self) -> None:
        chunks, self._chunks, self._buffered = self._chunks, [], 0
        await self._withRoom(self.intake.disk.run, self._file.append, chunks)

    async def _finish(self) -> None:
        intake = self.intake
        # Before any waiting, or a small bundle would sort ahead of the large one that it followed.
        name = intake.newName(self._sender)
        try:
            if self._spilling:
                await self._spilling
            if self._error:
                raise self._error
            if self._spilled:
                await self._writeBuffered()
                # By itself, so that a group of small bundles does not wait for it.
                await self._withRoom(intake.disk.run, self._file.sync)
            chunks = None if self._spilled else self._chunks
            await self._withRoom(intake.commit, self._file, chunks, name)
        except Exception:
            await self._discard()
            raise
        self._end(name)
        if intake.onStored:
            intake.onStored(name, self.reception.received)

    async def _discard(self) -> None:
        if self._spilling:
            await self._spilling
        if self._spilled:
            await self.intake.disk.run(self._file.discard)
        self._end(None)

    def _end(self, name: str | None) -> None:
        self.intake.quota.release(self._reserved, stored=name is not None)
        self.intake.stranded -= self._stranded
        self._onEnded(self, name)

    async def _withRoom(self, work: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        """Raises `Refusal`."""
        disk, quota, told = self.intake.disk, self.intake.quota, False
        while True:
            size = self.reception.length or self.reception.received
            try:
                self._reserve(size)
                return await work(*arguments)
            except Refusal as refusal:
                problem, hopeless = refusal, size > quota.limit
            except OSError as error:
                why = f"cannot write to {self.intake.where}: {describeError(error)}"
                problem = Refusal(RefusalReason.NO_RESOURCES, why)
                hopeless = isinstance(error, LostWrite)
            if hopeless or not self._waits or disk.stopping:
                raise problem
            if not told:
                told = True
                self._onWaiting(str(problem))
            await disk.whenWorthRetrying()
            if not self._waits:
                raise problem

    def _reserve(self, size: int) -> None:
        quota = self.intake.quota
        if size > self._reserved:
            if not quota.reserve(size - self._reserved):
                why = (
                    f"{size} octets would put {self.intake.where} over spool-quota ({quota.limit})"
                )
                raise Refusal(RefusalReason.NO_RESOURCES, why)
            self._reserved = size
