"""What is kept of broken transfers, so that their senders can go on from there."""

import re
import time
from collections import Counter
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from twisted.logger import Logger

from ..common.text import printable
from .disk import Disk, Timer
from .incoming import IncomingFile
from .names import SenderID

_log = Logger("tcpcl")
MOST_PER_SENDER = 64
MOST_UNPROVEN = 4096
"""Anybody can make up Node IDs, so senders without a proven one share this many."""
_LEFT_AFTER_A_START = 3600
"""Only the wall clock tells a file's age then, and it may have been set since."""
_ABANDONED_AFTER = 90
"""Longer than any wait between two tries of a file."""
_SHOWN = 100
_NAME = re.compile(r"(\d+)\+([0-9a-f]{24})\+([0-9a-f]{32})\+(\d+)\+([^+]*)\+([^+]+)")
"""Serial, sender's identity, key, length, outbox (none for the inbox) and sender's label."""
_LONGEST_LABEL = 80


@dataclass(eq=False)
class Partial:
    file: IncomingFile
    sender: SenderID
    key: bytes
    length: int
    outbox: str
    """The one that it is forwarded to, or "" for the inbox."""
    keptSince: float = 0
    inTheWaySince: float | None = None


class Partials:
    """The files of `partial/`. The name of one that can be resumed says all that is known of it."""

    def __init__(self, disk: Disk, folder: Path) -> None:
        self.maxAge = 0.0
        self.octets: Counter[str] = Counter()
        """By `Partial.outbox`."""
        self._disk = disk
        self._folder = folder
        self._kept: dict[bytes, dict[bytes, Partial]] = {}
        """By sender and key, oldest first."""
        self._unproven = 0
        self._serials = count()
        self._expiry = Timer(disk, self._expire)

    def recover(self, maxAge: float) -> None:
        """Take in what an earlier run left. Raises `OSError`."""
        self.maxAge, found = maxAge, []
        for path in self._folder.iterdir():
            if path.name.isdigit():
                # It was not acknowledged to its end, so its sender still has it.
                path.unlink()
            elif parts := _NAME.fullmatch(path.name):
                status = path.lstat()
                file = IncomingFile(str(path), int(parts[1]), status.st_size)
                sender = SenderID(parts[6], bytes.fromhex(parts[2]))
                partial = Partial(file, sender, bytes.fromhex(parts[3]), int(parts[4]), parts[5])
                found.append((time.time() - status.st_mtime, partial))
        self._serials = count(max((partial.file.serial + 1 for _, partial in found), default=0))
        for age, partial in sorted(found, key=lambda pair: -pair[0]):
            self.keep(partial, max(min(age, maxAge - _LEFT_AFTER_A_START), 0))

    def changeMaxAge(self, seconds: float) -> None:
        self.maxAge = seconds
        self._expire()

    def newFile(self) -> IncomingFile:
        """One that no later run will resume."""
        serial = next(self._serials)
        return IncomingFile(f"{self._folder}/{serial}", serial)

    def newPartial(self, sender: SenderID, key: bytes, length: int, outbox: str) -> Partial:
        file = self.newFile()
        words = sender.identity.hex(), key.hex(), str(length), outbox, sender.label[:_LONGEST_LABEL]
        file.path = "+".join([file.path, *words])
        return Partial(file, sender, key, length, outbox)

    def sizes(self, sender: SenderID) -> dict[bytes, int]:
        return {key: one.file.written for key, one in self._kept.get(sender.identity, {}).items()}

    def take(self, sender: SenderID, key: bytes) -> Partial | None:
        kept = self._kept.get(sender.identity)
        if not kept or key not in kept:
            return None
        partial = kept.pop(key)
        if not kept:
            del self._kept[sender.identity]
        self.octets[partial.outbox] -= partial.file.written
        self._unproven -= not partial.sender.proven
        return partial

    def keep(self, partial: Partial, age: float = 0) -> bool:
        """Its file must be closed. False if it is deleted instead."""
        sender = partial.sender
        if twin := self.take(sender, partial.key):
            self.discard(twin)
        if len(kept := self._kept.get(sender.identity, {})) >= MOST_PER_SENDER:
            self._drop(next(iter(kept.values())), "its sender has too many")
        crowded = not sender.proven and self._unproven >= MOST_UNPROVEN
        if crowded or not self.maxAge or not 0 < partial.file.written <= partial.length:
            self.discard(partial)
            return False
        self._kept.setdefault(sender.identity, {})[partial.key] = partial
        self.octets[partial.outbox] += partial.file.written
        self._unproven += not sender.proven
        partial.keptSince, partial.inTheWaySince = self._disk.clock.seconds() - age, None
        self._expiry.by(partial.keptSince + self.maxAge)
        return True

    def noteWantOfRoom(self, sender: SenderID, outbox: str) -> None:
        """What a sender has abandoned, as when its file changed, must not keep its others out."""
        now = self._disk.clock.seconds()
        for partial in list(self._kept.get(sender.identity, {}).values()):
            if partial.outbox != outbox:
                continue
            if partial.inTheWaySince is None:
                partial.inTheWaySince = now
            elif now - partial.inTheWaySince > _ABANDONED_AFTER:
                self._drop(partial, "its sender needs the room for other bundles")

    def discard(self, partial: Partial) -> None:
        self._disk.run(partial.file.discard)

    def describe(self) -> list[dict[str, Any]]:
        now = self._disk.clock.seconds()
        return [
            {
                "sender": unquote(partial.sender.label.replace("-", " ", 1)),
                "done": partial.file.written,
                "length": partial.length,
                "expires_in": round(max(partial.keptSince + self.maxAge - now, 0)),
            }
            for partial in sorted(self._all(), key=lambda one: -one.file.written)[:_SHOWN]
        ]

    def _all(self) -> list[Partial]:
        return [partial for kept in self._kept.values() for partial in kept.values()]

    def _drop(self, partial: Partial, why: str) -> None:
        self.take(partial.sender, partial.key)
        self.discard(partial)
        _log.info(
            "dropped the first {done} of {length} octets of a broken transfer ({sender}): {why}",
            done=partial.file.written,
            length=partial.length,
            sender=printable(partial.sender.label),
            why=why,
        )

    def _expire(self) -> None:
        now = self._disk.clock.seconds()
        for partial in self._all():
            if (due := partial.keptSince + self.maxAge) > now:
                self._expiry.by(due)
            else:
                self._drop(partial, "it is older than partial-max-age")
