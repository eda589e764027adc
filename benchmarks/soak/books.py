"""Posts bundles in one direction, empties the inbox at its end, and accounts for each bundle."""

import hashlib
import os
from pathlib import Path
from random import Random

_LARGEST_SIZES = {4000: 970, 100_000: 28, 3 * 2**20: 2}


class Books:
    def __init__(self, dice: Random, outbox: Path, inbox: Path) -> None:
        self._dice = dice
        self._outbox = outbox
        self._inbox = inbox
        self._names: dict[bytes, str] = {}
        self._missing: set[str] = set()
        self.lost: set[str] = set()
        self.posted = self.octets = self.corrupt = self.duplicates = self.waiting = 0

    @property
    def arrived(self) -> int:
        return self.posted - len(self._missing)

    def post(self) -> None:
        name = f"{self.posted:08}"
        (largest,) = self._dice.choices(list(_LARGEST_SIZES), list(_LARGEST_SIZES.values()))
        bundle = name.encode() + self._dice.randbytes(self._dice.randrange(largest))
        self._names[hashlib.sha256(bundle).digest()] = name
        self._missing.add(name)
        self.posted += 1
        self.octets += len(bundle)
        (self._outbox / ".next").write_bytes(bundle)
        (self._outbox / ".next").rename(self._outbox / name)

    def audit(self) -> None:
        """Empty the inbox. A bundle that had left the outbox before that must have arrived."""
        waiting = {name for name in os.listdir(self._outbox) if not name.startswith(".")}
        for path in self._inbox.iterdir():
            name = self._names.get(hashlib.sha256(path.read_bytes()).digest())
            if name is None:
                self.corrupt += 1
            elif name in self._missing:
                self._missing.remove(name)
            else:
                self.duplicates += 1
            path.unlink()
        self.waiting = len(waiting)
        self.lost |= self._missing - waiting
