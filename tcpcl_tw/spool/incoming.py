"""The file in `partial/` of a bundle on its way in. All of this runs in threads."""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass

_MOST_BUFFERS = 1024


class LostWrite(OSError):
    """The kernel may have dropped octets that we no longer hold, so a retry would corrupt."""


class Damaged(Exception):
    """What was kept of a broken transfer is not the beginning of the sender's bundle."""


@dataclass(slots=True)
class IncomingFile:
    path: str
    serial: int
    written: int = 0
    descriptor: int | None = None

    def append(self, chunks: list[bytes], flush: bool = True) -> None:
        """May be called again with the same chunks after it has failed."""
        descriptor = self._open() if self.descriptor is None else self.descriptor
        left, end = chunks, self.written
        while left:
            taken = os.pwritev(descriptor, left[:_MOST_BUFFERS], end)
            left, end = _after(left, taken), end + taken
        if flush and hasattr(os, "posix_fadvise") and end > self.written:
            # This starts the write to the device, so that many share a wait and the sync is short.
            # It also frees what is written already, so a large bundle does not flush the cache.
            os.posix_fadvise(descriptor, 0, end, os.POSIX_FADV_DONTNEED)
        self.written = end

    def verify(self, digest: bytes | None) -> None:
        """Raises `Damaged` unless the whole file has this SHA-256."""
        try:
            with open(self.path, "rb", buffering=0) as file:
                found = hashlib.file_digest(file, "sha256").digest()
        except OSError as error:
            raise Damaged(f"cannot read it: {error.strerror}") from None
        if found != digest:
            raise Damaged("the whole does not have the sender's digest")

    def sync(self) -> None:
        """And close it."""
        try:
            try:
                if self.descriptor is not None:
                    os.fsync(self.descriptor)
            finally:
                self.close()
        except OSError as error:
            raise LostWrite(error.errno, error.strerror) from None

    def close(self) -> None:
        if self.descriptor is not None:
            descriptor, self.descriptor = self.descriptor, None
            os.close(descriptor)

    def discard(self) -> None:
        with suppress(OSError):
            self.close()
        with suppress(OSError):
            os.unlink(self.path)
        self.written = 0

    def _open(self) -> int:
        flags = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | (0 if self.written else os.O_TRUNC)
        try:
            self.descriptor = os.open(self.path, flags, 0o666)
        except FileNotFoundError:
            with suppress(FileExistsError):
                os.mkdir(os.path.dirname(self.path))
            self.descriptor = os.open(self.path, flags, 0o666)
        if self.written:
            if os.fstat(self.descriptor).st_size < self.written:
                raise Damaged("it has been cut short")
            os.ftruncate(self.descriptor, self.written)
        return self.descriptor


def _after(chunks: list[bytes], octets: int) -> list[bytes]:
    for n, chunk in enumerate(chunks):
        if octets < len(chunk):
            return [chunk[octets:], *chunks[n + 1 :]]
        octets -= len(chunk)
    return []
