"""Remembers which bundles were stored, so that one whose ack was lost is not stored again.

A file cannot be renamed into the inbox and recorded in one step. So its receipt is first written
as pending, with the name of the file in `partial/`, and confirmed after the rename. If a kill comes
between the two, the next start looks for that file: the bundle was stored if it is gone. After a
reboot that proves nothing, so the receipt is dropped and the bundle may be stored twice.
"""

import heapq
import secrets
import struct
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from .slots import SlotFile

MOST_RECEIPTS = 2**17
_EVICTED_AT_ONCE = 256
_RECORD = struct.Struct("!12s16sQ?Q16s3x")
"""Sender, key, sequence number, whether it is pending, and then on which file since which boot."""


@dataclass(slots=True)
class Receipt:
    sender: bytes
    key: bytes
    slot: int
    sequence: int
    serial: int
    """Of its file in `partial/`."""


class Receipts:
    """The methods that begin with `write` or `erase` run in threads, and raise `OSError`."""

    def __init__(self, path: Path) -> None:
        self._file = SlotFile(path)
        self._slots: dict[bytes, dict[bytes, int]] = {}
        """By sender and key, oldest first."""
        self._count = self._sequence = 0
        self._boot = _bootID()

    def recover(self, partials: Container[int], sync: Callable[[], None]) -> None:
        """Read the file, given the serials that a kill left in `partial/`. Raises `OSError`."""
        stored, unconfirmed, dropped = [], [], []
        for slot, record in self._file.read():
            sender, key, sequence, pending, serial, boot = _RECORD.unpack(record)
            receipt = Receipt(sender, key, slot, sequence, serial)
            if pending and (boot != self._boot or serial in partials):
                dropped.append(slot)
                self._file.free(slot)
            else:
                stored.append(receipt)
                if pending:
                    unconfirmed.append(receipt)
        self._file.erase(dropped)
        if unconfirmed:
            sync()
            self.writeConfirmed(unconfirmed)
        for receipt in sorted(stored, key=lambda receipt: receipt.sequence):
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
        if (slots := self._slots.get(receipt.sender)) is None:
            slots = self._slots[receipt.sender] = {}
        if receipt.key in slots:
            self._evict(receipt.sender, [receipt.key])
            self._slots[receipt.sender] = slots
        slots[receipt.key] = receipt.slot
        self._count += 1
        if self._count > MOST_RECEIPTS:
            self._makeRoom()

    def abandon(self, receipt: Receipt) -> None:
        self._file.free(receipt.slot)

    def writePending(self, receipts: Iterable[Receipt]) -> None:
        self._write(receipts, pending=True)

    def writeConfirmed(self, receipts: Iterable[Receipt]) -> None:
        self._write(receipts, pending=False)

    def erase(self, receipts: Iterable[Receipt]) -> None:
        self._file.erase([receipt.slot for receipt in receipts])

    def _write(self, receipts: Iterable[Receipt], pending: bool) -> None:
        pack, boot = _RECORD.pack, self._boot
        self._file.write(
            {r.slot: pack(r.sender, r.key, r.sequence, pending, r.serial, boot) for r in receipts}
        )

    def _makeRoom(self) -> None:
        """At the cost of whoever has most, so that one sender's flood cannot wipe another's."""
        left = min(_EVICTED_AT_ONCE, MOST_RECEIPTS // 4)
        for sender in heapq.nlargest(left, self._slots, key=lambda one: len(self._slots[one])):
            oldest = list(islice(self._slots[sender], left))
            self._evict(sender, oldest)
            if not (left := left - len(oldest)):
                return

    def _evict(self, sender: bytes, keys: list[bytes]) -> None:
        slots = self._slots[sender]
        for key in keys:
            self._file.free(slots.pop(key))
        self._count -= len(keys)
        if not slots:
            del self._slots[sender]


def _bootID() -> bytes:
    with suppress(OSError, ValueError):
        return bytes.fromhex(Path("/proc/sys/kernel/random/boot_id").read_text().replace("-", ""))
    return secrets.token_bytes(16)
