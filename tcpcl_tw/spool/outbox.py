"""One peer's bundles: the order in which they go, and what then becomes of each."""

import heapq
import os
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import IO, Any

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ..common.text import describeError, printable
from ..common.waiting import Waiters
from ..values import RefusalReason
from . import scanner
from .backlog import Found
from .disk import Batcher, Disk, Timer
from .entry import TIMED, WAITING, Contents, Entry, Place, Refusals, Source, State
from .layout import Spool
from .marks import Marks
from .outfile import SMALL, Changed, Opened, OutFiles, Terms, Unsettled, stampOf
from .scanner import Findings, Rules, Scanner, Sighting
from .watch import Change, Watcher

Taken = list[tuple[Entry, bytes | IO[bytes]]]

_log = Logger("tcpcl")
MOST_TAKEN = 256
_LET_PAST = 100
_LONGEST_COURTESY = 1.5
_REMOVAL_RETRY = 2
_REMOVAL_BATCHES = 128, 4
"""Their size and number. A file system that discards freed blocks waits on the device for each."""
_MOST_AWAITING_REMOVAL = 2048
_PAUSE_FOR_A_FULL_PEER = 1.0
_SUSPICIOUSLY_OPEN = 60
_SOONEST_RECHECK, _LATEST_RECHECK = 0.25, 15
_FINAL_REFUSALS = (RefusalReason.NOT_ACCEPTABLE, RefusalReason.EXTENSION_FAILURE)
_DUE = (State.READY, State.GIVING_WAY, State.OPENING, State.SENDING)
# Looking a member up in an Enum costs as much as a call.
_READY, _SENDING, _DELIVERED, _GONE = State.READY, State.SENDING, State.DELIVERED, State.GONE
_MEMORY, _STORING, _FOLDER, _LEAVING = Place.MEMORY, Place.STORING, Place.FOLDER, Place.LEAVING
_HELD, _OURSELVES = State.HELD, Source.OURSELVES


class Outbox:
    """Urgent bundles go first, and then the oldest.

    An entry that was taken goes back to exactly one of `delivered`, `putBack`, `interrupted`,
    `retryLater`, `refused` and `setAside`, each of which closes it.
    """

    def __init__(
        self, disk: Disk, watcher: Watcher, spool: Spool, folder: Path, rules: Rules
    ) -> None:
        self.entries: dict[str, Entry] = {}
        self.paused = False
        """While the peer has no room."""
        self.onChange: Callable[[], None] = lambda: None
        """Hears that what can be taken may have changed."""
        self.onCancel: Callable[[list[Entry]], None] = lambda entries: None
        """Hears of entries under way of which no more is to be sent."""
        self.onSetAside: Callable[[], None] = lambda: None
        self._disk, self._watcher, self._now = disk, watcher, disk.clock.seconds
        self._files = OutFiles(spool, folder)
        self.where = self._files.where
        # The heaps hold names. One whose entry has moved on stays until it comes to the top.
        self._ready: list[tuple[bool, int, str]] = []
        self._timed: list[tuple[float, str]] = []
        self._givingWay: deque[tuple[int, Entry]] = deque()
        self._taken, self._settledBy = 0, 0.0
        self._aboutToShow = 0
        """Entries that are being stored, and cannot go before that."""
        self._refusals = Refusals()
        self._work: Waiters[None] = Waiters()
        self._leaving = Batcher(disk, self._disposeOfAll, self._disposedOf, *_REMOVAL_BATCHES)
        self._nextDue = Timer(disk, self._endWaits)
        self._nextRefill = Timer(disk, self._refill)
        self._pauseEnd = Timer(disk, self._resume)
        self.marks = Marks(disk, spool.records / f"{self.where.replace('/', '-')}.marks")
        self.scanner = Scanner(disk, watcher, folder, self.entries, self.marks)
        self.scanner.start(rules)
        Deferred.fromCoroutine(self._followTheFolder())

    def changeRules(self, rules: Rules | None) -> None:
        """Without any it rests and watches nothing, though what is under way may still end."""
        if rules == self.scanner.rules and self.scanner.active:
            return
        for entry in list(self.entries.values()):
            if entry.state in WAITING and entry.place is _FOLDER:
                if rules and entry.contents and not rules.skips(entry.name):
                    # It keeps its key.
                    entry.urgent = entry.name in self.marks.promoted or rules.isUrgent(entry.name)
                    self._proceed(entry)
                else:
                    self._drop(entry)
        self.scanner.start(rules) if rules else self.scanner.stop()

    def describe(self) -> dict[str, Any]:
        held, entries = self.marks.held, self.entries.values()
        files = [f for f in entries if f.place not in (_MEMORY, _STORING) and f.name not in held]
        count, octets = self.scanner.unqueued
        now = self._now()
        return {
            "bundles": count + len(files),
            "octets": octets + sum([one.size for one in files]),
            "put_off": len([one for one in files if one.state in TIMED]),
            "held": len(held),
            "urgent": len([one for one in files if one.urgent and one.state in _DUE]),
            "oldest_seconds": round(now - min([f.queuedAt for f in files]), 1) if files else None,
        }

    @property
    def count(self) -> int:
        return len(self.entries) + self.scanner.unqueued[0]

    @property
    def removalsLag(self) -> bool:
        """Whether so many delivered files are still here that a kill would send many again."""
        return len(self._leaving.waiting) > _MOST_AWAITING_REMOVAL

    def review(self, names: Iterable[str]) -> None:
        """Follow the marks that these files have now, and end their waits."""
        if self.scanner.backlog.first:
            self.scanner.rescan()
        stopped = []
        for name in names:
            held = name in self.marks.held
            if entry := self.entries.get(name):
                entry.urgent = self.scanner.isUrgent(name)
                if entry.state in WAITING or (held and entry.state is State.OPENING):
                    self._enter(entry, _READY)
                elif held and entry.state is _SENDING:
                    stopped.append(entry)
            elif not held:
                self.scanner.recheck(name)
        self.onCancel(stopped)
        self._wake()

    # Bundles that we bring ourselves.

    def add(
        self, name: str, size: int, stamp: int, octets: bytes | None, key: bytes | None
    ) -> Entry:
        """With its `octets` it can go from memory. Without them, `storing` must follow."""
        urgent = self.scanner.rules.isUrgent(name)
        entry = Entry(
            name, size, stamp * 1000, urgent, self._now(), _OURSELVES, _MEMORY, octets, key
        )
        self.entries[name] = entry
        if octets is not None:
            heapq.heappush(self._ready, (not urgent, entry.order, name))
        return entry

    def forget(self, entry: Entry) -> None:
        """It was delivered from memory, and will have no file."""
        del self.entries[entry.name]
        entry.state = _GONE
        if self.scanner.backlog.count:
            self._nextRefill.by(0)

    def storing(self, entry: Entry) -> None:
        """`stored` or `forget` must follow."""
        entry.place = _STORING
        self._aboutToShow += entry.octets is None

    def stored(self, entry: Entry, succeeded: bool) -> None:
        self._aboutToShow -= entry.octets is None
        entry.place, entry.octets = _FOLDER, None
        if not succeeded:
            self._drop(entry)
            # It may have its name although the folder's sync failed.
            self.scanner.recheck(entry.name)
        elif entry.state is _READY and not self._hasRoom(entry.urgent, behindOthers=True):
            self._drop(entry)
            self.scanner.leaveOut(entry.size)
        else:
            self._proceed(entry)
        self._wake()

    # Taking.

    def first(self) -> Entry | None:
        """What is to go next."""
        if self.paused:
            return None
        ready, givingWay = self._ready, self._givingWay
        while givingWay:
            turn, waiting = givingWay[0]
            if waiting.state is State.GIVING_WAY:
                if turn > self._taken:
                    break
                self._enter(waiting, _READY)
            givingWay.popleft()
        while ready:
            ordinary, order, name = ready[0]
            entry = self.entries.get(name)
            if entry and entry.state is _READY and entry.order == order:
                if entry.place is _MEMORY:
                    # It must not overtake a file that is about to show.
                    return None if self._aboutToShow or self.scanner.busy else entry
                if (entry.place is _FOLDER or entry.octets) and entry.urgent != ordinary:
                    return None if self._settledBy and self._waitsForACopy(entry) else entry
            heapq.heappop(ready)
        return givingWay[0][1] if givingWay else None

    def _waitsForACopy(self, entry: Entry) -> bool:
        """A forwarded file lets those that were copied in before it settle, if that is soon."""
        until = min(self._settledBy, entry.queuedAt + _LONGEST_COURTESY)
        if waits := entry.source is _OURSELVES and not entry.urgent and self._now() < until:
            self._nextDue.by(until)
        return waits

    def whenWork(self) -> Deferred[None]:
        waiter = self._work.wait()
        if self.first():
            self._work.fire(None)
        return waiter

    def takeFirst(self, entry: Entry, state: State = _SENDING) -> None:
        """The one that `first` has just given."""
        if entry.state is _READY:
            heapq.heappop(self._ready)
        entry.state = state
        self._taken += 1

    async def take(self, most: int = MOST_TAKEN, large: int = 1, keyed: bool = False) -> Taken:
        """Open the next few files: all urgent or none, and so many at most that are not `SMALL`.

        A large one keeps writers out until its stream is given to `letWritersIn`.
        """
        chosen: list[Entry] = []
        octets = 0
        while len(chosen) < most and (entry := self.first()) and entry.place is _FOLDER:
            large -= entry.size > SMALL
            full = octets >= SMALL and not (entry.urgent and entry.size > SMALL)
            if large < 0 or full or (chosen and chosen[0].urgent > entry.urgent):
                break
            self.takeFirst(entry, State.OPENING)
            chosen.append(entry)
            octets += entry.size
        wall, openFile = self.scanner.wall, self._files.open
        wall.look()
        terms = Terms(self._now(), self.scanner.rules.settle, keyed, wall.setBack > 0)
        outcomes = await self._disk.run(lambda: [openFile(entry, terms) for entry in chosen])
        taken: Taken = []
        for entry, outcome in zip(chosen, outcomes, strict=True):
            if entry.state is not State.OPENING:
                if isinstance(outcome, Opened) and not isinstance(outcome.bundle, bytes):
                    outcome.bundle.close()
            elif isinstance(outcome, Exception):
                self._notOpened(entry, outcome)
            else:
                self._opened(entry, outcome)
                taken.append((entry, outcome.bundle))
        self.scanner.wake()
        return taken

    def _opened(self, entry: Entry, opened: Opened) -> None:
        bundle, contents, before = opened.bundle, opened.contents, entry.contents
        same = before and self._isUnchanged(before, contents)
        entry.state, entry.stream = _SENDING, None if isinstance(bundle, bytes) else bundle
        if before and not same:
            entry.history, entry.done = None, 0
        if not (same and entry.key):
            entry.key, entry.keyInDoubt = opened.key, opened.keyInDoubt
        if entry.stream:
            contents.watch = self._watcher.addFile(entry.stream, partial(self._written, entry))
        self._unwatch(entry)
        entry.contents, entry.size, entry.changed = contents, contents.stamp[1], contents.stamp[3]

    def _notOpened(self, entry: Entry, error: Exception) -> None:
        now = self._now()
        if isinstance(error, FileNotFoundError) and entry.contents:
            # If it was renamed, it is to keep its key.
            self.scanner.rescan()
            self._wait(entry, State.PUT_OFF, now + _SOONEST_RECHECK)
        elif isinstance(error, FileNotFoundError):
            self._drop(entry)
            self.scanner.recheck(entry.name)
        elif isinstance(error, Unsettled):
            if error.changed != entry.changed:
                entry.source, entry.changed, entry.stillSince = Source.UNKNOWN, error.changed, now
            self._wait(entry, State.SETTLING, entry.stillSince + error.seconds)
        elif isinstance(error, BlockingIOError):
            waited = now - entry.stillSince
            if waited > _SUSPICIOUSLY_OPEN:
                self._warnOnce(entry, "not sent yet, since a program has it open for writing")
            # Where the folder is watched, we hear of the closing.
            wait = 0 if self.scanner.polls else min(waited / 4, _LATEST_RECHECK)
            self._wait(entry, State.OPEN, now + max(wait, _SOONEST_RECHECK))
        else:
            self._putOff(entry, f"cannot read it: {describeError(error)}")

    # What became of an entry that was taken.

    def delivered(self, entry: Entry) -> None:
        self._refusals.noteDelivery(entry.history)
        if entry.place is _MEMORY:
            self.forget(entry)
        elif self._close(entry):
            self._enter(entry, _DELIVERED)

    def putBack(self, entry: Entry) -> None:
        if self._close(entry):
            self._enter(entry, _READY)
            self._wake()

    def sendUnderItsOwnKey(self, entry: Entry) -> None:
        """The peer has the bundle of a key that is in doubt, and that may be another one."""
        if entry.contents:
            entry.key, entry.done, entry.contents.written = None, 0, True
        self.putBack(entry)

    def interrupted(self, entry: Entry, resumesAt: int) -> None:
        """It may be what broke its session. Twice so without progress, it lets others go first."""
        history = entry.record()
        history.breaks = 0 if resumesAt > history.furthest else history.breaks + 1
        history.furthest = max(history.furthest, resumesAt)
        if history.breaks < 2 or entry.name in self.marks.held:
            self.putBack(entry)
        elif self._close(entry):
            # Only so many, or a backlog would starve it.
            entry.state = State.GIVING_WAY
            self._givingWay.append((self._taken + _LET_PAST, entry))
            self._wake()

    def retryLater(self, entry: Entry, why: str) -> None:
        if self._close(entry):
            self._putOff(entry, why)

    def refused(self, entry: Entry, reason: RefusalReason, why: str) -> None:
        history = entry.record()
        if reason in _FINAL_REFUSALS:
            self.setAside(entry, why)
        elif self._refusals.isHopeless(history, reason):
            self.setAside(entry, f"{why}, {history.refusals} times in a row")
        else:
            self.retryLater(entry, why)
        if reason is RefusalReason.NO_RESOURCES:
            self.paused = True
            self._pauseEnd.within(_PAUSE_FOR_A_FULL_PEER)

    def setAside(self, entry: Entry, why: str) -> None:
        if self._close(entry):
            entry.record().why = why
            self._enter(entry, State.FAILED)

    def _close(self, entry: Entry) -> bool:
        """False if it was taken from its sender meanwhile, as when its file was removed."""
        if entry.stream:
            entry.stream.close()
            entry.stream = None
        return entry.state is _SENDING

    # Changes of state.

    def _enter(self, entry: Entry, state: State) -> None:
        entry.state = state
        self._proceed(entry)

    def _proceed(self, entry: Entry) -> None:
        """Do what its state calls for. One that is not yet a file comes here again when it is."""
        state = entry.state
        if state is _DELIVERED or state is State.FAILED:
            if entry.place is _FOLDER:
                entry.place = _LEAVING
                self._leaving.add(entry)
        elif state is not _SENDING and entry.name in self.marks.held:
            entry.state = _HELD
            # It keeps its key and progress, but held files must not take up all the entries.
            few = len(self.marks.held) < scanner.MOST_QUEUED // 4
            if entry.place is _FOLDER and not (entry.key and (few or entry.done)):
                self._drop(entry)
        elif state is _READY or state is _HELD:
            entry.state = _READY
            heapq.heappush(self._ready, (not entry.urgent, entry.order, entry.name))
        elif state in TIMED:
            self._wait(entry, state, entry.due)

    def _wait(self, entry: Entry, state: State, until: float) -> None:
        entry.state, entry.due = state, until
        heapq.heappush(self._timed, (until, entry.name))
        self._nextDue.by(until)

    def _putOff(self, entry: Entry, why: str) -> None:
        history = entry.record()
        history.why, seconds = why, history.nextWait()
        self._wait(entry, State.PUT_OFF, self._now() + seconds)
        # Once at first and then ever more rarely, or a full peer would fill our log.
        if history.setbacks.bit_count() == 1:
            self._warn(entry.name, f"{why}; trying again in {seconds} s")

    def _endWaits(self) -> None:
        now, timed = self._now(), self._timed
        while timed and timed[0][0] <= now:
            due, name = heapq.heappop(timed)
            if (entry := self.entries.get(name)) and entry.due == due:
                self._enter(entry, _READY if entry.state in TIMED else entry.state)
        if timed:
            self._nextDue.by(timed[0][0])
        self._wake()

    def _resume(self) -> None:
        self.paused = False
        self._wake()

    def _drop(self, entry: Entry) -> None:
        del self.entries[entry.name]
        entry.state = _GONE
        self._unwatch(entry)
        # A batch of files ends at once, and one refill serves them all.
        self._nextRefill.by(0)

    def _wake(self) -> None:
        if self._work.waiting and self.first():
            self._work.fire(None)
        self.onChange()

    # Taking files out of the folder.

    def _disposeOfAll(self, batch: list[Entry]) -> list[str | Exception | None]:
        dispose = self._files.dispose
        return [dispose(e, None if e.state is _DELIVERED else e.record().why) for e in batch]

    def _disposedOf(self, entry: Entry, outcome: str | BaseException | None) -> None:
        entry.place = _FOLDER
        if not isinstance(outcome, BaseException):
            self._drop(entry)
            self.marks.forget((entry.name,))
            if outcome:
                self.onSetAside()
                moved = f"moved to failed/{printable(outcome, 255)}"
                self._warn(entry.name, f"{entry.record().why}; {moved}")
        elif isinstance(outcome, FileNotFoundError):
            # It was removed or renamed, and only a look can tell which.
            self.scanner.rescan()
            self._wait(entry, entry.state, self._now() + _REMOVAL_RETRY)
        elif isinstance(outcome, Changed) and self._isUnchanged(outcome.before, outcome.now):
            outcome.before.stamp = outcome.now.stamp
            self._proceed(entry)
        elif isinstance(outcome, Changed | BlockingIOError):
            self._drop(entry)
            self.scanner.recheck(entry.name)
        elif entry.state is _DELIVERED:
            self._warnOnce(entry, f"delivered, but cannot remove it: {describeError(outcome)}")
            self._wait(entry, _DELIVERED, self._now() + _REMOVAL_RETRY)
        else:
            why = f"{entry.record().why}, and cannot move it: {describeError(outcome)}"
            self._putOff(entry, why)

    # What others do to the folder.

    async def _followTheFolder(self) -> None:
        while True:
            findings = await self.scanner.look()
            with _log.failuresHandled("keeping up with an outbox failed"):
                self._reconcile(findings)
                self._refill()

    def _reconcile(self, findings: Findings) -> None:
        if findings.trouble:
            self._warn("", f"cannot read the folder: {findings.trouble}")
        for name in sorted(findings.nonFiles):
            self._warn(name, "not sent, since it is a link, a pipe or a folder")
        cancelled = [entry for entry in findings.missing if entry.state is _SENDING]
        # What was under way when another file took its name may still finish.
        for entry in findings.missing + findings.replaced:
            self._drop(entry)
        for entry in findings.renamed:
            del self.entries[entry.name]
        for entry, sighting in findings.renamed.items():
            self._rename(entry, sighting)
        for sighting in findings.seen:
            self._sighted(sighting)
        self._cancel(cancelled, "it was removed")

    def _rename(self, entry: Entry, sighting: Sighting) -> None:
        file = sighting.file
        if displaced := self.entries.get(file.name):
            self._drop(displaced)
        self.entries[file.name] = entry
        entry.name, entry.urgent = file.name, not file.ordinary
        entry.source, entry.changed = sighting.source, file.changed
        self._proceed(entry)

    def _sighted(self, sighting: Sighting) -> None:
        file = sighting.file
        if entry := self.entries.get(file.name):
            alike = entry.contents and entry.contents.stamp[:3] == sighting.stamp[:3]
            if alike or (not entry.contents and sighting.change is Change.UNKNOWN):
                # Its contents are judged when it is next opened or removed.
                if entry.state is State.OPEN:
                    self._enter(entry, _READY)
                return
            self._drop(entry)
            self._cancel([entry] if entry.stream else [], "it has changed")
        if self._hasRoom(not file.ordinary, behindOthers=True):
            self._admit(file, sighting.source, self._now())
        else:
            self.scanner.leaveOut(file.size)

    def _written(self, entry: Entry, _: object) -> None:
        """Under any of its names. A session that went on would splice the old and the new."""
        if entry.contents:
            entry.contents.written = True
            stream = entry.stream if entry.state is _SENDING else None
            if stream and stampOf(os.fstat(stream.fileno())) != entry.contents.stamp:
                self._drop(entry)
                self._cancel([entry], "it has changed")
                self.scanner.recheck(entry.name)

    def _isUnchanged(self, before: Contents, now: Contents) -> bool:
        if before.watch:
            self._watcher.doRead()
        return before.surviveIn(now)

    def _unwatch(self, entry: Entry) -> None:
        if entry.contents and entry.contents.watch:
            self._watcher.remove(entry.contents.watch)
            entry.contents.watch = None

    def _cancel(self, entries: list[Entry], why: str) -> None:
        for entry in entries:
            if entry.stream:
                self._warn(entry.name, f"its transfer is stopped, since {why}")
        if entries:
            self.onCancel(entries)

    def _refill(self) -> None:
        backlog, wall, now = self.scanner.backlog, self.scanner.wall, self._now()
        wall.look()
        while backlog.first and self._hasRoom(not backlog.first.ordinary, behindOthers=False):
            if (file := backlog.take()).name not in self.entries:
                stillSince = min(self.scanner.scannedAt, now - wall.age(file.changed))
                self._admit(file, Source.UNKNOWN, stillSince)
        if len(self._ready) + len(self._timed) > 2 * len(self.entries) + 1000:
            self._ready[:] = sorted({one for one in self._ready if one[2] in self.entries})
            self._timed[:] = sorted({one for one in self._timed if one[1] in self.entries})
        self.scanner.wake()
        self._wake()

    def _hasRoom(self, urgent: bool, behindOthers: bool) -> bool:
        if urgent:
            return len(self.entries) < 2 * scanner.MOST_QUEUED
        othersWait = behindOthers and self.scanner.unqueued[0]
        return not othersWait and len(self.entries) < scanner.MOST_QUEUED

    def _admit(self, file: Found, source: Source, since: float) -> None:
        ordinary, order, name, size, changed = file
        if name in self.marks.held:
            return
        entry = self.entries[name] = Entry(name, size, order, not ordinary, since, source, _FOLDER)
        entry.changed, entry.stillSince = changed, since
        settled = since + self.scanner.rules.settle
        if source is Source.RENAMED or settled <= self._now():
            heapq.heappush(self._ready, (ordinary, order, name))
        else:
            self._settledBy = settled if settled < self._now() + _LONGEST_COURTESY else 0
            self._wait(entry, State.SETTLING, settled)

    def _warnOnce(self, entry: Entry, what: str) -> None:
        if entry.record().why != what:
            entry.record().why = what
            self._warn(entry.name, what)

    def _warn(self, name: str, what: str) -> None:
        _log.warn("{path}: {what}", path=f"{self.where}/{printable(name, 255)}", what=what)
