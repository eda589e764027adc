"""The keys by which a peer knows an outbox's bundles again.

A file's key is random, so that no reuse of a name, an inode or a time, and no copy of a spool, can
give two bundles one key. It is recorded before the file is first sent, with what the file then
was, and erased once the file has gone. A record that is lost only costs a duplicate.
"""

import hashlib
import os
import secrets
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from threading import Lock

from .files import QueuedFile, Stamp
from .slots import SlotFile

KEY = 16
_RECORD = struct.Struct("!16sQQqq16s")
"""The digest of a name, the file's stamp, and its key."""


class Keys:
    """All of this runs in threads."""

    def __init__(self, path: Path, folder: Path) -> None:
        self._path = path
        self._folder = folder
        self._lock = Lock()
        self._file: SlotFile | None = None
        self._records: dict[bytes, tuple[int, bytes]] = {}

    def assign(self, files: Iterable[QueuedFile]) -> None:
        """Give each of these opened files its key."""
        with self._lock:
            self._open()
            new = {}
            for file in files:
                assert file.stamp is not None
                name = _digest(file.name)
                slot, record = self._records.get(name, (None, b""))
                if record and record == _pack(name, file.stamp, record[-KEY:]):
                    file.key = record[-KEY:]
                    continue
                file.key = secrets.token_bytes(KEY)
                if self._file:
                    slot = self._file.allocate() if slot is None else slot
                    new[slot] = _pack(name, file.stamp, file.key)
                    self._records[name] = slot, new[slot]
            # On a full disk the files must still go, since that is what makes room.
            with suppress(OSError):
                if self._file:
                    self._file.write(new)

    def forget(self, names: Iterable[str]) -> None:
        with self._lock:
            if self._records:
                self._erase(map(_digest, names))

    def close(self) -> None:
        with self._lock:
            if self._file:
                self._file.close()
            self._file, self._records = None, {}

    def _open(self) -> None:
        if self._file:
            return
        with suppress(OSError):
            self._file = SlotFile(self._path)
            self._records = {record[:16]: (slot, record) for slot, record in self._file.read()}
            if self._records:
                with os.scandir(self._folder) as entries:
                    gone = set(self._records)
                    gone.difference_update(_digest(entry.name) for entry in entries)
                self._erase(gone)

    def _erase(self, names: Iterable[bytes]) -> None:
        assert self._file is not None
        slots = [self._records.pop(name)[0] for name in names if name in self._records]
        with suppress(OSError):
            self._file.erase(slots)
        for slot in slots:
            self._file.free(slot)


def forwardingKey(token: bytes, bundle: bytes) -> bytes:
    """That of a forwarded bundle, which must be the same whether or not it came to be a file."""
    digest = hashlib.sha256(token)
    digest.update(bundle)
    return digest.digest()[:KEY]


def _digest(name: str) -> bytes:
    return hashlib.blake2s(name.encode(errors="surrogatepass"), digest_size=16).digest()


def _pack(name: bytes, stamp: Stamp, key: bytes) -> bytes:
    inode, size, modified, changed = stamp
    return _RECORD.pack(name, inode % 2**64, size, modified % 2**63, changed % 2**63, key)
