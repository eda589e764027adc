"""Keeps a folder under the spool's quota, though others take files out of it unannounced."""

import os
from contextlib import suppress
from math import inf
from pathlib import Path

from .disk import Disk

_RECOUNT_SECONDS = 0.5
_REST_PER_FILE = 50e-6


class Quota:
    def __init__(self, disk: Disk, folder: Path, limit: int) -> None:
        self.limit = limit
        self._disk = disk
        self._folder = folder
        self._stored = _measure(folder)[0] if limit else 0
        self._reserved = self._storedSinceCount = 0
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
        if self.limit and self._disk.clock.seconds() >= self._nextCount:
            self._nextCount, self._storedSinceCount = inf, 0
            self._disk.run(_measure, self._folder).addCallback(self._counted)

    def _counted(self, count: tuple[int, int]) -> None:
        size, files = count
        # A file that arrived during the count may be in both; the next count corrects that.
        self._stored = size + self._storedSinceCount
        self._nextCount = self._disk.clock.seconds() + _RECOUNT_SECONDS + _REST_PER_FILE * files


def _measure(folder: Path) -> tuple[int, int]:
    """Its octets and its files."""
    size = files = 0
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(OSError):
                size += entry.stat(follow_symlinks=False).st_size
                files += 1
    return size, files
