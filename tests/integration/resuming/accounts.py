"""Posts and changes files in one outbox, and knows how often each may reach the far inbox."""

import hashlib
import os
from collections import Counter
from contextlib import suppress

from tcpcl_tw.spool.outfile import SMALL


class Account:
    def __init__(self, dice, outbox, inbox):
        self.outbox, self._inbox, self._dice = outbox, inbox, dice
        self._least, self._most, self._arrived = Counter(), Counter(), Counter()
        self._names = {}

    def post(self, name, octets):
        """False if the name is taken or the disk is full."""
        if (self.outbox / name).exists() or not self._place(name, octets):
            return False
        self._expect(name, octets)
        return True

    def change(self, name, mayHaveArrived):
        """One octet, keeping size and time. The daemon must not be about to remove the file."""
        path = self.outbox / name
        old, was = path.read_bytes(), path.stat()
        new = bytearray(old)
        new[self._dice.choice([0, self._dice.randrange(len(old))])] ^= self._dice.randrange(1, 256)
        if self._dice.random() < 0.7:
            with path.open("r+b") as file:
                file.write(new)
            # A sender that restarts cannot tell this from a rename, so it keeps the file's key
            # but does not believe a peer that has it already.
            self._most[_digest(new)] += len(new) > SMALL
        elif not self._place(name, new):
            return
        os.utime(path, ns=(was.st_atime_ns, was.st_mtime_ns))
        self._least[_digest(old)] -= 1
        self._most[_digest(old)] -= not mayHaveArrived
        self._expect(f"{name}, changed", new)

    def waiting(self):
        return sorted(name for name in os.listdir(self.outbox) if not name.startswith("."))

    def emptyInbox(self):
        for path in self._inbox.iterdir():
            octets = path.read_bytes()
            self._names.setdefault(_digest(octets), f"{path.name} ({len(octets)} octets)")
            self._arrived[_digest(octets)] += 1
            path.unlink()

    @property
    def arrivals(self):
        return self._arrived.total()

    def lost(self):
        return [self._names[digest] for digest in self._least - self._arrived]

    def wrong(self):
        return [self._names[digest] for digest in self._arrived if not self._most[digest]]

    def duplicates(self):
        return [self._names[d] for d in self._arrived - self._most if self._most[d]]

    def _expect(self, name, octets):
        self._names[digest := _digest(octets)] = f"{name} ({len(octets)} octets)"
        self._least[digest] += 1
        self._most[digest] += 1

    def _place(self, name, octets):
        hidden = self.outbox / ".next"
        with suppress(OSError):
            hidden.write_bytes(octets)
            hidden.rename(self.outbox / name)
            return True
        hidden.unlink(missing_ok=True)
        return False


def _digest(octets):
    return hashlib.sha256(octets).digest()
