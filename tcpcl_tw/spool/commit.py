"""Puts received bundles in their folders, whole and synced or not at all."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .incoming import IncomingFile, LostWrite
from .layout import Spool, isLocal, makeFolder, syncFolder
from .names import ArrivalNames
from .receipts import Receipt, Receipts
from .syncfs import FileSystemSync


@dataclass(slots=True)
class Commit:
    file: IncomingFile
    chunks: list[bytes] | None
    """The whole of a small bundle; None if the file is written and synced already."""
    folder: Path
    name: str
    receipt: Receipt | None
    done: Callable[[BaseException | None], None]
    """Is given the error, in the reactor's thread."""
    error: Exception | None = None


class Committer:
    """Takes each step for a whole batch, so that its members wait for the device together."""

    def __init__(
        self, spool: Spool, names: ArrivalNames, receipts: Receipts, mostOpen: int
    ) -> None:
        self._spool = spool
        self._names = names
        self._receipts = receipts
        self._mostOpen = mostOpen
        self._syncfs = FileSystemSync(isLocal(spool.partial))

    def commit(self, batch: list[Commit]) -> list[Exception | None]:
        """Runs in one thread at a time, and gives each member's error."""
        small = [member for member in batch if member.chunks is not None]
        (self._writeTogether if self._syncfs.suits(len(small)) else self._writeSingly)(small)
        self._names.save()
        # After a kill, a pending receipt whose file is gone would count as stored.
        _forEach([member for member in batch if member.chunks is None], _checkStillThere)
        _forAll(batch, self._revealAll)
        for member in small:
            if member.error:
                member.file.discard()
        return [member.error for member in batch]

    def _revealAll(self, members: list[Commit]) -> None:
        with self._receipts.pending(_receipts(members)):
            _forEach(members, _reveal)
            for folder in {member.folder for member in members}:
                _forAll([one for one in members if one.folder is folder], _syncTheirFolder)
            self._receipts.confirm(_receipts(members))

    def _writeTogether(self, small: list[Commit]) -> None:
        def write(members: list[Commit]) -> None:
            makeFolder(self._spool.partial)
            with self._syncfs.afterwards(self._spool.partial, len(members)):
                _forEach(members, _writeAndClose)

        _forAll(small, write)

    def _writeSingly(self, small: list[Commit]) -> None:
        for start in range(0, len(small), self._mostOpen):
            members = small[start : start + self._mostOpen]
            _forEach(members, lambda member: member.file.append(member.chunks or []))
            with self._syncfs.timingFsyncs(len(members)):
                _forEach(members, _syncSmall)


def _forEach(members: list[Commit], step: Callable[[Commit], None]) -> None:
    for member in members:
        if not member.error:
            try:
                step(member)
            except Exception as error:
                member.error = error
                with suppress(OSError):
                    member.file.close()


def _forAll(members: list[Commit], step: Callable[[list[Commit]], None]) -> None:
    """One step for all that have not failed yet. If it fails, they all do."""
    if members := [member for member in members if not member.error]:
        try:
            step(members)
        except Exception as error:
            for member in members:
                member.error = member.error or error


def _receipts(members: list[Commit]) -> list[Receipt]:
    return [member.receipt for member in members if member.receipt and not member.error]


def _writeAndClose(member: Commit) -> None:
    member.file.append(member.chunks or [], flush=False)
    member.file.close()


def _syncSmall(member: Commit) -> None:
    try:
        member.file.sync()
    except LostWrite as error:
        # We hold all of it, so it can be written afresh.
        raise OSError(error.errno, error.strerror) from None


def _checkStillThere(member: Commit) -> None:
    if not os.path.exists(member.file.path):
        raise LostWrite(errno.ENOENT, "its file in partial/ was deleted")


def _reveal(member: Commit) -> None:
    target = f"{member.folder}/{member.name}"
    try:
        os.rename(member.file.path, target)
    except FileNotFoundError:
        _checkStillThere(member)
        makeFolder(member.folder)
        os.rename(member.file.path, target)


def _syncTheirFolder(members: list[Commit]) -> None:
    try:
        syncFolder(members[0].folder)
    except OSError as error:
        raise LostWrite(error.errno, error.strerror) from None
