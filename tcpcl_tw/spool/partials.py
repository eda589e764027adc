"""The files of `partial/`, and among them the parts of broken transfers that are kept."""

import errno
import hashlib
import os
import re
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from math import inf
from pathlib import Path

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ..common.text import printable
from .disk import Disk, Timer
from .names import SenderID

_log = Logger("tcpcl")
MOST_PER_SENDER = 64
MOST_UNPROVEN = 4096
"""Anybody can make up Node IDs, so senders without a proven one share this many."""
_REPRIEVE = 3600
"""At a start only the wall clock tells a file's age, and it may have been set since."""
_NAME = re.compile(r"(\d+)\+([0-9a-f]{24})\+([0-9a-f]{32})\+(\d+)\+([^+]*)\+([^+]+)")
"""Serial, sender's identity, key, length, outbox (none for the inbox) and sender's label."""
_LONGEST_LABEL = 80
_MOST_BUFFERS = 1024
_HASHED_AT_ONCE, _READ = 8 * 2**20, 2**18


class LostWrite(OSError):
    """The kernel may have dropped octets that we no longer hold, so a retry would corrupt."""


class Damaged(Exception):
    """What was kept of a broken transfer is not the beginning of the sender's bundle."""


@dataclass(slots=True)
class PartialFile:
    """Its methods run in threads, one at a time."""

    path: str
    serial: int
    written: int = 0
    descriptor: int | None = None
    synced: bool = False

    def append(self, chunks: list[bytes], flush: bool = True) -> None:
        """May be called again with the same chunks after it has failed."""
        descriptor = self._open() if self.descriptor is None else self.descriptor
        left, end, goal = chunks, self.written, self.written + sum(map(len, chunks))
        try:
            while end < goal:
                taken = os.pwritev(descriptor, left[:_MOST_BUFFERS], end)
                end += taken
                left = [b"".join(left)[taken:]] if end < goal else left
        except OSError:
            with suppress(OSError):
                os.ftruncate(descriptor, self.written)
            raise
        if flush and hasattr(os, "posix_fadvise") and end > self.written:
            # This starts the write to the device, so that many share a wait and the sync is short.
            # It also frees what is written already, so a large bundle does not flush the cache.
            os.posix_fadvise(descriptor, 0, end, os.POSIX_FADV_DONTNEED)
        self.written = end

    def sync(self) -> None:
        """And close it. After a failure it is removed, as a second sync would falsely succeed."""
        try:
            if self.descriptor is not None:
                os.fsync(self.descriptor)
            self.close()
        except OSError as error:
            self.discard()
            raise LostWrite(error.errno, error.strerror) from None
        self.synced = True

    def checkStillThere(self) -> None:
        if not os.path.exists(self.path):
            raise LostWrite(errno.ENOENT, "its file in partial/ was deleted")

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


class Check:
    """The SHA-256 of a file as far as it is `done`, which follows the writing at a distance."""

    def __init__(self) -> None:
        self.hash, self.done, self.running = hashlib.sha256(), 0, False

    def advance(self, path: str, end: int) -> None:
        """Runs in a thread, for a moment only. Raises `Damaged`."""
        end = min(end, self.done + _HASHED_AT_ONCE)
        try:
            with open(path, "rb", buffering=0) as file:
                file.seek(self.done)
                while octets := file.read(min(_READ, end - self.done)):
                    self.hash.update(octets)
                    self.done += len(octets)
        except OSError as error:
            raise Damaged(f"cannot read it: {error.strerror}") from None
        if self.done < end:
            raise Damaged("it has been cut short")


@dataclass(eq=False)
class Part:
    """The beginning of a bundle with a key. Its file's name says all that is known of it."""

    file: PartialFile
    sender: SenderID
    key: bytes
    length: int
    outbox: str
    """The one that it is forwarded to, or "" for the inbox."""
    keptSince: float = 0
    inTheWaySince: float = inf


class Partials:
    def __init__(self, disk: Disk, folder: Path, maxAge: float) -> None:
        self.folder, self.maxAge = folder, maxAge
        self.octets: Counter[str] = Counter()
        """By `Part.outbox`."""
        self._disk = disk
        self._kept: dict[tuple[bytes, bytes], Part] = {}
        """By sender and key."""
        self._serials, self._prefix = count(), f"{folder}/"
        self._expiry = Timer(disk, self._expire)

    def recover(self) -> None:
        """Take in what an earlier run left. Raises `OSError`."""
        serial = 0
        for name in sorted(os.listdir(self.folder)):
            path = self._prefix + name
            if name.isdigit():
                # It was not acknowledged to its end, so its sender still has it.
                os.unlink(path)
            elif words := _NAME.fullmatch(name):
                status, serial = os.lstat(path), max(serial, int(words[1]) + 1)
                file = PartialFile(path, int(words[1]), status.st_size)
                sender = SenderID(words[6], bytes.fromhex(words[2]))
                part = Part(file, sender, bytes.fromhex(words[3]), int(words[4]), words[5])
                self._add(part, self._ageAtStart(path, status))
        self._serials = count(serial)

    def changeMaxAge(self, seconds: float) -> None:
        self.maxAge = seconds
        self._expire()

    def newFile(self) -> PartialFile:
        """One that no later run will resume."""
        serial = next(self._serials)
        return PartialFile(f"{self._prefix}{serial}", serial)

    def newPart(self, sender: SenderID, key: bytes, length: int, outbox: str) -> Part:
        file = self.newFile()
        words = sender.identity.hex(), key.hex(), str(length), outbox, sender.label[:_LONGEST_LABEL]
        file.path = "+".join([file.path, *words])
        return Part(file, sender, key, length, outbox)

    def find(self, sender: SenderID, key: bytes) -> Part | None:
        return self._kept.get((sender.identity, key))

    def of(self, sender: SenderID) -> list[Part]:
        return [part for (identity, _), part in self._kept.items() if identity == sender.identity]

    def leastUsefulFirst(self) -> list[Part]:
        return sorted(self._kept.values(), key=_usefulness)

    def keep(self, part: Part) -> bool:
        """Its file must be closed. False if it is deleted instead."""
        self._add(part, 0)
        strangers = [other for other in self._kept.values() if not other.sender.proven]
        if len(siblings := self.of(part.sender)) > MOST_PER_SENDER:
            self.drop(min(siblings, key=_usefulness), "its sender has too many")
        elif len(strangers) > MOST_UNPROVEN:
            self.drop(min(strangers, key=_usefulness), "unproven senders have too many")
        return self.find(part.sender, part.key) is part

    def take(self, part: Part) -> PartialFile:
        del self._kept[part.sender.identity, part.key]
        self.octets[part.outbox] -= part.file.written
        return part.file

    def drop(self, part: Part, why: str) -> Deferred[None]:
        _log.info(
            "dropped the first {done} of {length} octets of a broken transfer ({sender}): {why}",
            done=part.file.written,
            length=part.length,
            sender=printable(part.sender.label),
            why=why,
        )
        return self._disk.run(self.take(part).discard)

    def _add(self, part: Part, age: float) -> None:
        if twin := self.find(part.sender, part.key):
            self._disk.run(self.take(twin).discard)
        if not self.maxAge or not 0 < part.file.written <= part.length:
            self._disk.run(part.file.discard)
            return
        self._kept[part.sender.identity, part.key] = part
        self.octets[part.outbox] += part.file.written
        part.keptSince, part.inTheWaySince = self._disk.clock.seconds() - age, inf
        self._expiry.by(part.keptSince + self.maxAge)

    def _ageAtStart(self, path: str, status: os.stat_result) -> float:
        """One that seems about to expire is reprieved once. Its time of change records when."""
        age, reprievedAt = max(time.time() - status.st_mtime, 0), max(self.maxAge - _REPRIEVE, 0)
        if age <= reprievedAt:
            return age
        if status.st_ctime - status.st_mtime > max(reprievedAt, 1):
            return reprievedAt + max(time.time() - status.st_ctime, 0)
        with suppress(OSError):
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        return reprievedAt

    def _expire(self) -> None:
        for part in list(self._kept.values()):
            if (due := part.keptSince + self.maxAge) > self._disk.clock.seconds():
                self._expiry.by(due)
            else:
                self.drop(part, "it is older than partial-max-age")


def _usefulness(part: Part) -> tuple[int, float]:
    return part.file.written, part.keptSince
