"""Keeps a folder under the spool's quota, though others take files out of it unannounced."""

import os
from contextlib import suppress
from pathlib import Path

from .disk import Disk

_RECOUNT_SECONDS = 0.5


class Quota:
    def __init__(self, disk: Disk, folder: Path, limit: int) -> None:
        self.limit = limit
        self._disk = disk
        self._folder = folder
        self._stored = _sizeOf(folder) if limit else 0
        self._reserved = self._storedSinceCount = 0
        self._counting = False
        self._nextCount = 0.0

    def reserve(self, octets: int) -> bool:
        if self.limit and self._stored + self._reserved + octets > self.limit:
            return False
        self._reserved += octets
        return True

    def release(self, octets: int, stored: bool) -> None:
        self._reserved -= octets
        if stored:
            self._stored += octets
            self._storedSinceCount += octets

    def tick(self) -> None:
        began = self._disk.clock.seconds()
        if not (self.limit and self._stored) or self._counting or began < self._nextCount:
            return

        def counted(size: int) -> None:
            now = self._disk.clock.seconds()
            # A file that arrived during the count may be in both; the next count corrects that.
            self._stored, self._counting = size + self._storedSinceCount, False
            self._nextCount = now + max(_RECOUNT_SECONDS, 10 * (now - began))

        self._counting, self._storedSinceCount = True, 0
        self._disk.run(_sizeOf, self._folder).addCallback(counted)


def _sizeOf(folder: Path) -> int:
    size = 0
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(OSError):
                size += entry.stat(follow_symlinks=False).st_size
    return size
