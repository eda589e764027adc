"""A file of records of one size, each of which is overwritten in place."""

import errno
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

SLOT = 64
"""It divides every page and sector, so neither a kill nor a power cut can tear a record."""
EMPTY = bytes(SLOT)


class SlotFile:
    """Nothing here is synced: a kill loses nothing, but a power cut may undo the last writes.

    Its methods raise `OSError`.
    """

    def __init__(self, path: Path) -> None:
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self._slots = 0
        self._free: list[int] = []

    def read(self) -> Iterator[tuple[int, bytes]]:
        """Each slot that is in use, with its record. Call it once, before any other method."""
        with open(self._descriptor, "rb", closefd=False) as file:
            while len(record := file.read(SLOT)) == SLOT:
                self._slots += 1
                if record == EMPTY:
                    self._free.append(self._slots - 1)
                else:
                    yield self._slots - 1, record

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

    def erase(self, slots: list[int]) -> None:
        """If need be, by erasing all records, which takes no room on the disk."""
        if slots:
            try:
                size = os.fstat(self._descriptor).st_size
                self.write({slot: EMPTY for slot in slots if slot * SLOT < size})
            except OSError:
                os.ftruncate(self._descriptor, 0)

    def close(self) -> None:
        os.close(self._descriptor)
        self._descriptor = -1

    def _writeRun(self, first: int, run: list[bytes]) -> None:
        if run and os.pwrite(self._descriptor, b"".join(run), first * SLOT) < len(run) * SLOT:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
