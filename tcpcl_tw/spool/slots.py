"""A file of records of one size, each of which is overwritten in place."""

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

SLOT = 64
"""It divides every page and sector, so neither a kill nor a power cut can tear a record."""
_EMPTY = bytes(SLOT)
_SPARE = 1024
"""Slots that have their room on the disk before they are needed, in case that fills up."""


class SlotFile:
    """Nothing here is synced: a kill loses nothing, but a power cut may undo the last writes.

    Its methods raise `OSError`.
    """

    def __init__(self, path: Path) -> None:
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self._slots = self._room = 0
        self._free: list[int] = []

    def read(self) -> Iterator[tuple[int, bytes]]:
        """Each slot that is in use, with its record. Call it once, before any other method."""
        with open(self._descriptor, "rb", closefd=False) as file:
            while len(record := file.read(SLOT)) == SLOT:
                self._slots += 1
                if record == _EMPTY:
                    self._free.append(self._slots - 1)
                else:
                    yield self._slots - 1, record
        self._free.reverse()
        self._reserveRoom()

    def allocate(self) -> int:
        if self._free:
            return self._free.pop()
        self._slots += 1
        return self._slots - 1

    def free(self, slot: int) -> None:
        """It may be allocated again. Its record stays until it is overwritten."""
        self._free.append(slot)

    def write(self, records: Mapping[int, bytes]) -> None:
        first, run = 0, list[bytes]()
        for slot in sorted(records):
            if slot != first + len(run):
                self._writeRun(first, run)
                first, run = slot, []
            run.append(records[slot])
        self._writeRun(first, run)
        self._reserveRoom()

    def close(self) -> None:
        os.close(self._descriptor)
        self._descriptor = -1

    def _reserveRoom(self) -> None:
        used = self._slots - len(self._free)
        if used + _SPARE // 2 > self._room and hasattr(os, "posix_fallocate"):
            with suppress(OSError):
                os.posix_fallocate(self._descriptor, 0, (used + _SPARE) * SLOT)
                self._room = used + _SPARE

    def _writeRun(self, first: int, run: list[bytes]) -> None:
        if run and os.pwrite(self._descriptor, b"".join(run), first * SLOT) < len(run) * SLOT:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
