"""The one door by which bundles enter the spool."""

from contextlib import suppress
from pathlib import Path

from twisted.internet.defer import Deferred

from ..errors import Refusal
from .commit import Committer
from .disk import Batcher, Disk
from .draft import Draft, Shared
from .failed import moveAside
from .keys import spoolSecret
from .layout import Spool
from .names import LOCAL, ArrivalNames, SenderID
from .partials import Partials
from .receipts import ExposedKeys, Receipts
from .room import Claim, Room


class Store:
    """Making one mends what a kill left half done, and raises `OSError`."""

    def __init__(self, disk: Disk, spool: Spool, partialMaxAge: float, mostOpen: int) -> None:
        self._disk, self._spool = disk, spool
        receipts = Receipts(disk, spool)
        # Only now, since a pending receipt is judged by what `partial/` holds.
        self.partials = Partials(disk, spool.partial, partialMaxAge)
        self.partials.recover()
        exposed = ExposedKeys(disk, spool.records / "told")
        self.names = ArrivalNames(disk.reactor.seconds, spool.records / "last-arrival", spool.inbox)
        self.room = Room(disk, spool, self.partials)
        committer = Committer(spool.partial, self.names, receipts, mostOpen)
        commits = Batcher(disk, committer.commit, lambda job, error: job.done(job, error))
        secret = spoolSecret(spool.records / "secret")
        self._shared = Shared(
            disk, self.room, self.partials, receipts, exposed, self.names, commits, secret
        )

    def configure(self, quota: int, partialMaxAge: float) -> None:
        self.partials.changeMaxAge(partialMaxAge)
        self.room.setQuota(quota)

    async def stop(self) -> None:
        """Stop the disk as well. Bundles that still have no room are refused."""
        self._disk.stopping = True
        self.room.surveyAgain()
        await self._disk.stop()
        for record in (self._shared.receipts, self._shared.exposed, self.names):
            record.close()

    def begin(
        self,
        claim: Claim,
        length: int | None,
        key: bytes | None = None,
        offset: int = 0,
        digest: bytes | None = None,
    ) -> Draft:
        """A bundle with a key goes on from the offset. Raises `Refusal`."""
        draft = Draft(self._shared, claim, length, key, offset, digest, [], offset)
        draft.begin()
        return draft

    def take(self, peer: str, bundle: bytes) -> Draft:
        """A whole bundle of a local agent, for that peer's outbox. Raises `Refusal`."""
        claim = Claim(self.room.folder(peer), LOCAL, repeatable=True, patient=True, told=True)
        draft = self.begin(claim, len(bundle))
        with suppress(Refusal):
            draft.write(bundle)
        draft.finish()
        return draft

    def putAside(self, bundle: bytes, why: str) -> Deferred[str]:
        """Fires with its name once it is durable in `failed/`, or fails with `OSError`."""
        file, name = self.partials.newFile(), self.names.name(self.names.newStamp(), LOCAL, None)

        def write() -> str:
            try:
                file.append([bundle])
                file.sync()
                return moveAside(Path(file.path), self._spool.failed, name, why)
            except OSError:
                file.discard()
                raise

        return self._disk.run(write)

    async def listParts(self, sender: SenderID) -> dict[bytes, int]:
        """How many octets the sender need not send again, by key."""
        sizes = {part.key: part.file.written for part in self.partials.of(sender)}
        for (identity, key), draft in self._shared.latest.items():
            if identity == sender.identity and draft.resumableAt:
                sizes[key] = draft.resumableAt
        if sizes and not sender.proven:
            try:
                await self._shared.exposed.add(sizes)
            except OSError:
                return {}
        stored = self._shared.exposed.stored
        return {key: size for whose, key, size in stored if whose == sender.identity} | sizes
