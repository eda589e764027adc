"""Remembers which bundles were stored, so that one whose ack was lost is not stored again.

A file cannot be renamed into the inbox and recorded in one step. So its receipt is first written
as pending, with the serial of the file in `partial/`, and confirmed after the rename. If a kill
comes between the two, the next start looks for that file: the bundle was stored if it is gone.

That holds only if nothing else can have taken the file. So a marker lies in `partial/` for as long
as a batch is pending, named after the batch and the machine's boot. If the marker is gone too, or
is of another boot, the receipts are dropped and those bundles may be stored twice.

Receipts are not synced: a kill loses none, but a power cut may undo the last ones.
"""

import errno
import os
import secrets
import struct
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

from .disk import Disk, Timer
from .keys import bootID
from .layout import Spool, makeFolder, syncFolder
from .names import isProven

MOST_RECEIPTS = 2**17
_SHARES = 32
"""One share is more than a session has waiting for acks by default."""
_EVICTIONS = 512
"""So many would empty the record."""
_RECORD = struct.Struct("!12s16sQQ20s")
"""Sender, key, sequence number, the file's serial, and the batch if it is pending.

Its size divides every page and sector, so neither a kill nor a power cut can tear it."""
_SPARE = 1024
"""Slots that have their room on the disk before they are needed, in case that fills up."""
_CONFIRMED = bytes(20)
_MARKER = "pending-"
_LATE_SECONDS = 0.02
_BITS = 2**16
_MOST_RESUMED = 32

Receipt = tuple[int, bytes, bytes, int, int]
"""Its slot in the file, and the record's sender, key, sequence number and serial."""


class Receipts:
    """Making one reads them, and raises `OSError`. `pending` and `confirm` run in threads."""

    def __init__(self, disk: Disk, spool: Spool) -> None:
        self._disk, self._partial = disk, spool.partial
        self._descriptor = os.open(spool.records / "receipts", os.O_RDWR | os.O_CREAT, 0o600)
        self._slots: dict[bytes, dict[bytes, int]] = {}
        """By sender, the longest silent first, and by key, oldest first."""
        self._free: list[int] = []
        self._end = self._reserved = self._count = self._proven = self._sequence = 0
        self._late: list[Receipt] = []
        self._nextLateWrite = Timer(disk, self._writeLate)
        self._recover(spool)

    def close(self) -> None:
        """The disk must have stopped."""
        self.confirm(self._late)
        os.close(self._descriptor)
        self._descriptor = -1

    def has(self, sender: bytes, key: bytes) -> bool:
        return key in self._slots.get(sender, ())

    def prepare(self, sender: bytes, key: bytes, serial: int = 0) -> Receipt:
        """It must then be given to `add` or to `abandon`."""
        self._sequence += 1
        self._end += not self._free
        slot = self._free.pop() if self._free else self._end - 1
        return slot, sender, key, self._sequence, serial

    def add(self, receipt: Receipt) -> None:
        slot, sender, key, _, _ = receipt
        if key in self._slots.get(sender, ()):
            self._evict(sender, [key])
        slots = self._slots[sender] = self._slots.pop(sender, {})
        slots[key] = slot
        self._count += 1
        self._proven += isProven(sender)
        if self._count > MOST_RECEIPTS:
            self._makeRoom()

    def addSoon(self, sender: bytes, key: bytes) -> None:
        """For a bundle that was passed on: if we forget, the next hop knows it by its key."""
        self.add(receipt := self.prepare(sender, key))
        if not self._late:
            self._nextLateWrite.within(_LATE_SECONDS)
        self._late.append(receipt)

    def abandon(self, receipt: Receipt) -> None:
        self._free.append(receipt[0])

    @contextmanager
    def pending(self, receipts: list[Receipt]) -> Iterator[None]:
        """Within this, their files may leave `partial/` only by being stored. Raises `OSError`."""
        if not receipts:
            yield
            return
        batch = secrets.token_bytes(len(_CONFIRMED))
        marker = self._partial / _markerOf(batch)
        makeFolder(self._partial)
        os.close(os.open(marker, os.O_WRONLY | os.O_CREAT, 0o600))
        try:
            self._write(receipts, batch)
            yield
        finally:
            with suppress(OSError):
                marker.unlink()

    def confirm(self, receipts: Iterable[Receipt]) -> None:
        """If this fails, they are known until the next start."""
        with suppress(OSError):
            self._write(receipts, _CONFIRMED)

    def _recover(self, spool: Spool) -> None:
        names = sorted(os.listdir(self._partial))
        markers = [name for name in names if name.startswith(_MARKER)]
        serials = {name.partition("+")[0] for name in names}
        stored, unconfirmed = list[Receipt](), list[Receipt]()
        with open(self._descriptor, "rb", closefd=False) as file:
            while len(record := file.read(_RECORD.size)) == _RECORD.size:
                sender, key, sequence, serial, batch = _RECORD.unpack(record)
                if batch == _CONFIRMED and any(record):
                    stored.append((self._end, sender, key, sequence, serial))
                elif _markerOf(batch) in markers and str(serial) not in serials:
                    unconfirmed.append((self._end, sender, key, sequence, serial))
                else:
                    self._free.append(self._end)
                self._end += 1
        self._free.reverse()
        if unconfirmed:
            for folder in (spool.inbox, *filter(Path.is_dir, spool.outboxes.iterdir())):
                syncFolder(folder)
        self.confirm(unconfirmed)
        for name in markers:
            (self._partial / name).unlink()
        for receipt in sorted(stored + unconfirmed, key=lambda receipt: receipt[3]):
            self.add(receipt)
            self._sequence = receipt[3] % 2**63

    def _writeLate(self) -> None:
        late, self._late = self._late, []
        self._disk.run(self.confirm, late)

    def _write(self, receipts: Iterable[Receipt], batch: bytes) -> None:
        runs: list[tuple[int, list[bytes]]] = []
        following = -1
        for slot, sender, key, sequence, serial in sorted(receipts):
            if slot != following:
                runs.append((slot, run := []))
            run.append(_RECORD.pack(sender, key, sequence, serial, batch))
            following = slot + 1
        for slot, run in runs:
            _writeAt(self._descriptor, b"".join(run), slot * _RECORD.size)
        used = self._end - len(self._free)
        if used + _SPARE // 2 > self._reserved and hasattr(os, "posix_fallocate"):
            with suppress(OSError):
                os.posix_fallocate(self._descriptor, 0, (used + _SPARE) * _RECORD.size)
                self._reserved = used + _SPARE

    def _makeRoom(self) -> None:
        """Neither one sender's flood nor made-up Node IDs may wipe the receipts of others."""
        proven = self._proven > MOST_RECEIPTS // 2
        senders = [sender for sender in self._slots if isProven(sender) == proven]
        largest = max(senders, key=lambda sender: len(self._slots[sender]))
        # Where all have few, the one with most is likely to be sending, and to need them all.
        if len(self._slots[largest]) > MOST_RECEIPTS // _SHARES:
            senders = [largest]
        left = max(MOST_RECEIPTS // _EVICTIONS, 1)
        for sender in senders:
            oldest = list(islice(self._slots[sender], left))
            self._evict(sender, oldest)
            if not (left := left - len(oldest)):
                return

    def _evict(self, sender: bytes, keys: list[bytes]) -> None:
        slots = self._slots[sender]
        self._free += map(slots.pop, keys)
        self._count -= len(keys)
        self._proven -= len(keys) * isProven(sender)
        if not slots:
            del self._slots[sender]


class ExposedKeys:
    """The keys that were listed to a caller who only claimed to be their sender.

    That caller could send anything under one, so its receipt must stand for the contents too. A key
    sets one bit, which nothing can push out. Others that share the bit only cost a digest.
    """

    def __init__(self, disk: Disk, path: Path) -> None:
        self._disk, self._path = disk, path
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self._bits = bytearray(os.read(self._descriptor, _BITS // 8).ljust(_BITS // 8, b"\0"))
        self._synced = b""
        self.stored: deque[tuple[bytes, bytes, int]] = deque(maxlen=_MOST_RESUMED)
        """Sender, key and length of the last large ones. If these are listed as kept in full, a
        sender that missed its ack comes with the digest, and need not send the bundle again."""
        with suppress(OSError):
            _writeAt(self._descriptor, self._bits, 0)

    def close(self) -> None:
        os.close(self._descriptor)

    def has(self, key: bytes) -> bool:
        bit = zlib.crc32(key) % _BITS
        return bool(self._bits[bit >> 3] >> (bit & 7) & 1)

    async def add(self, keys: Iterable[bytes]) -> None:
        """Durably. Raises `OSError`."""
        for key in keys:
            bit = zlib.crc32(key) % _BITS
            self._bits[bit >> 3] |= 1 << (bit & 7)
        if (bits := bytes(self._bits)) != self._synced:
            await self._disk.run(self._save)
            self._synced = bits

    def _save(self) -> None:
        _writeAt(self._descriptor, self._bits, 0)
        os.fsync(self._descriptor)
        syncFolder(self._path.parent)


def _markerOf(batch: bytes) -> str:
    return f"{_MARKER}{bootID()}-{batch.hex()}"


def _writeAt(descriptor: int, octets: bytes | bytearray, position: int) -> None:
    if os.pwrite(descriptor, octets, position) < len(octets):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
