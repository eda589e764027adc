"""Posts bundles in one direction, and accounts for each."""

import hashlib
import os
from collections import Counter
from pathlib import Path
from random import Random

_LARGEST_SIZES = {4000: 90, 100_000: 9, 3 * 2**20: 1}


class Books:
    def __init__(self, dice: Random, outbox: Path, inbox: Path) -> None:
        self._dice = dice
        self._outbox = outbox
        self._inbox = inbox
        self._names: dict[bytes, str] = {}
        self._arrivals: Counter[str] = Counter()
        self.lost: set[str] = set()
        self.posted = self.octets = self.corrupt = self.waiting = 0

    @property
    def arrived(self) -> int:
        return len(self._arrivals)

    @property
    def duplicates(self) -> int:
        return self._arrivals.total() - self.arrived

    def post(self) -> None:
        name = f"{self.posted:08}"
        (largest,) = self._dice.choices(list(_LARGEST_SIZES), list(_LARGEST_SIZES.values()))
        bundle = name.encode() + self._dice.randbytes(self._dice.randrange(largest))
        self._names[hashlib.sha256(bundle).digest()] = name
        self.posted += 1
        self.octets += len(bundle)
        (self._outbox / ".next").write_bytes(bundle)
        (self._outbox / ".next").rename(self._outbox / name)

    def audit(self) -> None:
        """Empty the inbox. A bundle that had left the outbox before that must have arrived."""
        waiting = set(os.listdir(self._outbox))
        for path in self._inbox.iterdir():
            if name := self._names.get(hashlib.sha256(path.read_bytes()).digest()):
                self._arrivals[name] += 1
            else:
                self.corrupt += 1
            path.unlink()
        self.waiting = len(waiting)
        self.lost |= set(self._names.values()) - waiting - self._arrivals.keys()
