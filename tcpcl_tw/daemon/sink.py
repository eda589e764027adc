"""Streams one arriving bundle into the spool."""

from collections.abc import Awaitable, Callable
from typing import Any

from twisted.internet.defer import Deferred
from zope.interface import implementer

from .._text import describeError
from ..errors import ReceptionFailed, Refusal
from ..interfaces import IBundleSink, IReception
from ..values import RefusalReason
from .intake import Intake
from .store import LostWrite

_WRITE_AT = 2**20
_PAUSE_AT = 4 * 2**20
_RETRY_SECONDS = 0.5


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
        self._buffered = self._reserved = 0
        self._spilling: Deferred[None] | None = None
        self._refusal: Refusal | None = None
        self._aborted = self._spilled = False
        if reception.length and not waits:
            self._reserve(reception.length)

    def write(self, chunk: bytes) -> None:
        self._chunks.append(chunk)
        self._buffered += len(chunk)
        if self._buffered >= _WRITE_AT and not self._spilling:
            self._spilled = True
            spilling = Deferred.fromCoroutine(self._spill())
            self._spilling = None if spilling.called else spilling
        if self._refusal:
            raise self._refusal
        if self._buffered >= _PAUSE_AT:
            self.reception.pauseProducing()

    def finish(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._finish())

    def abort(self, error: ReceptionFailed) -> None:
        self._aborted = True
        Deferred.fromCoroutine(self._discard())

    async def _spill(self) -> None:
        try:
            while self._buffered >= _WRITE_AT and not self._aborted:
                await self._writeBuffered()
                self.reception.resumeProducing()
        except Refusal as refusal:
            # The next `write` or `finish` raises it.
            self._refusal = refusal
            self.reception.resumeProducing()
        finally:
            self._spilling = None

    async def _writeBuffered(self) -> None:
        chunks, self._chunks, self._buffered = self._chunks, [], 0
        await self._withRoom(self.intake.disk.run, self._file.append, chunks)

    async def _finish(self) -> None:
        intake = self.intake
        try:
            if self._spilling:
                await self._spilling
            if self._refusal:
                raise self._refusal
            if self._spilled:
                await self._writeBuffered()
                # By itself, so that a group of small bundles does not wait for it.
                await self._withRoom(intake.disk.run, self._file.sync)
            name = intake.newName(self._sender)
            chunks = None if self._spilled else self._chunks
            await self._withRoom(intake.commit, self._file, chunks, name)
        except Exception:
            await self._discard()
            raise
        intake.quota.release(self._reserved, stored=True)
        self._onEnded(self, name)
        if intake.onStored:
            intake.onStored(name, self.reception.received)

    async def _discard(self) -> None:
        if self._spilling:
            await self._spilling
        if self._spilled:
            await self.intake.disk.run(self._file.discard)
        self.intake.quota.release(self._reserved, stored=False)
        self._onEnded(self, None)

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
            if hopeless or not self._waits or self._aborted or disk.stopping:
                raise problem
            if not told:
                told = True
                self._onWaiting(str(problem))
            await disk.sleep(_RETRY_SECONDS)

    def _reserve(self, size: int) -> None:
        quota = self.intake.quota
        if size > self._reserved:
            if not quota.reserve(size - self._reserved):
                why = (
                    f"{size} octets would put {self.intake.where} over spool-quota ({quota.limit})"
                )
                raise Refusal(RefusalReason.NO_RESOURCES, why)
            self._reserved = size
