"""Keeps a folder under the spool's quota, though others take files out of it unannounced."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from .disk import Disk, Timer
from .watch import Watch, Watcher

_RECOUNT_SECONDS = 0.5
_REST_PER_FILE = 50e-6


class Quota:
    """`kept` gives the octets of broken transfers that were on their way to the folder."""

    def __init__(self, disk: Disk, watcher: Watcher, folder: Path, kept: Callable[[], int]) -> None:
        self.limit = 0
        self._disk = disk
        self._watcher = watcher
        self._folder = folder
        self._kept = kept
        self._watch: Watch | None = None
        self._stored = self._reserved = self._storedSinceCount = 0
        self._restUntil: float | None = 0.0
        """None while a count runs."""
        self._stale = False
        self._nextCount = Timer(disk, self._count)

    def setLimit(self, limit: int) -> None:
        self.limit = limit
        if limit and not self._watch:
            self._watch = self._watcher.add(self._folder, lambda _: self._recount())
            self._stored = _measure(self._folder)[0]
        elif self._watch and not limit:
            self._watcher.remove(self._watch)
            self._watch = None

    def reserve(self, octets: int, regardless: bool = False) -> bool:
        if self.limit and not regardless:
            used = self._stored + self._reserved + self._kept()
            if used + octets > self.limit:
                # No watch tells of a file that was cut short and is still open.
                self._recount()
                return False
        self._reserved += octets
        return True

    def release(self, octets: int, stored: bool) -> None:
        self._reserved -= octets
        if stored:
            self._stored += octets
            self._storedSinceCount += octets
            if self.limit:
                self._recount()

    def _recount(self) -> None:
        self._stale = True
        if self._restUntil is not None:
            self._nextCount.by(self._restUntil)

    def _count(self) -> None:
        self._restUntil, self._stale, self._storedSinceCount = None, False, 0
        self._disk.run(_measure, self._folder).addCallback(self._counted)

    def _counted(self, count: tuple[int, int]) -> None:
        size, files = count
        # A file that arrived during the count may be in both; the next count corrects that.
        self._stored = size + self._storedSinceCount
        self._restUntil = self._disk.clock.seconds() + _RECOUNT_SECONDS + _REST_PER_FILE * files
        if self._stale:
            self._recount()


def _measure(folder: Path) -> tuple[int, int]:
    """Its octets and its files."""
    size = files = 0
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(OSError):
                size += entry.stat(follow_symlinks=False).st_size
                files += 1
    return size, files
