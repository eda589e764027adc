"""Where received bundles go: the inbox, or the outbox of the peer that they are forwarded to."""

import secrets
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path
from urllib.parse import quote

from twisted.internet.defer import Deferred

from ..values import PeerInfo
from .disk import Disk, Grouper
from .layout import Spool
from .quota import Quota
from .store import Commit, PartialFile, commit

_LONGEST_SENDER = 100


class Intake:
    """One folder that takes arrivals. `onStored` hears the name and size of each."""

    _serials = count()

    def __init__(
        self,
        disk: Disk,
        spool: Spool,
        folder: Path,
        quota: int,
        onStored: Callable[[str, int], None] | None = None,
    ) -> None:
        self.disk = disk
        self.where = str(folder.relative_to(spool.root))
        self.quota = Quota(disk, folder, quota)
        self.onStored = onStored
        self.stranded = 0
        """The memory held by bundles that wait for room and have outlived their sessions."""
        self._partial = spool.partial
        self._folder = folder
        self._commits = Grouper(disk, commit, _settle)
        # This keeps names apart even if the clock is set back between two runs.
        self._run = secrets.token_hex(2)
        self._lastStamp = 0

    def newFile(self) -> PartialFile:
        return PartialFile(f"{self._partial}/{next(self._serials)}")

    def newName(self, sender: str) -> str:
        self._lastStamp = max(int(self.disk.clock.seconds() * 10**6), self._lastStamp + 1)
        seconds, fraction = divmod(self._lastStamp, 10**6)
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(seconds))
        return f"{stamp}.{fraction:06}Z-{self._run}-{sender}.bundle"

    def commit(self, file: PartialFile, chunks: list[bytes] | None, name: str) -> Deferred[None]:
        job = Commit(file, chunks, self._folder, name)
        self._commits.add(job)
        return job.done


def senderInNames(peer: PeerInfo) -> str:
    """Only letters, digits and `%-._~`, and never a claim passed off as a proof."""
    if nodeID := peer.authenticatedNodeID or peer.claimedNodeID:
        kind = "from" if peer.authenticatedNodeID else "claims"
        return f"{kind}-{quote(nodeID, safe='')[:_LONGEST_SENDER]}"
    return "anonymous"


def _settle(job: Commit, error: BaseException | None) -> None:
    if error is None:
        job.done.callback(None)
    else:
        job.done.errback(error)
