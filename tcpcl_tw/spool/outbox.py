"""One peer's queue: which file goes next, and what becomes of it."""

import heapq
import os
from collections.abc import Callable
from pathlib import Path
from typing import IO

from twisted.internet.defer import Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from ..common.text import describeError, printable
from ..common.waiting import Waiters
from . import parcels
from .disk import Disk, Grouper
from .parcels import NotAFile, Parcel, StillOpen, Unsettled

Loaded = list[tuple[Parcel, bytes | IO[bytes]]]
_Scan = tuple[int | None, list[Parcel], set[str]]
"""The folder's time of change if the next is sure to differ, its new files, and its non-files."""

_log = Logger("tcpcl")
_LOAD_FILES = 256
_LOAD_OCTETS = 2**20
_LONGEST_RETRY = 60
_COARSEST_TIMESTAMP = 2
_REMOVAL_RETRY = 2
_REST_PER_FILE = 50e-6
"""Seconds between scans, so that they take a small share of the time however long the queue is."""
_SUSPICIOUSLY_OPEN = 60


class Outbox:
    """A known file is in one place at a time: ready, put off, or with whoever took it."""

    def __init__(
        self, disk: Disk, folder: Path, failed: Path, settle: float, onFailed: Callable[[], None]
    ) -> None:
        self._disk = disk
        self._folder = folder
        self._failed = failed
        self._settle = settle
        self._onFailed = onFailed
        self._known: dict[str, Parcel] = {}
        self._ready: list[Parcel] = []
        self._later: list[tuple[float, Parcel]] = []
        self._others: set[str] = set()
        self._unremoved: dict[str, Parcel] = {}
        self._goneDuringScan: set[str] | None = None
        self._nextScan = self._nextRemoval = self._pausedUntil = 0.0
        self._scannedAt: int | None = None
        self._trouble: str | None = None
        self._work: Waiters[None] = Waiters()
        self._removals = Grouper(disk, self._removeAll, self._removed)
        self._condemnations = Grouper(disk, self._condemnAll, self._condemned)

    def describe(self) -> dict[str, int]:
        octets = sum(parcel.size for parcel in self._known.values())
        return {"bundles": len(self._known), "octets": octets, "put_off": len(self._later)}

    def tick(self) -> None:
        now = self._disk.clock.seconds()
        if self._goneDuringScan is None and now >= self._nextScan:
            self._goneDuringScan = set()
            scanning = self._disk.run(self._scan, self._scannedAt)
            scanning.addCallbacks(self._scanned, self._notScanned)
        if now >= self._nextRemoval and self._removals.idle:
            self._nextRemoval = now + _REMOVAL_RETRY
            for parcel in self._unremoved.values():
                self._removals.add(parcel)
        self._release()

    def add(self, name: str, size: int) -> None:
        """Take a file that we have just written, without waiting for a scan to find it."""
        if name not in self._known:
            now = int(self._disk.clock.seconds() * 10**9)
            self._known[name] = parcel = Parcel(0, now, name, size, ours=True)
            self.putBack(parcel)

    def whenWork(self) -> Deferred[None]:
        waiter = self._work.wait()
        self._wake()
        return waiter

    async def take(self) -> Loaded:
        """Open the next few files. Each must then be given to one of the methods below."""
        chosen: list[Parcel] = []
        octets = 0
        while self._hasWork and len(chosen) < _LOAD_FILES and octets < _LOAD_OCTETS:
            chosen.append(heapq.heappop(self._ready))
            octets += chosen[-1].size
        outcomes = await self._disk.run(
            lambda: [parcels.load(self._folder, parcel, self._settle) for parcel in chosen]
        )
        loaded: Loaded = []
        for parcel, outcome in zip(chosen, outcomes, strict=True):
            if not isinstance(outcome, Exception):
                loaded.append((parcel, outcome))
            elif isinstance(outcome, FileNotFoundError | NotAFile):
                self._forget(parcel)
            elif isinstance(outcome, Unsettled):
                self._letSettle(parcel, outcome.seconds)
            elif isinstance(outcome, StillOpen | BlockingIOError):
                self._awaitClosing(parcel)
            else:
                self.retryLater(parcel, f"cannot read it: {describeError(outcome)}")
        return loaded

    def delivered(self, parcel: Parcel) -> None:
        self._removals.add(parcel)

    def putBack(self, parcel: Parcel, suspect: bool = False) -> None:
        """A `suspect` may be what broke its session. Twice so, it lets the others go first."""
        if suspect:
            self._setBack(parcel)
        heapq.heappush(self._ready, parcel)
        self._wake()

    def retryLater(self, parcel: Parcel, why: str) -> None:
        seconds = min(2 ** min(parcel.setbacks, 10), _LONGEST_RETRY)
        self._setBack(parcel)
        self._putOff(parcel, seconds)
        # Once at first and then ever more rarely, or a full peer would fill our log.
        if parcel.setbacks.bit_count() == 1:
            self._warn(parcel.name, f"{why}; trying again in {seconds} s")

    def pause(self, seconds: float) -> None:
        self._pausedUntil = self._disk.clock.seconds() + seconds

    def condemn(self, parcel: Parcel, why: str) -> None:
        self._condemnations.add((parcel, why))

    @property
    def _hasWork(self) -> bool:
        return bool(self._ready) and self._disk.clock.seconds() >= self._pausedUntil

    def _wake(self) -> None:
        if self._work.waiting and self._hasWork:
            self._work.fire(None)

    def _release(self) -> None:
        now = self._disk.clock.seconds()
        while self._later and self._later[0][0] <= now:
            heapq.heappush(self._ready, heapq.heappop(self._later)[1])
        self._wake()

    def _letSettle(self, parcel: Parcel, seconds: float) -> None:
        """Each is due at its own time. Were they polled, a younger one could get ahead."""
        self._putOff(parcel, seconds - parcels.age(parcel.changed))

    def _awaitClosing(self, parcel: Parcel) -> None:
        if parcels.age(parcel.changed) > _SUSPICIOUSLY_OPEN and not parcel.reportedOpen:
            parcel.reportedOpen = True
            self._warn(parcel.name, "not sent yet, since a program has it open for writing")
        self._putOff(parcel, self._settle / 4)

    def _setBack(self, parcel: Parcel) -> None:
        parcel.demerits = parcel.setbacks
        parcel.setbacks += 1

    def _putOff(self, parcel: Parcel, seconds: float) -> None:
        heapq.heappush(self._later, (self._disk.clock.seconds() + seconds, parcel))

    def _forget(self, parcel: Parcel) -> None:
        del self._known[parcel.name]
        # Another file may have its name by now.
        self._scannedAt = None
        if self._goneDuringScan is not None:
            self._goneDuringScan.add(parcel.name)

    def _scan(self, lastChange: int | None) -> _Scan | None:
        """None if the folder is as it was."""
        status = os.stat(self._folder)
        if status.st_ctime_ns == lastChange:
            return None
        recent = parcels.age(status.st_ctime) < _COARSEST_TIMESTAMP
        return None if recent else status.st_ctime_ns, *parcels.scan(self._folder, self._known)

    def _scanned(self, found: _Scan | None) -> None:
        gone, self._goneDuringScan = self._goneDuringScan or set(), None
        if found is None:
            return
        change, new, others = found
        self._trouble, self._scannedAt = None, None if gone else change
        for parcel in new:
            if parcel.name not in self._known and parcel.name not in gone:
                self._known[parcel.name] = parcel
                if parcels.age(parcel.changed) < self._settle:
                    self._letSettle(parcel, self._settle)
                else:
                    heapq.heappush(self._ready, parcel)
        for name in others - self._others:
            self._warn(name, "not sent, since it is a link, a pipe or a folder")
        self._others = others
        self._nextScan = self._disk.clock.seconds() + _REST_PER_FILE * len(self._known)
        self._release()

    def _notScanned(self, failure: Failure) -> None:
        assert failure.value is not None
        self._goneDuringScan = self._scannedAt = None
        if (trouble := describeError(failure.value)) != self._trouble:
            self._warn("", f"cannot read the folder: {trouble}")
        self._trouble = trouble

    def _condemnAll(self, group: list[tuple[Parcel, str]]) -> list[str | OSError | None]:
        return [parcels.condemn(self._folder, parcel, self._failed, why) for parcel, why in group]

    def _condemned(self, job: tuple[Parcel, str], outcome: str | BaseException | None) -> None:
        parcel, why = job
        if isinstance(outcome, BaseException):
            self.retryLater(parcel, f"{why}, and cannot move it: {describeError(outcome)}")
            return
        self._forget(parcel)
        if outcome:
            self._onFailed()
            self._warn(parcel.name, f"{why}; moved to failed/{printable(outcome, 255)}")

    def _removeAll(self, group: list[Parcel]) -> list[OSError | None]:
        return [parcels.remove(self._folder, parcel) for parcel in group]

    def _removed(self, parcel: Parcel, error: BaseException | None) -> None:
        if error is None:
            self._unremoved.pop(parcel.name, None)
            self._forget(parcel)
        elif parcel.name not in self._unremoved:
            # It stays known, or it would be sent again and again.
            self._unremoved[parcel.name] = parcel
            self._warn(parcel.name, f"delivered, but cannot remove it: {describeError(error)}")

    def _warn(self, name: str, what: str) -> None:
        path = f"outbox/{self._folder.name}/{printable(name, 255)}"
        _log.warn("{path}: {what}", path=path, what=what)
