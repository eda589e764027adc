"""Opens and removes the files of an outbox. The work runs in threads."""

import errno
import fcntl
import os
import signal
import stat
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import IO

from .keys import fileKey, forwardingKey, randomKey
from .names import tokenIn
from .retries import History
from .watch import Change

SMALL = 2**20
"""A file up to this size is read whole, so that it holds no descriptor while it is under way."""
_SETTLING_WITHOUT_A_LEASE = 10
"""How many times longer a file must lie still if we cannot see whether it is open."""
_COARSE_TIMESTAMP, _COARSEST_TICK = 10**7, 2.0
_FILE_CLOCK = 5 if sys.platform == "linux" else time.CLOCK_REALTIME  # CLOCK_REALTIME_COARSE
_LONGEST_TICK = 20 * 10**6
_READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
"""A file may have been swapped for a link or a pipe since it was found."""

Stamp = tuple[int, int, int, int]
"""Inode, size, and the times of modification and of change. No tool can set the last."""


class State(Enum):
    STORING = auto()
    """We are about to put it in the folder."""
    STORING_TAKEN = auto()
    """The same, but it is being sent already."""
    PUT_OFF = auto()
    READY = auto()
    TAKEN = auto()
    GONE = auto()


UNWRITTEN = (State.STORING, State.STORING_TAKEN)
WAITING = (State.READY, State.PUT_OFF)


class Source(Enum):
    """How a file came into the outbox, which says how far it can be trusted to be whole."""

    UNKNOWN = auto()
    RENAMED = auto()
    OURSELVES = auto()


@dataclass(eq=False, slots=True)
class QueuedFile:
    name: str
    size: int
    order: int
    urgent: bool
    source: Source
    changed: int | None = None
    """Its time of change when we last looked."""
    stillSince: float = 0
    """On the monotonic clock."""
    state: State = State.STORING
    stamp: Stamp | None = None
    """What it was when we opened it."""
    links: int = 1
    key: bytes | None = None
    stream: IO[bytes] | None = None
    lastChange: Change | None = None
    """What happened to its name while it was taken."""
    history: History | None = None

    def __lt__(self, other: "QueuedFile") -> bool:
        """Heaps come to this for two files of one name, of which one is gone."""
        return False

    @property
    def hasCoarseTimes(self) -> bool:
        return (self.changed or 0) % _COARSE_TIMESTAMP == 0

    def isStill(self, status: os.stat_result) -> bool:
        """Whether this is the file that was opened, with the same contents."""
        stamp = stampOf(status)
        if stamp == self.stamp:
            return True
        # A link to it that comes or goes, as in another outbox, moves its time of change too.
        # Only the silence of inotify shows that nothing else did.
        relinked = status.st_nlink != self.links and self.lastChange is None
        return relinked and self.stamp is not None and stamp[:3] == self.stamp[:3]

    def noteChange(self, change: Change) -> None:
        """It is under way."""
        self.lastChange = change
        if change is Change.WRITTEN and self.stream and not self.stream.closed:
            # The session may take this for a change of links, and would splice old and new.
            with suppress(OSError):
                if not self.isStill(os.fstat(self.stream.fileno())):
                    self.stream.close()

    def letWritersIn(self) -> None:
        """Call it once a session watches the `stream`. Until then it could miss a change."""
        if self.stream and hasattr(fcntl, "F_SETLEASE"):
            with suppress(OSError, ValueError):
                fcntl.fcntl(self.stream, fcntl.F_SETLEASE, fcntl.F_UNLCK)


class Unsettled(Exception):
    """It may still be being written, and must have lain still for so many `seconds`."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


class StillOpen(Exception):
    """Some program has it open for writing."""


class NotAFile(Exception):
    pass


def stampOf(status: os.stat_result) -> Stamp:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@dataclass
class Loader:
    """Opens files on the terms of one moment, and gives them keys if they are to be `keyed`."""

    folder: str
    where: str
    settle: float
    now: float
    keyed: bool
    clockWasSetBack: bool

    def load(self, file: QueuedFile) -> bytes | IO[bytes] | Exception:
        """A small file's octets, a larger one opened, or why not."""
        try:
            descriptor = os.open(f"{self.folder}/{file.name}", _READING)
        except OSError as error:
            return NotAFile() if error.errno in (errno.ELOOP, errno.ENXIO) else error
        try:
            bundle = self._read(descriptor, file)
            if self.keyed and not file.key:
                file.key = self._keyOf(descriptor, file, bundle)
            return bundle
        except (OSError, Unsettled, StillOpen, NotAFile) as error:
            return error
        finally:
            os.close(descriptor)

    def _read(self, descriptor: int, file: QueuedFile) -> bytes | IO[bytes]:
        # Until the descriptor is closed, a lease also keeps writers out.
        leased = file.source is not Source.OURSELVES and _lease(descriptor)
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            raise NotAFile
        if not file.isStill(status):
            if file.stamp:
                file.stamp = file.key = file.history = None
            if file.changed not in (None, status.st_ctime_ns):
                file.source, file.stillSince = Source.UNKNOWN, self.now
            file.changed = status.st_ctime_ns
            if file.source is not Source.OURSELVES:
                self._checkSettled(file, leased)
                _outlastTick(status.st_ctime_ns)
        file.size, file.stamp, file.links = status.st_size, stampOf(status), status.st_nlink
        if status.st_size > SMALL:
            return os.fdopen(os.dup(descriptor), "rb", buffering=0)
        octets = os.read(descriptor, status.st_size + 1)
        if len(octets) != status.st_size or not (leased or file.isStill(os.fstat(descriptor))):
            file.stillSince = self.now
            raise Unsettled(self.settle)
        return octets

    def _checkSettled(self, file: QueuedFile, leased: bool) -> None:
        settle = self.settle
        if not leased:
            settle *= _SETTLING_WITHOUT_A_LEASE
        elif file.source is Source.RENAMED:
            settle = 0
        if file.hasCoarseTimes:
            settle = max(settle, _COARSEST_TICK)
        if self.now < file.stillSince + settle:
            raise Unsettled(settle)

    def _keyOf(self, descriptor: int, file: QueuedFile, bundle: bytes | IO[bytes]) -> bytes:
        if isinstance(bundle, bytes) and (token := tokenIn(file.name)):
            return forwardingKey(token, bundle)
        if file.hasCoarseTimes or not file.stamp:
            return randomKey()
        return fileKey(f"{self.where}/{file.name}", descriptor, file.stamp, self.clockWasSetBack)


def remove(folder: str, file: QueuedFile) -> bool | OSError:
    """Remove what was delivered. False if it has changed or may yet, or another has its name."""
    path, descriptor = f"{folder}/{file.name}", None
    try:
        if file.source is not Source.OURSELVES:
            # A program that has opened it since we read it would write into a file with no name.
            with suppress(OSError):
                _lease(descriptor := os.open(path, _READING))
        if not isThere(path, file):
            return False
        os.unlink(path)
    except StillOpen:
        return False
    except FileNotFoundError:
        pass
    except OSError as error:
        return error
    finally:
        if descriptor is not None:
            os.close(descriptor)
    return True


def isThere(path: str, file: QueuedFile) -> bool:
    """Raises `OSError`. A bundle that was passed on before we wrote its file has no stamp."""
    status = os.lstat(path)
    return file.isStill(status) if file.stamp else file.lastChange is not Change.WRITTEN


def _lease(descriptor: int) -> bool:
    """Linux grants one only while nobody has the file open for writing. Raises `StillOpen`."""
    if not hasattr(fcntl, "F_SETLEASE"):
        return False
    try:
        # A writer that comes during our lease has us signalled, and SIGIO would kill us.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        raise StillOpen from None
    except OSError:
        return False
    return True


def _outlastTick(changed: int) -> None:
    """Wait, for a few milliseconds at most, until a further change would show in the stamp."""
    while 0 <= changed - time.clock_gettime_ns(_FILE_CLOCK) < _LONGEST_TICK:
        time.sleep(0.001)
