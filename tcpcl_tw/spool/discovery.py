"""Finds the files of an outbox, and keeps its queue filled with those that go next."""

import fnmatch
import os
import re
import stat
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from twisted.internet.defer import Deferred

from ..common.text import describeError
from .backlog import Backlog, Entry
from .disk import Disk, Timer
from .files import UNWRITTEN, WAITING, QueuedFile, Source, State
from .names import stampIn
from .queue import FileQueue
from .wallclock import WallClock
from .watch import Change, Changes, Watcher

MOST_QUEUED = 2**15
"""Files that are held as objects, those under way included. Urgent ones may add as many again."""
_REST_PER_FILE = 100e-6
"""Seconds between scans, so that they take a small share of the time however long the backlog."""
_RETRY_SECONDS = 2
_NON_FILES_REPORTED = 1000
_UNFINISHED = (
    *(".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".opdownload", ".crswap"),
    *(".!qb", ".!ut", ".aria2", ".lftp-pget-status", "._copying_"),
)


class Rules:
    """What the settings say about the files of one outbox."""

    def __init__(
        self, settle: float = 0, urgent: Iterable[str] = (), ignore: Iterable[str] = ()
    ) -> None:
        self.settle = settle
        self._urgent, self._ignore = _compile(urgent), _compile(ignore)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rules) and vars(self) == vars(other)

    def isUrgent(self, name: str) -> bool:
        return bool(self._urgent and self._urgent.match(name))

    def skips(self, name: str) -> bool:
        unfinished = name[0] == "." or name.lower().endswith(_UNFINISHED)
        return unfinished or bool(self._ignore and self._ignore.match(name))


@dataclass
class _Findings:
    """What a thread saw besides the new files."""

    unseen: dict[str, QueuedFile] = field(default_factory=dict)
    nonFiles: set[str] = field(default_factory=set)


class Discovery:
    """`onFound` hears that the queue has grown, and `warn` gets a name and what is wrong."""

    def __init__(
        self,
        disk: Disk,
        watcher: Watcher,
        folder: Path,
        rules: Rules,
        queue: FileQueue,
        onFound: Callable[[], None],
        warn: Callable[[str, str], None],
    ) -> None:
        self.rules = rules
        self._disk = disk
        self._folder = folder
        self._queue = queue
        self._onFound = onFound
        self._warn = warn
        self.wall = WallClock()
        self._backlog, self._scannedAt = Backlog(), 0.0
        self._leftOut = self._leftOutOctets = 0
        """Files that came since the last scan, and found no room in the queue."""
        self._changes: Changes = {}
        self._scanWanted, self._restUntil = True, 0.0
        self._looking = False
        self._nonFiles: set[str] = set()
        self._trouble: str | None = None
        self._timer = Timer(disk, self._look)
        self._watch = watcher.add(folder, self._changed)
        self._look()

    @property
    def polls(self) -> bool:
        return self._watch.number is None

    @property
    def unqueued(self) -> tuple[int, int]:
        """How many files are known but not yet in the queue, and their octets."""
        return self._backlog.count + self._leftOut, self._backlog.octets + self._leftOutOctets

    def changeRules(self, rules: Rules) -> None:
        if rules != self.rules:
            self.rules, self._backlog = rules, Backlog()
            for file in [one for one in self._queue.files.values() if one.state in WAITING]:
                self._queue.drop(file)
            self._scanWanted = True
            self._look()

    def admitOwn(self, file: QueuedFile) -> None:
        """Queue a file that we have just stored, or leave it to a later scan."""
        if self._hasRoom(file.urgent, behindOthers=True):
            self._queue.makeReady(file)
        else:
            self._queue.drop(file)
            self._leaveOut(file.size)
            self._look()

    def forget(self, file: QueuedFile, nameInUse: bool) -> None:
        """It has left the queue for good, but its name may stand for another file by now."""
        self._queue.drop(file)
        change = file.lastChange
        if nameInUse or change not in (None, Change.REMOVED):
            self._changes.setdefault(file.name, change or Change.WRITTEN)
        # A batch of files ends at once, and one look serves them all.
        if self._changes or self._backlog.first or self._scanWanted:
            self._timer.within(0)

    def _changed(self, changes: Changes | None) -> None:
        for name, change in (changes or {}).items():
            file = self._queue.files.get(name)
            if file and file.source is Source.OURSELVES and change is Change.RENAMED_IN:
                continue
            if file and file.state not in WAITING:
                file.noteChange(change)
                continue
            if file:
                self._queue.drop(file)
            if change is Change.REMOVED:
                self._changes.pop(name, None)
                self._nonFiles.discard(name)
            elif not self.rules.skips(name):
                self._changes[name] = change
        if changes is None:
            for file in self._queue.files.values():
                opened = file.stamp or file.state is State.TAKEN
                if opened and file.lastChange is not Change.WRITTEN:
                    file.noteChange(Change.UNKNOWN)
        if changes is None or len(self._changes) > MOST_QUEUED:
            self._scanWanted = True
            self._changes = {}
        self._look()

    def _look(self) -> None:
        if self._disk.stopping:
            return
        self._refill()
        if self._looking:
            return
        if self._scanWanted and self._mayScan():
            Deferred.fromCoroutine(self._whileLooking(self._scan))
        elif self._changes:
            Deferred.fromCoroutine(self._whileLooking(self._examine))

    def _mayScan(self) -> bool:
        busy = self._backlog.first or len(self._queue.files) > MOST_QUEUED // 2
        if (busy or self._trouble) and self._disk.clock.seconds() < self._restUntil:
            self._timer.by(self._restUntil)
            return False
        return True

    async def _whileLooking(self, look: Callable[[], Awaitable[None]]) -> None:
        self._looking = True
        try:
            await look()
        except OSError as error:
            if (trouble := describeError(error)) != self._trouble:
                self._warn("", f"cannot read the folder: {trouble}")
            self._trouble, self._scanWanted = trouble, not self.polls
            self._restUntil = self._disk.clock.seconds() + (0 if self.polls else _RETRY_SECONDS)
        finally:
            self._looking = False
        self._look()
        self._onFound()

    async def _scan(self) -> None:
        self._scanWanted, self._changes = False, {}
        counted = self._leftOut, self._leftOutOctets
        files = self._queue.files.items()
        found = _Findings({name: file for name, file in files if file.state not in UNWRITTEN})
        self.wall.look()
        self._backlog = await self._disk.run(Backlog, self._listAll(found))
        self._trouble, self._scannedAt = None, self._disk.clock.seconds()
        self._leftOut -= counted[0]
        self._leftOutOctets -= counted[1]
        self._scanWanted |= not self._backlog.complete
        listed = self._backlog.count + len(self._queue.files)
        self._restUntil = self._scannedAt + _REST_PER_FILE * listed
        for file in found.unseen.values():
            if file.state in WAITING:
                self._queue.drop(file)
        self._report(found.nonFiles)
        self._nonFiles = found.nonFiles

    async def _examine(self) -> None:
        changes, self._changes, found = self._changes, {}, _Findings()
        self.wall.look()
        entries = await self._disk.run(sorted, self._describe(changes, found))
        now = self._disk.clock.seconds()
        for entry in entries:
            # A scan may have found it meanwhile, without knowing how it came.
            if (twin := self._queue.files.get(entry.name)) and twin.state in WAITING:
                self._queue.drop(twin)
            if not self._hasRoom(not entry.ordinary, behindOthers=True):
                self._leaveOut(entry.size)
            elif entry.name not in self._changes:
                renamed = changes[entry.name] is Change.RENAMED_IN
                self._admit(entry, Source.RENAMED if renamed else Source.UNKNOWN, now)
        self._report(found.nonFiles)

    def _listAll(self, found: _Findings) -> Iterator[Entry]:
        """A thread runs it."""
        with os.scandir(self._folder) as entries:
            names = (entry.name for entry in entries)
            yield from self._describe((n for n in names if not found.unseen.pop(n, None)), found)

    def _describe(self, names: Iterable[str], found: _Findings) -> Iterator[Entry]:
        """A thread runs it."""
        folder, rules, wall = str(self._folder), self.rules, self.wall
        for name in names:
            if rules.skips(name):
                continue
            with suppress(FileNotFoundError):
                status = os.lstat(f"{folder}/{name}")
                if stat.S_ISREG(status.st_mode):
                    changed, stamp = status.st_ctime_ns, stampIn(name)
                    order = (
                        wall.order(status.st_mtime_ns, changed) if stamp is None else stamp * 1000
                    )
                    yield Entry(not rules.isUrgent(name), order, name, status.st_size, changed)
                elif len(found.nonFiles) < _NON_FILES_REPORTED:
                    found.nonFiles.add(name)

    def _refill(self) -> None:
        backlog, before = self._backlog, len(self._queue.files)
        if not backlog.first:
            return
        self.wall.look()
        now = self._disk.clock.seconds()
        while backlog.first and self._hasRoom(not backlog.first.ordinary, behindOthers=False):
            entry = backlog.take()
            stillSince = min(self._scannedAt, now - self.wall.age(entry.changed))
            self._admit(entry, Source.UNKNOWN, stillSince)
        if len(self._queue.files) > before:
            self._onFound()

    def _hasRoom(self, urgent: bool, behindOthers: bool) -> bool:
        if urgent:
            return len(self._queue.files) < 2 * MOST_QUEUED
        othersWait = behindOthers and (self._backlog.count or self._leftOut)
        return not othersWait and len(self._queue.files) < MOST_QUEUED

    def _admit(self, entry: Entry, source: Source, stillSince: float) -> None:
        ordinary, order, name, size, changed = entry
        if name in self._queue.files or self.rules.skips(name):
            return
        file = QueuedFile(name, size, order, not ordinary, source, changed, stillSince)
        self._queue.files[name] = file
        settled = stillSince + self.rules.settle
        if source is Source.RENAMED or settled <= self._disk.clock.seconds():
            self._queue.makeReady(file)
        else:
            self._queue.putOff(file, settled)

    def _leaveOut(self, size: int) -> None:
        self._leftOut += 1
        self._leftOutOctets += size
        self._scanWanted = True

    def _report(self, nonFiles: set[str]) -> None:
        for name in nonFiles - self._nonFiles:
            self._warn(name, "not sent, since it is a link, a pipe or a folder")
        self._nonFiles |= nonFiles


def _compile(patterns: Iterable[str]) -> re.Pattern[str] | None:
    either = "|".join(map(fnmatch.translate, patterns))
    return re.compile(either) if either else None
