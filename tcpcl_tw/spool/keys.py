"""The keys by which a peer knows an outbox's bundles again.

A file's key is worked out from what the file is, so it outlives a restart, a full disk and a power
cut with no record of ours. Two bundles must never share one, or the second would be dropped:

- A file is not read until the tick of its time of change is over. So a later file with its name
  and inode, or later contents, have another time of change.
- A clock that is set back could repeat that time, and so could a clone of the machine. But each
  use of an inode has a generation of its own.
- Where the file system tells no generation, a key holds for one boot and only while the clock has
  not been set back. Beyond that, and where its times are coarse, a key is random.
"""

import fcntl
import hashlib
import os
import secrets
import struct
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from .layout import syncFolder, writeDurably

KEY = 16
_GET_GENERATION = 0x80007601 | struct.calcsize("l") << 16  # FS_IOC_GETVERSION
_SLOTS = 4096


def fileKey(path: str, descriptor: int, stamp: tuple[int, ...], clockWasSetBack: bool) -> bytes:
    """For a file whose times are fine. Its `path` is within the spool."""
    generation: bytes | str | None = _generation(descriptor)
    if generation is None:
        if clockWasSetBack:
            return randomKey()
        generation = bootID()
    return _digest((path, stamp, generation))


def randomKey() -> bytes:
    return secrets.token_bytes(KEY)


def spoolSecret(record: Path) -> bytes:
    """It outlives a restart, unless the disk is full. Losing it costs at worst a duplicate."""
    with suppress(OSError):
        if secret := record.read_text(errors="replace"):
            return secret.encode()
    secret = randomKey().hex()
    with suppress(OSError):
        writeDurably(record, secret)
        syncFolder(record.parent)
    return secret.encode()


def forwardingKey(token: bytes, bundle: bytes) -> bytes:
    """That of a forwarded bundle, which must be the same whether or not it came to be a file."""
    digest = hashlib.sha256(token)
    digest.update(bundle)
    return digest.digest()[:KEY]


def earlierKey(table: Path, file: object, key: bytes, inherits: bool) -> bytes:
    """The key that a `file` had before it was renamed, or else `key`, which is then noted.

    The table has a fixed size and is never synced, since forgetting costs only the progress.
    """
    mark = _digest(file)
    slot = int.from_bytes(mark) % _SLOTS * 2 * KEY
    with suppress(OSError):
        descriptor = os.open(table, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            noted = os.pread(descriptor, 2 * KEY, slot)
            if inherits and noted[KEY:] == mark:
                return noted[:KEY]
            os.pwrite(descriptor, key + mark, slot)
        finally:
            os.close(descriptor)
    return key


@cache
def bootID() -> str:
    """Where the system tells none, each run counts as a boot."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return secrets.token_hex(16)


def _digest(facts: object) -> bytes:
    return hashlib.sha256(ascii(facts).encode()).digest()[:KEY]


def _generation(descriptor: int) -> bytes | None:
    if sys.platform == "linux":
        with suppress(OSError):
            generation = fcntl.ioctl(descriptor, _GET_GENERATION, bytes(8))
            return generation if any(generation) else None
    return None
