"""Opens and removes the files of an outbox safely. This runs in threads, and changes no entry."""

import errno
import fcntl
import os
import signal
import stat
import sys
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

from .entry import Contents, Entry, Source, Stamp
from .failed import moveAside
from .keys import earlierKey, fileKey, forwardingKey, randomKey
from .layout import Spool
from .names import tokenIn

SMALL = 2**20
"""A file up to this size is read whole, so that it holds no descriptor while it is under way."""
_SETTLING_WITHOUT_A_LEASE = 10
"""How many times longer a file must lie still if we cannot see whether it is open."""
_COARSE_TIMESTAMP, _COARSEST_TICK = 10**7, 2.0
_FILE_CLOCK = 5 if sys.platform == "linux" else time.CLOCK_REALTIME  # CLOCK_REALTIME_COARSE
_LONGEST_TICK = 20 * 10**6
_READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
"""A file may have been swapped for a link or a pipe since it was found."""


class Terms(NamedTuple):
    """Those on which one batch of files is opened."""

    now: float
    settle: float
    keyed: bool
    clockWasSetBack: bool


class Opened(NamedTuple):
    bundle: bytes | IO[bytes]
    contents: Contents
    key: bytes | None
    keyInDoubt: bool


class Unsettled(Exception):
    """It may still be being written, and must lie still for so many `seconds`."""

    def __init__(self, changed: int, seconds: float) -> None:
        self.changed, self.seconds = changed, seconds


class Changed(Exception):
    """Its stamp is not the one that we knew."""

    def __init__(self, before: Contents, now: Contents) -> None:
        self.before, self.now = before, now


class OutFiles:
    """A failure is returned rather than raised, since each method serves a whole batch.

    `BlockingIOError` means that a program has the file open for writing, and `FileNotFoundError`
    that its name stands for no file, or for another.
    """

    def __init__(self, spool: Spool, folder: Path) -> None:
        self.where = str(folder.relative_to(spool.root))
        self._spool = spool
        self._folder = str(folder)
        self._leasesTell: bool | None = None if hasattr(fcntl, "F_SETLEASE") else False

    def open(self, entry: Entry, terms: Terms) -> Opened | Exception:
        """A large file keeps writers out until `letWritersIn`."""
        try:
            descriptor = self._open(entry)
            try:
                return self._read(descriptor, entry, terms)
            finally:
                os.close(descriptor)
        except (OSError, Unsettled) as error:
            return error.with_traceback(None)

    def dispose(self, entry: Entry, why: str | None) -> str | Exception | None:
        """Remove it or, given a reason, set it aside and return its name in `failed/`."""
        path, descriptor = f"{self._folder}/{entry.name}", None
        try:
            if entry.source is not Source.OURSELVES:
                descriptor = self._open(entry)
                # A program that has opened it since we read it would write to a file with no name.
                self._lease(descriptor)
            # A bundle that was passed on before we wrote its file has no stamp.
            if entry.contents and stampOf(os.lstat(path)) != entry.contents.stamp:
                self._compare(entry, entry.contents)
            if why is None:
                os.unlink(path)
                return None
            name = f"{os.path.basename(self._folder)}-{entry.name}"
            return moveAside(Path(path), self._spool.failed, name, why)
        except (OSError, Changed) as error:
            return error.with_traceback(None)
        finally:
            if descriptor is not None:
                os.close(descriptor)

    def _open(self, entry: Entry) -> int:
        try:
            return os.open(f"{self._folder}/{entry.name}", _READING)
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.ENXIO):
                raise FileNotFoundError from None
            raise

    def _read(self, descriptor: int, entry: Entry, terms: Terms) -> Opened:
        ours = entry.source is Source.OURSELVES
        leased = not ours and self._lease(descriptor)
        stamp, links = _inspect(descriptor)
        _, size, _, changed = stamp
        known = entry.contents is not None and entry.contents.stamp == stamp
        if not known and not (ours and entry.changed is None):
            _checkSettled(entry, changed, leased, terms)
            _outlastTick(changed)
        key, inDoubt = (entry.key, entry.keyInDoubt) if known else (None, False)
        if size > SMALL:
            if terms.keyed and not key:
                own = self._ownKey(entry, descriptor, stamp, terms)
                # Two names of one inode are two bundles, and must not share a key.
                inherits = links == 1 and not (entry.contents and entry.contents.written)
                table = self._spool.records / "keys"
                key = earlierKey(table, (self.where, stamp[:3]), own, inherits)
                inDoubt = key != own
            stream = os.fdopen(os.dup(descriptor), "rb", buffering=0)
            return Opened(stream, Contents(stamp, None), key, inDoubt)
        octets = os.read(descriptor, size + 1)
        if len(octets) != size or not (leased or ours or _inspect(descriptor)[0] == stamp):
            raise Unsettled(0, terms.settle)
        if terms.keyed and not key:
            if token := tokenIn(entry.name):
                key = forwardingKey(token, octets)
            else:
                key = self._ownKey(entry, descriptor, stamp, terms)
        return Opened(octets, Contents(stamp, zlib.crc32(octets)), key, inDoubt)

    def _ownKey(self, entry: Entry, descriptor: int, stamp: Stamp, terms: Terms) -> bytes:
        if stamp[3] % _COARSE_TIMESTAMP == 0:
            return randomKey()
        return fileKey(f"{self.where}/{entry.name}", descriptor, stamp, terms.clockWasSetBack)

    def _compare(self, entry: Entry, before: Contents) -> None:
        """Raises `Changed`, or `FileNotFoundError` if its name now stands for another file."""
        descriptor = self._open(entry)
        try:
            stamp, _ = _inspect(descriptor)
            if stamp[0] != before.stamp[0]:
                raise FileNotFoundError
            if stamp != before.stamp:
                _outlastTick(stamp[3])
                checksum = zlib.crc32(os.read(descriptor, SMALL)) if stamp[1] <= SMALL else None
                raise Changed(before, Contents(stamp, checksum))
        finally:
            os.close(descriptor)

    def _lease(self, descriptor: int) -> bool:
        """Whether it keeps writers out until the descriptor is closed. Raises if there is one."""
        if self._leasesTell is False:
            return False
        try:
            _takeLease(descriptor)
        except BlockingIOError:
            if self._leasesTell is None:
                self._leasesTell = _grantsLeases(self._spool.partial / ".lease")
            if self._leasesTell is not False:
                raise
            return False
        except OSError:
            return False
        return True


def letWritersIn(stream: IO[bytes]) -> None:
    """Call it once the reader of that stream would notice a change."""
    if hasattr(fcntl, "F_SETLEASE"):
        with suppress(OSError, ValueError):
            fcntl.fcntl(stream, fcntl.F_SETLEASE, fcntl.F_UNLCK)


def stampOf(status: os.stat_result) -> Stamp:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _inspect(descriptor: int) -> tuple[Stamp, int]:
    """Its stamp, and the number of its names."""
    status = os.fstat(descriptor)
    if not stat.S_ISREG(status.st_mode):
        raise FileNotFoundError
    return stampOf(status), status.st_nlink


def _checkSettled(entry: Entry, changed: int, leased: bool, terms: Terms) -> None:
    still, settle = entry.changed == changed, terms.settle
    if not leased:
        settle *= _SETTLING_WITHOUT_A_LEASE
    elif still and entry.source is Source.RENAMED:
        settle = 0
    if changed % _COARSE_TIMESTAMP == 0:
        settle = max(settle, _COARSEST_TICK)
    if terms.now < (entry.stillSince if still else terms.now) + settle:
        raise Unsettled(changed, settle)


def _outlastTick(changed: int) -> None:
    """Wait, for a few milliseconds at most, until a further change would show in the stamp."""
    while 0 <= changed - time.clock_gettime_ns(_FILE_CLOCK) < _LONGEST_TICK:
        time.sleep(0.001)


def _takeLease(descriptor: int) -> None:
    """Linux grants one only while nobody has the file open for writing."""
    # A writer that comes during our lease has us signalled, and SIGIO would kill us.
    fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
    fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)


def _grantsLeases(trial: Path) -> bool | None:
    """NFS and CIFS may answer for every file as if it had a writer. None if we cannot tell."""
    with suppress(OSError):
        descriptor = os.open(trial, os.O_RDONLY | os.O_CREAT, 0o600)
        try:
            _takeLease(descriptor)
        except BlockingIOError:
            return False
        finally:
            os.close(descriptor)
            os.unlink(trial)
        return True
    return None
