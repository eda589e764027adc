"""The files of an outbox: finding, opening and removing them. All of this runs in threads."""

import errno
import fcntl
import os
import signal
import stat
import time
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock
from typing import IO

from .layout import syncFolder, writeDurably

SMALL = 256 * 2**10
_UNFINISHED_ENDINGS = (".tmp", ".part")
_BLIND_SETTLING = 10
"""How many times longer a file must lie still if we cannot see whether it is open."""
_choosingName = Lock()
"""Two outboxes may want one name in `failed`, and a rename would overwrite the first file."""


@dataclass(order=True, slots=True)
class Parcel:
    """One file. These sort oldest first, behind those that have caused less trouble."""

    demerits: int
    modified: int
    name: str
    size: int = field(compare=False)
    changed: float = field(default=0, compare=False)
    """When it was last written or moved, which unlike `modified` no copying tool can set."""
    ours: bool = field(default=False, compare=False)
    """We wrote it, so it is known to be whole."""
    setbacks: int = field(default=0, compare=False)
    reportedOpen: bool = field(default=False, compare=False)
    stamp: tuple[int, int, int] | None = field(default=None, compare=False)
    """What it was when we opened it."""


class Unsettled(Exception):
    """It may still be being written, and must lie still for so many `seconds` first."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


class StillOpen(Exception):
    """Some program has it open for writing."""


class NotAFile(Exception):
    pass


def scan(folder: Path, known: Container[str]) -> tuple[list[Parcel], set[str]]:
    """The files that are not known yet, and the names of all that are no files."""
    parcels, others = [], set()
    with os.scandir(folder) as entries:
        for entry in entries:
            name = entry.name
            if name in known or name.startswith(".") or name.endswith(_UNFINISHED_ENDINGS):
                continue
            with suppress(FileNotFoundError):
                status = entry.stat(follow_symlinks=False)
                if stat.S_ISREG(status.st_mode):
                    parcels.append(
                        Parcel(0, status.st_mtime_ns, name, status.st_size, status.st_ctime)
                    )
                else:
                    others.add(name)
    return parcels, others


def load(folder: Path, parcel: Parcel, settle: float) -> bytes | IO[bytes] | Exception:
    """A small file's octets, a larger one opened, or why not."""
    try:
        # It may have been swapped for a link or a pipe since the scan.
        descriptor = os.open(f"{folder}/{parcel.name}", os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except OSError as error:
        return NotAFile() if error.errno in (errno.ELOOP, errno.ENXIO) else error
    try:
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            return NotAFile()
        parcel.changed = status.st_ctime
        if not parcel.ours and (objection := _unsettled(descriptor, parcel, settle)):
            return objection
        parcel.size, parcel.stamp = status.st_size, _stamp(status)
        if status.st_size > SMALL:
            return os.fdopen(os.dup(descriptor), "rb", buffering=0)
        octets = os.read(descriptor, status.st_size + 1)
        return octets if len(octets) == status.st_size else Unsettled(settle)
    except OSError as error:
        return error
    finally:
        os.close(descriptor)


def remove(folder: Path, parcel: Parcel) -> OSError | None:
    """Remove what was delivered, but not another file that has taken its name since."""
    path = f"{folder}/{parcel.name}"
    try:
        if _stamp(os.lstat(path)) == parcel.stamp:
            os.unlink(path)
    except FileNotFoundError:
        pass
    except OSError as error:
        return error
    return None


def condemn(folder: Path, parcel: Parcel, failed: Path, reason: str) -> str | OSError | None:
    """Move it to `failed`, with the reason beside it. Its name there, or None if it is gone."""
    path = folder / parcel.name
    try:
        if not os.path.lexists(path) or _stamp(path.lstat()) != parcel.stamp:
            return None
        with _choosingName:
            return _moveAside(path, failed, reason)
    except OSError as error:
        return error


def _moveAside(path: Path, failed: Path, reason: str) -> str:
    stem = os.fsdecode(os.fsencode(f"{path.parent.name}-{path.name}")[:220])
    name, twins = stem, 1
    while os.path.lexists(failed / name) or os.path.lexists(failed / f"{name}.reason"):
        twins += 1
        name = f"{stem}.{twins}"
    note = failed / f"{name}.reason"
    try:
        writeDurably(note, f"{reason}\n")
        path.rename(failed / name)
    except OSError:
        note.unlink(missing_ok=True)
        raise
    syncFolder(failed)
    return name


def age(changed: float) -> float:
    """A time in the future, as after the clock was set back, must not hold a file for ever."""
    return abs(time.time() - changed)


def _stamp(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns


def _unsettled(descriptor: int, parcel: Parcel, settle: float) -> Unsettled | StillOpen | None:
    still = age(parcel.changed)
    if still < settle:
        return Unsettled(settle)
    if hasattr(fcntl, "F_SETLEASE"):
        try:
            # A writer that comes during our lease has us signalled, and SIGIO would kill us.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            # Linux grants this only while nobody has the file open for writing.
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except BlockingIOError:
            return StillOpen()
        except OSError:
            pass
        else:
            return None
    return Unsettled(_BLIND_SETTLING * settle) if still < _BLIND_SETTLING * settle else None
