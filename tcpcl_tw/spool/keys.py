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
import secrets
import struct
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

KEY = 16
_GET_GENERATION = 0x80007601 | struct.calcsize("l") << 16  # FS_IOC_GETVERSION


def fileKey(where: str, descriptor: int, stamp: tuple[int, ...], clockWasSetBack: bool) -> bytes:
    """For a file whose times are fine. `where` is its path within the spool."""
    generation: bytes | str | None = _generation(descriptor)
    if generation is None:
        if clockWasSetBack:
            return randomKey()
        generation = bootID()
    return hashlib.sha256(ascii((where, stamp, generation)).encode()).digest()[:KEY]


def randomKey() -> bytes:
    return secrets.token_bytes(KEY)


def forwardingKey(token: bytes, bundle: bytes) -> bytes:
    """That of a forwarded bundle, which must be the same whether or not it came to be a file."""
    digest = hashlib.sha256(token)
    digest.update(bundle)
    return digest.digest()[:KEY]


@cache
def bootID() -> str:
    """Where the system tells none, each run counts as a boot."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return secrets.token_hex(16)


def _generation(descriptor: int) -> bytes | None:
    if sys.platform == "linux":
        with suppress(OSError):
            generation = fcntl.ioctl(descriptor, _GET_GENERATION, bytes(8))
            return generation if any(generation) else None
    return None
