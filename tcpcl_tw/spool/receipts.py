"""Remembers which bundles were stored, so that one whose ack was lost is not stored again.

A file cannot be renamed into the inbox and recorded in one step. So its receipt is first written
as pending, with the serial of the file in `partial/`, and confirmed after the rename. If a kill
comes between the two, the next start looks for that file: the bundle was stored if it is gone.

That holds only if nothing else can have taken the file. So a marker lies in `partial/` for as long
as a batch is pending, named after the batch and the machine's boot. If the marker is gone too, or
is of another boot, the receipts are dropped and those bundles may be stored twice.
"""

import os
import secrets
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from .keys import bootID
from .layout import makeFolder
from .names import isProven
from .slots import SlotFile

MOST_RECEIPTS = 2**17
_SHARES = 32
"""One share is more than a session has waiting for acks by default."""
_EVICTIONS = 512
"""So many would empty the record."""
_RECORD = struct.Struct("!12s16sQQ20s")
"""Sender, key, sequence number, the file's serial, and the batch if it is pending."""
_BATCH = 20
_CONFIRMED = bytes(_BATCH)
_MARKER = "pending-"


@dataclass(slots=True)
class Receipt:
    sender: bytes
    key: bytes
    slot: int
    sequence: int
    serial: int
    """Of its file in `partial/`."""


class Receipts:
    """`pending`, which raises `OSError`, and `confirm` run in threads."""

    def __init__(self, path: Path, partial: Path) -> None:
        self._partial = partial
        self._file = SlotFile(path)
        self._slots: dict[bytes, dict[bytes, int]] = {}
        """By sender, the longest silent first, and by key, oldest first."""
        self._count = self._proven = self._sequence = 0

    def recover(self, syncFolders: Callable[[], None]) -> None:
        """Read the file, before anything is deleted from `partial/`. Raises `OSError`."""
        names = set(os.listdir(self._partial))
        serials = {name.partition("+")[0] for name in names}
        stored, unconfirmed = [], []
        for slot, record in self._file.read():
            sender, key, sequence, serial, batch = _RECORD.unpack(record)
            receipt = Receipt(sender, key, slot, sequence, serial)
            if batch == _CONFIRMED:
                stored.append(receipt)
            elif self._markerOf(batch) in names and str(serial) not in serials:
                unconfirmed.append(receipt)
            else:
                self._file.free(slot)
        if unconfirmed:
            syncFolders()
            self.confirm(unconfirmed)
        for name in names:
            if name.startswith(_MARKER):
                (self._partial / name).unlink()
        for receipt in sorted(stored + unconfirmed, key=lambda receipt: receipt.sequence):
            self.add(receipt)
            self._sequence = receipt.sequence % 2**63

    def close(self) -> None:
        self._file.close()

    def has(self, sender: bytes, key: bytes) -> bool:
        return key in self._slots.get(sender, ())

    def prepare(self, sender: bytes, key: bytes, serial: int = 0) -> Receipt:
        """It must then be given to `add` or to `abandon`."""
        self._sequence += 1
        return Receipt(sender, key, self._file.allocate(), self._sequence, serial)

    def add(self, receipt: Receipt) -> None:
        sender = receipt.sender
        if self.has(sender, receipt.key):
            self._evict(sender, [receipt.key])
        slots = self._slots[sender] = self._slots.pop(sender, {})
        slots[receipt.key] = receipt.slot
        self._count += 1
        self._proven += isProven(sender)
        if self._count > MOST_RECEIPTS:
            self._makeRoom()

    def abandon(self, receipt: Receipt) -> None:
        self._file.free(receipt.slot)

    @contextmanager
    def pending(self, receipts: list[Receipt]) -> Iterator[None]:
        """Within this, their files may leave `partial/` only by being stored."""
        if not receipts:
            yield
            return
        batch = secrets.token_bytes(_BATCH)
        marker = self._partial / self._markerOf(batch)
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

    def _markerOf(self, batch: bytes) -> str:
        return f"{_MARKER}{bootID()}-{batch.hex()}"

    def _write(self, receipts: Iterable[Receipt], batch: bytes) -> None:
        pack = _RECORD.pack
        self._file.write(
            {r.slot: pack(r.sender, r.key, r.sequence, r.serial, batch) for r in receipts}
        )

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
        for key in keys:
            self._file.free(slots.pop(key))
        self._count -= len(keys)
        self._proven -= len(keys) * isProven(sender)
        if not slots:
            del self._slots[sender]
