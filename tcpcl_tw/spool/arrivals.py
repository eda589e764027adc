"""What all arriving bundles share, whichever folder they go to."""

from .commit import Commit, Committer
from .disk import Batcher, Disk, Timer
from .layout import Spool, syncFolder
from .names import ArrivalNames, SenderID
from .partials import Partials
from .receipts import Receipt, Receipts

_LATE_RECEIPTS_SECONDS = 0.02


class Arrivals:
    """Making one mends what a kill left half done, and raises `OSError`."""

    def __init__(self, disk: Disk, spool: Spool, partialMaxAge: float, mostOpen: int) -> None:
        self._disk = disk
        folders = [spool.inbox, *filter(lambda path: path.is_dir(), spool.outboxes.iterdir())]

        def syncFolders() -> None:
            for folder in folders:
                syncFolder(folder)

        self.partials = Partials(disk, spool.partial)
        self.receipts = Receipts(spool.records / "receipts", spool.partial)
        self.receipts.recover(syncFolders)
        self.partials.recover(partialMaxAge)
        self.names = ArrivalNames(
            disk.reactor.seconds, spool.records / "last-arrival", [spool.inbox]
        )
        committer = Committer(spool, self.names, self.receipts, mostOpen)
        self.commits = Batcher(disk, committer.commit, self._committed)
        self._late: list[Receipt] = []
        self._nextLateWrite = Timer(disk, self._flush)

    def close(self) -> None:
        """The disk must have stopped."""
        self.receipts.confirm(self._late)
        self.receipts.close()
        self.names.close()

    def notePassedOn(self, sender: SenderID, key: bytes) -> None:
        """Its ack need not wait for the disk: if we forget, the next hop knows it by its key."""
        receipt = self.receipts.prepare(sender.identity, key)
        self.receipts.add(receipt)
        if not self._late:
            self._nextLateWrite.within(_LATE_RECEIPTS_SECONDS)
        self._late.append(receipt)

    def _flush(self) -> None:
        late, self._late = self._late, []
        self._disk.run(self.receipts.confirm, late)

    def _committed(self, job: Commit, error: BaseException | None) -> None:
        if job.receipt:
            (self.receipts.abandon if error else self.receipts.add)(job.receipt)
        job.done(error)
