"""Finds out which files an outbox has, and which of them have come, changed or gone."""

import fnmatch
import os
import re
import stat
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import NamedTuple

from ..common.text import describeError
from ..common.waiting import Waiters
from .backlog import Backlog, Found
from .disk import Disk, Timer
from .entry import Contents, Entry, Place, Source, Stamp, State
from .marks import Marks
from .names import stampIn
from .outfile import stampOf
from .watch import Change, Changes, Watch, Watcher

MOST_QUEUED = 2**15
"""Files that are held as entries, those under way included. Urgent ones may add as many again."""
_REST_PER_FILE = 100e-6
"""Seconds between scans, so that they take a small share of the time however long the backlog."""
_RETRY_SECONDS = 2
_NON_FILES_REPORTED = 1000
_SMALLEST_STEP = 0.25
_UNFINISHED = (
    *(".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".opdownload", ".crswap"),
    *(".!qb", ".!ut", ".aria2", ".lftp-pget-status", "._copying_"),
)
_MADE_INTO_A_BUNDLE = re.compile(r"\.bundle(\.\d+)?$")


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
        if not (urgent := self._urgent):
            return False
        return bool(urgent.match(name) or urgent.match(_MADE_INTO_A_BUNDLE.sub("", name)))

    def skips(self, name: str) -> bool:
        unfinished = name[0] == "." or name.lower().endswith(_UNFINISHED)
        return unfinished or bool(self._ignore and self._ignore.match(name))


class Sighting(NamedTuple):
    file: Found
    stamp: Stamp
    links: int
    change: Change

    @property
    def source(self) -> Source:
        return Source.RENAMED if self.change is Change.RENAMED_IN else Source.UNKNOWN


@dataclass
class Findings:
    """What one look showed, besides the new files that a scan leaves in the backlog."""

    seen: list[Sighting] = field(default_factory=list)
    missing: list[Entry] = field(default_factory=list)
    replaced: list[Entry] = field(default_factory=list)
    """Another file has taken the name."""
    renamed: dict[Entry, Sighting] = field(default_factory=dict)
    known: dict[Entry, Contents | None] = field(default_factory=dict)
    """What we knew of each file as the look began."""
    nonFiles: set[str] = field(default_factory=set)
    """Those that were not reported before."""
    trouble: str | None = None
    """Why the folder cannot be read, if that is news."""


class WallClock:
    """Files carry the wall clock's time, in nanoseconds, although that clock may be set."""

    def __init__(self) -> None:
        self._lead = time.time() - time.monotonic()
        self._steppedAt = -inf
        self.setBack = 0
        self.look()

    def look(self) -> None:
        """The other methods answer as of this call."""
        self._now, monotonic = time.time_ns(), time.monotonic()
        lead = self._now / 1e9 - monotonic
        if abs(lead - self._lead) > _SMALLEST_STEP:
            self._steppedAt = monotonic
            self.setBack += int(max(self._lead - lead, 0) * 1e9)
        self._lead = lead
        self._steadyFor = monotonic - self._steppedAt

    def age(self, changed: int) -> float:
        """The seconds that have surely passed since a file was changed."""
        return max(min((self._now - changed) / 1e9, self._steadyFor), 0)

    def order(self, modified: int, changed: int) -> int:
        """A file's place in a queue. One written after a step back must not jump ahead."""
        return modified + self.setBack if changed <= self._now else modified


class Scanner:
    """It only reads the outbox's `entries`, and finds nothing until it is given rules."""

    def __init__(
        self, disk: Disk, watcher: Watcher, folder: Path, entries: Mapping[str, Entry], marks: Marks
    ) -> None:
        self.rules, self._marks = Rules(), marks
        self.wall = WallClock()
        self.backlog, self.scannedAt = Backlog(), 0.0
        self._disk, self._watcher, self._folder, self._entries = disk, watcher, folder, entries
        self._watch: Watch | None = None
        self._changes: Changes = {}
        self._postponed: Changes = {}
        """Those of files that a thread was opening or removing, and may or may not have seen."""
        self._leftOut = self._leftOutOctets = 0
        """Files that came since the last scan, and found no room among the entries."""
        self._scanWanted, self._restUntil = False, 0.0
        self._looking = False
        self._nonFiles: set[str] = set()
        self._trouble: str | None = None
        self._news: Waiters[None] = Waiters()
        self._restEnd = Timer(disk, self.wake)
        self._sought: dict[Entry, None] = {}
        """Those that have lost their names, and may show under others at the next look."""

    @property
    def active(self) -> bool:
        return self._watch is not None

    @property
    def polls(self) -> bool:
        return not self._watch or self._watch.number is None

    @property
    def busy(self) -> bool:
        """Whether files may have come that it has not yet told of."""
        return self._looking or bool(self._changes)

    @property
    def unqueued(self) -> tuple[int, int]:
        """How many files are known but have no entry yet, and their octets."""
        return self.backlog.count + self._leftOut, self.backlog.octets + self._leftOutOctets

    def start(self, rules: Rules) -> None:
        self.rules, self.backlog = rules, Backlog()
        self._watch = self._watch or self._watcher.add(self._folder, self._changed)
        self.rescan()

    def stop(self) -> None:
        if self._watch:
            self._watcher.remove(self._watch)
        self._watch, self._changes, self.backlog = None, {}, Backlog()

    def isUrgent(self, name: str) -> bool:
        return name in self._marks.promoted or self.rules.isUrgent(name)

    def rescan(self) -> None:
        self._changed(None)

    def recheck(self, name: str) -> None:
        self._changed({name: Change.WRITTEN})

    def leaveOut(self, size: int) -> None:
        """A later scan will find that file again."""
        self._leftOut += 1
        self._leftOutOctets += size
        self._scanWanted = True

    def wake(self) -> None:
        for name in [name for name in self._postponed if not self._isWithAThread(name)]:
            self._changes.setdefault(name, self._postponed.pop(name))
        if self._changes or self._scanWanted:
            self._news.fire(None)

    async def look(self) -> Findings:
        """Wait until there is a reason to look."""
        while True:
            if self._watch and not self._disk.stopping:
                scans = self._scanWanted and self._mayScan()
                if scans or self._changes:
                    break
            await self._news.wait()
        found, self._looking = Findings(), True
        self.wall.look()
        try:
            await (self._scan(found) if scans else self._examine(found))
        except OSError as error:
            trouble = describeError(error)
            found = Findings(trouble=trouble if trouble != self._trouble else None)
            self._trouble, self._scanWanted = trouble, not self.polls
            self._restUntil = self._disk.clock.seconds() + (0 if self.polls else _RETRY_SECONDS)
        finally:
            self._watcher.doRead()
            self._looking = False
        reported = self._nonFiles
        self._nonFiles = found.nonFiles if scans else found.nonFiles | reported
        found.nonFiles = found.nonFiles - reported
        self._findRenames(found)
        return found

    def _findRenames(self, found: Findings) -> None:
        """A file that we have opened is known by its inode, its size and its time."""
        seen, found.seen = found.seen, []
        missing, found.missing = (*found.missing, *self._sought), []
        lost = {entry: found.missing for entry in missing if entry.state is not State.GONE}
        for sighting in list(seen):
            if (entry := self._entries.get(sighting.file.name)) and entry.contents:
                if entry.contents is not found.known.get(entry):
                    # We have opened it since, and may have seen a later file.
                    seen.remove(sighting)
                    self._changes.setdefault(entry.name, sighting.change)
                elif entry.contents.stamp[0] != sighting.stamp[0]:
                    lost[entry] = found.replaced
        nameless = {entry.contents.stamp[:3]: entry for entry in lost if entry.contents}
        for sighting in seen:
            name = sighting.file.name
            if entry := nameless.pop(sighting.stamp[:3], None):
                found.renamed[entry] = sighting
            elif name in self._changes:
                # We may have seen a file that came from a name at which we have yet to look.
                continue
            elif self._isWithAThread(name):
                self._postponed.setdefault(name, sighting.change)
            else:
                found.seen.append(sighting)
        names = [name for e, to in found.renamed.items() for name in (e.name, to.file.name)]
        single = [sighting.stamp[:3] for sighting in seen if sighting.links == 1]
        outrun = Change.RENAMED_OUT in self._changes.values()
        ousted = any(lost[entry] is found.replaced for entry in nameless.values())
        torn = (outrun and ousted) or len(set(single)) < len(single)
        if torn or any(map(self._isWithAThread, names)):
            # It may be the twin of a file that we have just removed, or was renamed as we looked.
            found.seen, found.renamed = [], {}
            self.rescan()
            return
        sought, self._sought = self._sought, {}
        news = self._changes or self._scanWanted or self.polls
        for entry, fate in lost.items():
            if entry in found.renamed:
                continue
            mayShow = entry.contents and (outrun or (news and entry not in sought))
            if fate is found.missing and (mayShow or entry.place is Place.LEAVING):
                self._sought[entry] = None
            elif entry.place is Place.FOLDER:
                fate.append(entry)

    def _isWithAThread(self, name: str) -> bool:
        if (entry := self._entries.get(name)) is None:
            return False
        return entry.place is not Place.FOLDER or entry.state is State.OPENING

    def _changed(self, changes: Changes | None) -> None:
        gone = []
        for name, change in (changes or {}).items():
            entry = self._entries.get(name)
            if change is Change.REMOVED or change is Change.RENAMED_OUT:
                gone.append(name)
                # Most removals are our own, and need no look.
                ours = entry and entry.place is Place.LEAVING and change is Change.REMOVED
                if ours or not (entry or self._looking):
                    self._changes.pop(name, None)
                    continue
            elif entry and entry.source is Source.OURSELVES and change is Change.RENAMED_IN:
                continue
            if not self.rules.skips(name):
                self._changes[name] = change
        self._nonFiles.difference_update(gone)
        self._marks.forget(gone)
        self._scanWanted |= changes is None
        if len(self._changes) > MOST_QUEUED:
            self._scanWanted, self._changes = True, {}
        self.wake()

    def _mayScan(self) -> bool:
        busy = self.backlog.first or len(self._entries) > MOST_QUEUED // 2
        if (busy or self._trouble) and self._disk.clock.seconds() < self._restUntil:
            self._restEnd.by(self._restUntil)
            return False
        return True

    async def _scan(self, found: Findings) -> None:
        self._scanWanted, self._changes = False, {}
        rules, counted = self.rules, (self._leftOut, self._leftOutOctets)
        self._marks.unseen = self._marks.held | self._marks.promoted
        backlog = await self._disk.run(
            Backlog, self._list(self._files(self._entries, found), found)
        )
        self._marks.forget(self._marks.unseen)
        if rules is self.rules and self._watch:
            self.backlog = backlog
        self._trouble, self.scannedAt = None, self._disk.clock.seconds()
        self._leftOut -= counted[0]
        self._leftOutOctets -= counted[1]
        self._scanWanted |= not backlog.complete
        self._restUntil = self.scannedAt + _REST_PER_FILE * (backlog.count + len(self._entries))

    async def _examine(self, found: Findings) -> None:
        changes, self._changes = self._changes, {}
        unseen = self._files(changes, found)

        def examine() -> None:
            for name, change in changes.items():
                if change is not Change.REMOVED and (status := self._status(name, found)):
                    unseen.pop(name, None)
                    found.seen.append(self._sighting(name, status, change))
            found.seen.sort()
            found.missing += unseen.values()

        await self._disk.run(examine)

    def _files(self, names: Iterable[str], found: Findings) -> dict[str, Entry]:
        """The entries of these names that ought to be in the folder."""
        entries = filter(None, map(self._entries.get, names))
        inFolder = Place.FOLDER, Place.LEAVING
        found.known = {one: one.contents for one in entries if one.place in inFolder}
        return {one.name: one for one in found.known}

    # In a thread.

    def find(self, name: str) -> Found | None:
        status = self._status(name, Findings())
        return self._found(name, status) if status else None

    def _list(self, unseen: dict[str, Entry], found: Findings) -> Iterator[Found]:
        """Yields the new files. Those that we have opened are looked at under any name."""
        opened = {known.stamp[0] for entry in unseen.values() if (known := entry.contents)}
        with os.scandir(self._folder) as listing:
            for name in (item.name for item in listing):
                entry = unseen.pop(name, None)
                self._marks.unseen.discard(name)
                if not entry and self.rules.skips(name):
                    continue
                if (status := self._status(name, found)) is None:
                    found.missing += [entry] if entry else []
                elif (entry and entry.contents) or status.st_ino in opened:
                    found.seen.append(self._sighting(name, status, Change.UNKNOWN))
                elif not entry and name not in self._marks.held:
                    yield self._found(name, status)
        found.missing += unseen.values()

    def _status(self, name: str, found: Findings) -> os.stat_result | None:
        try:
            status = os.lstat(f"{self._folder}/{name}")
        except FileNotFoundError:
            return None
        if stat.S_ISREG(status.st_mode):
            return status
        if len(found.nonFiles) < _NON_FILES_REPORTED:
            found.nonFiles.add(name)
        return None

    def _sighting(self, name: str, status: os.stat_result, change: Change) -> Sighting:
        return Sighting(self._found(name, status), stampOf(status), status.st_nlink, change)

    def _found(self, name: str, status: os.stat_result) -> Found:
        changed, stamp = status.st_ctime_ns, stampIn(name)
        order = self.wall.order(status.st_mtime_ns, changed) if stamp is None else stamp * 1000
        return Found(not self.isUrgent(name), order, name, status.st_size, changed)


def _compile(patterns: Iterable[str]) -> re.Pattern[str] | None:
    either = "|".join(map(fnmatch.translate, patterns))
    return re.compile(either) if either else None
