"""Puts received bundles on disk, whole and synced or not at all. All of this runs in threads."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from twisted.internet.defer import Deferred

from .layout import syncFolder

_MOST_BUFFERS = 1024


class LostWrite(OSError):
    """The kernel may have dropped octets that we no longer hold, so a retry would corrupt."""


@dataclass(slots=True)
class PartialFile:
    """A bundle under a name that no reader looks at."""

    path: str
    descriptor: int | None = None
    written: int = 0

    def append(self, chunks: list[bytes]) -> None:
        """May be called again with the same chunks after it has failed."""
        if self.descriptor is None:
            self.descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
        left, end = chunks, self.written
        while left:
            taken = os.pwritev(self.descriptor, left[:_MOST_BUFFERS], end)
            left, end = _after(left, taken), end + taken
        if hasattr(os, "posix_fadvise") and end > self.written:
            # This starts the write to the device, so that many share a wait and the sync is short.
            # It also frees what is written already, so a large bundle does not flush the cache.
            os.posix_fadvise(self.descriptor, 0, end, os.POSIX_FADV_DONTNEED)
        self.written = end

    def sync(self) -> None:
        if self.descriptor is not None:
            descriptor, self.descriptor = self.descriptor, None
            try:
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)
            except OSError as error:
                raise LostWrite(error.errno, error.strerror) from None

    def discard(self) -> None:
        with suppress(OSError):
            if self.descriptor is not None:
                os.close(self.descriptor)
        with suppress(OSError):
            os.unlink(self.path)
        self.descriptor, self.written = None, 0


@dataclass(slots=True)
class Commit:
    file: PartialFile
    chunks: list[bytes] | None
    """The whole of a small bundle; None if the file is written and synced already."""
    folder: Path
    name: str
    done: Deferred[None] = field(default_factory=Deferred)


def commit(group: list[Commit]) -> list[Exception | None]:
    """Take each step for the whole group, so that its members wait for the device together."""
    errors: list[Exception | None] = [None] * len(group)
    for step in (_write, _sync, _reveal):
        for n, member in enumerate(group):
            try:
                if errors[n] is None:
                    step(member)
            except Exception as error:
                errors[n] = error
                if member.chunks is not None:
                    member.file.discard()
                    if isinstance(error, LostWrite):
                        # We hold all of it, so it can be written afresh.
                        errors[n] = OSError(error.errno, error.strerror)
    for folder in {member.folder for member in group}:
        try:
            syncFolder(folder)
        except OSError as error:
            lost = LostWrite(error.errno, error.strerror)
            errors = [
                known or (lost if member.folder == folder else None)
                for known, member in zip(errors, group, strict=True)
            ]
    return errors


def _after(chunks: list[bytes], octets: int) -> list[bytes]:
    for n, chunk in enumerate(chunks):
        if octets < len(chunk):
            return [chunk[octets:], *chunks[n + 1 :]]
        octets -= len(chunk)
    return []


def _write(member: Commit) -> None:
    if member.chunks is not None:
        member.file.append(member.chunks)


def _sync(member: Commit) -> None:
    member.file.sync()


def _reveal(member: Commit) -> None:
    os.rename(member.file.path, f"{member.folder}/{member.name}")
