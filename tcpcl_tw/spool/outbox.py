"""One peer's files: handing them out to be sent, and what then becomes of each."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import IO

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ..common.text import describeError, printable
from ..common.waiting import Waiters
from ..values import RefusalReason
from . import files
from .discovery import Discovery, Rules
from .disk import Batcher, Disk, Timer
from .failed import moveAside
from .files import (
    SMALL,
    UNWRITTEN,
    Loader,
    NotAFile,
    QueuedFile,
    Source,
    State,
    StillOpen,
    Unsettled,
)
from .layout import Spool
from .queue import FileQueue
from .retries import History, Refusals
from .watch import Change, Watcher

Loaded = list[tuple[QueuedFile, bytes | IO[bytes]]]

_log = Logger("tcpcl")
LOAD_FILES = 256
_REMOVAL_RETRY = 2
_REMOVAL_BATCHES = 128, 4
"""Their size and number. A file system that discards freed blocks waits on the device for each."""
_MOST_AWAITING_REMOVAL = 2048
_PAUSE_FOR_A_FULL_PEER = 1.0
_SUSPICIOUSLY_OPEN = 60
_SOONEST_RECHECK, _LATEST_RECHECK = 0.25, 15
_FINAL_REFUSALS = (RefusalReason.NOT_ACCEPTABLE, RefusalReason.EXTENSION_FAILURE)


class Outbox:
    """A file that was taken goes back to exactly one of `delivered`, `putBack`, `interrupted`,
    `retryLater`, `refused` and `setAside`, each of which closes it.

    `onChange` hears when what can be taken may have changed, and `onSetAside` of each such file.
    """

    def __init__(
        self, disk: Disk, watcher: Watcher, spool: Spool, folder: Path, rules: Rules
    ) -> None:
        self.where = str(folder.relative_to(spool.root))
        self.onChange: Callable[[], None] = lambda: None
        self.onSetAside: Callable[[], None] = lambda: None
        self.storing = 0
        """Files that we are about to put here."""
        self.paused = False
        self._disk = disk
        self._folder = str(folder)
        self._failed = spool.failed
        self._refusals = Refusals()
        self._work: Waiters[None] = Waiters()
        self._unremoved: set[QueuedFile] = set()
        self._removals = Batcher(disk, self._removeAll, self._removed, *_REMOVAL_BATCHES)
        self._moves = Batcher(disk, self._moveAll, self._moved)
        self._nextRemoval = Timer(disk, self._removeAgain)
        self._nextWake = Timer(disk, self._wake)
        self._pauseEnd = Timer(disk, self._resume)
        self._queue = FileQueue(disk, self._wake)
        self._discovery = Discovery(
            disk, watcher, folder, rules, self._queue, self._wake, self._warn
        )

    def changeRules(self, rules: Rules) -> None:
        self._discovery.changeRules(rules)

    def describe(self) -> dict[str, int]:
        queued = [file for file in self._queue.files.values() if file.state not in UNWRITTEN]
        count, octets = self._discovery.unqueued
        return {
            "bundles": count + len(queued),
            "octets": octets + sum(file.size for file in queued),
            "put_off": sum(file.state is State.PUT_OFF for file in queued),
        }

    @property
    def count(self) -> int:
        """Its files, in any state."""
        return len(self._queue.files) + self._discovery.unqueued[0]

    @property
    def removalsLag(self) -> bool:
        """Whether so many delivered files are still here that a kill would send many again."""
        return len(self._removals.waiting) > _MOST_AWAITING_REMOVAL

    def expect(self, name: str, size: int, stamp: int, taken: bool) -> QueuedFile:
        """We are about to store a bundle with that stamp in its name; `stored` must follow."""
        urgent = self._discovery.rules.isUrgent(name)
        file = QueuedFile(name, size, stamp * 1000, urgent, Source.OURSELVES)
        file.state = State.STORING_TAKEN if taken else State.STORING
        self._queue.files[name] = file
        self.storing += 1
        return file

    def stored(self, file: QueuedFile, succeeded: bool) -> None:
        self.storing -= 1
        if not succeeded:
            self._discovery.forget(file, nameInUse=True)
        elif file.state is State.STORING_TAKEN:
            file.state = State.TAKEN
        else:
            self._discovery.admitOwn(file)
        self._wake()

    def first(self) -> QueuedFile | None:
        """What `take` would begin with."""
        return None if self.paused else self._queue.first()

    def whenWork(self) -> Deferred[None]:
        waiter = self._work.wait()
        if self.first():
            self._work.fire(None)
        return waiter

    async def take(self, most: int = LOAD_FILES, large: bool = True, keyed: bool = False) -> Loaded:
        """Open the next few files: all urgent or none, and at most one that is not `SMALL`."""
        chosen: list[QueuedFile] = []
        octets = 0
        while len(chosen) < most and octets < SMALL and (file := self.first()):
            if (file.size > SMALL and not large) or (chosen and chosen[0].urgent > file.urgent):
                break
            self._queue.takeFirst()
            if self._discovery.polls:
                file.noteChange(Change.UNKNOWN)
            chosen.append(file)
            octets += file.size
        now, settle, wall = (
            self._disk.clock.seconds(),
            self._discovery.rules.settle,
            self._discovery.wall,
        )
        wall.look()
        loader = Loader(self._folder, self.where, settle, now, keyed, wall.wasSetBack)
        outcomes = await self._disk.run(lambda: [loader.load(file) for file in chosen])
        loaded: Loaded = []
        for file, outcome in zip(chosen, outcomes, strict=True):
            if isinstance(outcome, Exception):
                self._notLoaded(file, outcome)
            else:
                file.stream = None if isinstance(outcome, bytes) else outcome
                loaded.append((file, outcome))
        return loaded

    def delivered(self, file: QueuedFile) -> None:
        _close(file)
        self._refusals.noteDelivery(file.history)
        self._removals.add(file)

    def putBack(self, file: QueuedFile) -> None:
        _close(file)
        self._queue.makeReady(file)
        self._wake()

    def interrupted(self, file: QueuedFile, resumesAt: int) -> None:
        """It may be what broke its session. Twice so without progress, it lets others go first."""
        history = historyOf(file)
        history.breaks = 0 if resumesAt > history.furthest else history.breaks + 1
        history.furthest = max(history.furthest, resumesAt)
        _close(file)
        (self._queue.giveWay if history.breaks > 1 else self._queue.makeReady)(file)
        self._wake()

    def retryLater(self, file: QueuedFile, why: str) -> None:
        _close(file)
        history = historyOf(file)
        seconds = history.nextWait()
        self._queue.putOff(file, self._disk.clock.seconds() + seconds)
        # Once at first and then ever more rarely, or a full peer would fill our log.
        if history.setbacks.bit_count() == 1:
            self._warn(file.name, f"{why}; trying again in {seconds} s")

    def refused(self, file: QueuedFile, reason: RefusalReason, why: str) -> None:
        history = historyOf(file)
        if reason in _FINAL_REFUSALS:
            self.setAside(file, why)
        elif self._refusals.isHopeless(history, reason):
            self.setAside(file, f"{why}, {history.refusals} times in a row")
        else:
            self.retryLater(file, why)
        if reason is RefusalReason.NO_RESOURCES:
            self.paused = True
            self._pauseEnd.within(_PAUSE_FOR_A_FULL_PEER)

    def setAside(self, file: QueuedFile, why: str) -> None:
        _close(file)
        self._moves.add((file, why))

    def _wake(self) -> None:
        if self._work.waiting and self.first():
            self._work.fire(None)
        self.onChange()

    def _resume(self) -> None:
        self.paused = False
        self._wake()

    def _notLoaded(self, file: QueuedFile, error: Exception) -> None:
        if isinstance(error, FileNotFoundError | NotAFile):
            self._discovery.forget(file, nameInUse=isinstance(error, NotAFile))
        elif isinstance(error, Unsettled):
            self._queue.putOff(file, file.stillSince + error.seconds)
        elif isinstance(error, StillOpen | BlockingIOError):
            self._awaitClosing(file)
        else:
            self.retryLater(file, f"cannot read it: {describeError(error)}")

    def _awaitClosing(self, file: QueuedFile) -> None:
        now, history = self._disk.clock.seconds(), historyOf(file)
        waited = now - file.stillSince
        if waited > _SUSPICIOUSLY_OPEN and not history.reportedOpen:
            history.reportedOpen = True
            self._warn(file.name, "not sent yet, since a program has it open for writing")
        # Where the folder is watched, we hear of the closing.
        wait = 0 if self._discovery.polls else min(waited / 4, _LATEST_RECHECK)
        self._queue.putOff(file, now + max(wait, _SOONEST_RECHECK))

    def _moveAll(self, batch: list[tuple[QueuedFile, str]]) -> list[str | OSError | None]:
        return [self._move(file, why) for file, why in batch]

    def _move(self, file: QueuedFile, why: str) -> str | OSError | None:
        """Its name in `failed/`, or None if it is no longer the file that failed."""
        path = Path(self._folder, file.name)
        try:
            there = os.path.lexists(path) and files.isThere(str(path), file)
            name = f"{path.parent.name}-{file.name}"
            return moveAside(path, self._failed, name, why) if there else None
        except OSError as error:
            return error

    def _moved(self, job: tuple[QueuedFile, str], outcome: str | BaseException | None) -> None:
        file, why = job
        if isinstance(outcome, BaseException):
            self.retryLater(file, f"{why}, and cannot move it: {describeError(outcome)}")
            return
        self._discovery.forget(file, nameInUse=not outcome)
        if outcome:
            self.onSetAside()
            self._warn(file.name, f"{why}; moved to failed/{printable(outcome, 255)}")

    def _removeAll(self, batch: list[QueuedFile]) -> list[bool | OSError]:
        return [files.remove(self._folder, file) for file in batch]

    def _removed(self, file: QueuedFile, outcome: bool | BaseException) -> None:
        self._nextWake.within(0)
        if isinstance(outcome, bool):
            self._discovery.forget(file, nameInUse=not outcome)
            return
        # It stays taken, or it would be sent again and again.
        self._unremoved.add(file)
        self._nextRemoval.within(_REMOVAL_RETRY)
        if not (history := historyOf(file)).reportedStuck:
            history.reportedStuck = True
            self._warn(file.name, f"delivered, but cannot remove it: {describeError(outcome)}")

    def _removeAgain(self) -> None:
        while self._unremoved:
            self._removals.add(self._unremoved.pop())

    def _warn(self, name: str, what: str) -> None:
        _log.warn("{path}: {what}", path=f"{self.where}/{printable(name, 255)}", what=what)


def historyOf(file: QueuedFile) -> History:
    if file.history is None:
        file.history = History()
    return file.history


def _close(file: QueuedFile) -> None:
    if file.stream:
        file.stream.close()
        file.stream = None
