"""Opens and removes the files of an outbox. The functions here run in threads."""

import errno
import fcntl
import os
import signal
import stat
import sys
import time
from dataclasses import dataclass
from enum import Enum, auto
from typing import IO

from .retries import History
from .watch import Change

SMALL = 2**20
"""A file up to this size is read whole, so that it holds no descriptor while it is under way."""
_SETTLING_WITHOUT_A_LEASE = 10
"""How many times longer a file must lie still if we cannot see whether it is open."""
_COARSE_TIMESTAMP, _COARSEST_TICK = 10**7, 2.0
_FILE_CLOCK = 5 if sys.platform == "linux" else time.CLOCK_REALTIME  # CLOCK_REALTIME_COARSE
_LONGEST_TICK = 20 * 10**6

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

    def isStill(self, status: os.stat_result) -> bool:
        """Whether this is the file that was opened, with the same contents."""
        stamp = stampOf(status)
        if stamp == self.stamp:
            return True
        # A link to it that comes or goes, as in another outbox, moves its time of change too.
        relinked = status.st_nlink != self.links and self.lastChange is not Change.WRITTEN
        return relinked and self.stamp is not None and stamp[:3] == self.stamp[:3]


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


def load(folder: str, file: QueuedFile, settle: float, now: float) -> bytes | IO[bytes] | Exception:
    """A small file's octets, a larger one opened, or why not."""
    try:
        # It may have been swapped for a link or a pipe since it was found.
        descriptor = os.open(f"{folder}/{file.name}", os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except OSError as error:
        return NotAFile() if error.errno in (errno.ELOOP, errno.ENXIO) else error
    try:
        return _read(descriptor, file, settle, now)
    except (OSError, Unsettled, StillOpen, NotAFile) as error:
        return error
    finally:
        os.close(descriptor)


def remove(folder: str, file: QueuedFile) -> bool | OSError:
    """Remove what was delivered. False if it has changed, or another file has taken its name."""
    path = f"{folder}/{file.name}"
    try:
        if not isThere(path, file):
            return False
        os.unlink(path)
    except FileNotFoundError:
        pass
    except OSError as error:
        return error
    return True


def isThere(path: str, file: QueuedFile) -> bool:
    """Raises `OSError`. A bundle that was passed on before we wrote its file has no stamp."""
    status = os.lstat(path)
    return file.isStill(status) if file.stamp else file.lastChange is not Change.WRITTEN


def _read(descriptor: int, file: QueuedFile, settle: float, now: float) -> bytes | IO[bytes]:
    # Until the descriptor is closed, a lease also keeps writers out.
    leased = file.source is not Source.OURSELVES and _lease(descriptor)
    status = os.fstat(descriptor)
    if not stat.S_ISREG(status.st_mode):
        raise NotAFile
    if not file.isStill(status):
        file.key = file.history = None
        if file.changed not in (None, status.st_ctime_ns):
            file.source, file.stillSince = Source.UNKNOWN, now
        file.changed = status.st_ctime_ns
        if file.source is not Source.OURSELVES:
            _checkSettled(file, settle, leased, now)
            _outlastTick(status.st_ctime_ns)
    file.size, file.stamp, file.links = status.st_size, stampOf(status), status.st_nlink
    if status.st_size > SMALL:
        if leased:
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        return os.fdopen(os.dup(descriptor), "rb", buffering=0)
    octets = os.read(descriptor, status.st_size + 1)
    if len(octets) != status.st_size or not (leased or file.isStill(os.fstat(descriptor))):
        file.stillSince = now
        raise Unsettled(settle)
    return octets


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


def _checkSettled(file: QueuedFile, settle: float, leased: bool, now: float) -> None:
    if not leased:
        settle *= _SETTLING_WITHOUT_A_LEASE
    elif file.source is Source.RENAMED:
        settle = 0
    if (file.changed or 0) % _COARSE_TIMESTAMP == 0:
        settle = max(settle, _COARSEST_TICK)
    if now < file.stillSince + settle:
        raise Unsettled(settle)


def _outlastTick(changed: int) -> None:
    """Wait, for a few milliseconds at most, until a further change would show in the stamp."""
    while 0 <= changed - time.clock_gettime_ns(_FILE_CLOCK) < _LONGEST_TICK:
        time.sleep(0.001)
