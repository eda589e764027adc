"""The one rule for room: who gets quota, disk and inodes, who waits, and what makes way.

A bundle claims room before it is written: all of it at once if its length is told, and otherwise
as it grows. Claims are served oldest first. For one that does not fit, the first of these holds:

1. It will fit once stored bundles have left. Younger claims wait behind it.
2. It will fit once running transfers have ended too. Small bundles may pass it meanwhile.
3. It will fit if kept parts, or the beginnings of other waiting bundles, make way. They do.
4. Somebody else has filled the disk. It waits, and holds up nobody.

Others take files away unannounced, so the figures come from surveys of the disk.
"""

import errno
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from itertools import count
from math import inf
from pathlib import Path

from twisted.internet.defer import Deferred

from ..errors import Refusal
from ..values import RefusalReason
from .disk import Disk, Timer
from .layout import Spool, measure
from .names import SenderID
from .partials import LostWrite, Part, Partials

SMALL_CLAIM = 2**20
AMPLE = 2**30
"""With less to spare, bundles of untold length are written one at a time."""
_GRACE = 3.0
"""How long a part may be in the way, in case its sender is about to return."""
_FRESH_SECONDS = 1.0
_SOONEST_SURVEY, _RETRY_SECONDS = 0.02, 0.5
_REST, _LONGEST_REST = 10, 5.0
"""Between two surveys lie so many times their duration, but a stall must not cost minutes."""
_FULL_FOR_CERTAIN = 3
"""After so many failed writes in a row, we believe those and not the file system's figures."""
_MOST_TURNS_KEPT = 1024
_UNLIMITED = 2**62

Amount = tuple[int, ...]
"""Octets of one folder's quota, octets of the disk, and inodes."""


class Admits(Enum):
    ALL = auto()
    SMALL = auto()
    NONE = auto()


_ALL = Admits.ALL


@dataclass(eq=False, slots=True)
class Folder:
    """Where bundles go: the outbox of the `peer` that they are forwarded to, or else the inbox."""

    path: str
    peer: str
    where: str
    octets: int = 0
    files: int = 0
    held: int = 0
    """By the claims of bundles on their way here."""
    admits: Admits = _ALL
    shortAt: float = -inf
    """When a bundle last found no room here."""


@dataclass(eq=False, slots=True)
class Claim:
    folder: Folder
    sender: SenderID
    repeatable: bool
    """Whether the sender keeps its copy until we acknowledge ours."""
    patient: bool
    """If not, it is refused as soon as a survey shows that it would have to wait."""
    told: bool
    whole: bool = False
    held: int = 0
    wanted: int = 0
    written: int = 0
    turn: int = 0
    failures: int = 0
    restUntil: float = 0
    inTheWaySince: float = inf
    why: str = ""
    """What it lacks. Empty if nothing, or if it waits only for a survey."""
    lacksDisk: bool = False


class Room:
    def __init__(self, disk: Disk, spool: Spool, partials: Partials) -> None:
        self._disk, self._partials, self._now = disk, partials, disk.clock.seconds
        self._spool, self._inbox = spool, Folder(str(spool.inbox), "", "inbox")
        self._folders = {"": self._inbox}
        self._quota = 0
        self._size = self._free = self._freeFiles = _UNLIMITED
        """Of the disk. What is free includes what the claims hold."""
        self._block = self._held = self._claims = 0
        self._lasting: dict[Claim, None] = {}
        """The claims that hold room, but for the small ones, which will soon be stored."""
        self._line: dict[Claim, Deferred[None]] = {}
        self._turns = count(1)
        self._turnsKept: dict[tuple[bytes, int], int] = {}
        """By sender and size. A large bundle that gave up waiting returns to its place."""
        self._nextSurvey = Timer(disk, self._startSurvey)
        self._surveying = self._outdated = False
        self._freshUntil = self._renewAt = self._restUntil = -inf
        self._interval = _SOONEST_SURVEY

    def setQuota(self, octets: int) -> None:
        self._quota = octets
        self.surveyAgain()

    def folder(self, peer: str | None) -> Folder:
        """That peer's outbox, or else the inbox."""
        if peer and peer not in self._folders:
            self._folders[peer] = Folder(str(self._spool.outbox(peer)), peer, f"outbox/{peer}")
            self.surveyAgain()
        return self._folders[peer or ""]

    @property
    def shortAt(self) -> float:
        return max(folder.shortAt for folder in self._folders.values())

    def surveyAgain(self) -> None:
        self._freshUntil, self._outdated = -inf, True
        self._surveySoon()

    def takeOver(self, claim: Claim, written: int) -> None:
        """The bundle goes on from a kept part. The larger that is, the earlier its turn."""
        claim.turn, claim.written = -written, written
        self._free += written + self._block
        self._freeFiles += 1
        self._hold(claim, written)
        self._lasting[claim] = None

    def checkSize(self, claim: Claim, octets: int) -> None:
        """Raises `Refusal` if so many can never fit."""
        if octets > self._quota > 0:
            claim.wanted = octets
            self._explain(claim, lacksDisk=False)
            raise Refusal(RefusalReason.NO_RESOURCES, claim.why)

    def ask(self, claim: Claim, octets: int) -> Deferred[None] | None:
        """None if it holds so many at once. This may raise `Refusal`, and so may the result."""
        self.checkSize(claim, octets)
        if octets > SMALL_CLAIM and not claim.turn:
            claim.turn = self._turnsKept.pop((claim.sender.identity, octets), 0)
        claim.wanted, claim.turn = octets, claim.turn or next(self._turns)
        if claim in self._line:
            return self._line[claim]
        if (now := self._now()) >= self._renewAt:
            self._surveySoon()
        if now < self._freshUntil and not claim.failures:
            admitted = not self._line or claim.folder.admits is _ALL
            quota, disk, files = self._lack(claim)
            lacksDisk = disk > 0 or files > 0 or self._crowdsOut(claim, disk, files)
            if quota <= 0 and not lacksDisk and admitted and self._mayGrow(claim):
                self._hold(claim, claim.wanted)
                return None
            self._explain(claim, lacksDisk)
        claim.folder.admits = Admits.NONE
        self._line[claim] = decided = Deferred[None]()
        self._surveySoon()
        return decided

    def failed(self, claim: Claim, error: OSError, why: str) -> None:
        """A write has failed. The claim keeps only what is written, and must ask again."""
        self._hold(claim, claim.written)
        claim.why, claim.lacksDisk, claim.restUntil = why, True, self._now() + _RETRY_SECONDS
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        claim.failures = claim.failures + 1 if full else 1
        if claim.written:
            self._lasting[claim] = None
        if isinstance(error, LostWrite):
            # If it is the folder's sync that failed, the file lies there all the same.
            self.surveyAgain()

    def release(self, claim: Claim, stored: bool = False, kept: int = 0) -> None:
        """The bundle is stored in its folder, or so many octets are kept, or nothing is left."""
        if stored:
            claim.folder.octets += claim.held
            claim.folder.files += 1
        if stored or kept:
            self._free -= (kept or claim.held) + self._block
            self._freeFiles -= 1
        if claim.held:
            self._hold(claim, 0)
        waited = self._line.pop(claim, None)
        if waited and claim.wanted > SMALL_CLAIM:
            self._turnsKept[claim.sender.identity, claim.wanted] = claim.turn
            if len(self._turnsKept) > _MOST_TURNS_KEPT:
                del self._turnsKept[next(iter(self._turnsKept))]

    def _hold(self, claim: Claim, octets: int) -> None:
        self._claims += (octets > 0) - (claim.held > 0)
        self._held += octets - claim.held
        claim.folder.held += octets - claim.held
        claim.held = octets
        if not octets:
            self._lasting.pop(claim, None)
        elif octets > SMALL_CLAIM or not claim.told:
            self._lasting[claim] = None

    def _lack(self, claim: Claim) -> Amount:
        more, folder = claim.wanted - claim.held, claim.folder
        kept = self._partials.octets.get(folder.peer, 0)
        return (
            folder.octets + folder.held + kept + more - self._quota if self._quota else 0,
            self._held + self._claims * self._block + more - self._free,
            # One inode is for the marker of pending receipts.
            self._claims + (not claim.held) + 1 - self._freeFiles,
        )

    def _crowdsOut(self, claim: Claim, lackOfDisk: int, lackOfFiles: int) -> bool:
        """Two gateways whose disks are full of bundles for each other would wait for ever. So an
        outbox that has other bundles leaves as much free as it takes, up to `AMPLE`."""
        folder = claim.folder
        if not folder.peer or (lackOfDisk < -AMPLE and lackOfFiles < 0):
            return False
        ahead = folder.octets + folder.held - claim.held
        for other in self._lasting:
            mayStay = other in self._line or claim.wanted <= SMALL_CLAIM
            ahead -= other.held if other.folder is folder and other is not claim and mayStay else 0
        taken = ahead + claim.wanted + (folder.files + self._claims + 1) * self._block
        return ahead > 0 and (lackOfDisk + min(taken, AMPLE) > 0 or lackOfFiles >= 0)

    def _explain(self, claim: Claim, lacksDisk: bool) -> None:
        claim.lacksDisk, where = lacksDisk or not self._quota, claim.folder.where
        claim.why = f"{claim.wanted} octets would put {where} over spool-quota ({self._quota})"
        if claim.lacksDisk:
            claim.why = f"cannot write to {where}: {os.strerror(errno.ENOSPC)}"

    def _mayGrow(self, claim: Claim) -> bool:
        """Two bundles of untold length could each come to need what the other holds."""
        if claim.told or claim.held:
            return True
        quota, disk, _ = self._lack(claim)
        rivals = [rival for rival in self._lasting if not rival.told]
        if disk <= -AMPLE:
            rivals = [rival for rival in rivals if rival.folder is claim.folder]
            if not self._quota or quota <= -AMPLE:
                # If it comes to that after all, one that can be sent again makes way.
                rivals = [rival for rival in rivals if not (claim.repeatable or rival.repeatable)]
        return not rivals

    # Surveys

    def _surveySoon(self) -> None:
        self._renewAt = inf
        if self._disk.stopping or self._now() >= self._restUntil:
            self._startSurvey()
        else:
            self._nextSurvey.by(self._restUntil)

    def _startSurvey(self) -> None:
        if not self._surveying:
            self._nextSurvey.cancel()
            self._surveying = True
            Deferred.fromCoroutine(self._survey())

    async def _survey(self) -> None:
        thorough = bool(self._quota) or any(claim.why for claim in self._line)
        folders = list(self._folders.values()) if thorough else []
        # What is stored meanwhile may count twice, until the next survey.
        before = [folder.octets for folder in folders]
        files = [claim.written + self._block for claim in self._lasting if claim.written]
        free, freeFiles = self._free - sum(files), self._freeFiles - len(files)
        began, self._outdated = self._now(), False
        counts, disk = await self._disk.run(_look, folders, self._partials.folder)
        for folder, (number, octets), earlier in zip(folders, counts, before, strict=True):
            folder.files, folder.octets = number, octets + folder.octets - earlier
        self._block, self._size = disk[:2]
        self._free += disk[2] - free
        self._freeFiles += disk[3] - freeFiles
        rest = min(_REST * (self._now() - began), _LONGEST_REST)
        if not self._outdated:
            self._renewAt = self._now() + _FRESH_SECONDS / 2 + _REST * rest
            self._freshUntil = self._renewAt + _FRESH_SECONDS / 2 + rest
            await self._serve(thorough)
        self._surveying, self._restUntil = False, self._now() + rest
        if self._outdated or (self._line and self._disk.stopping):
            self._startSurvey()
        elif self._line:
            self._nextSurvey.within(max(self._interval, rest))
            self._interval = min(2 * self._interval, _RETRY_SECONDS)

    async def _serve(self, thorough: bool) -> None:
        for folder in self._folders.values():
            folder.admits = _ALL
        decided: dict[Claim, None] = {}
        dropped: list[Deferred[None]] = []
        for claim in sorted(self._line, key=lambda claim: claim.turn):
            if claim in decided or self._tryToGrant(claim):
                decided[claim] = None
            elif not thorough:
                claim.folder.admits, self._outdated = Admits.NONE, True
            else:
                inTheWay = self._judge(claim) if claim.folder.admits is _ALL else []
                for holder in inTheWay:
                    if isinstance(holder, Part):
                        dropped.append(self._partials.drop(holder, "its room is needed"))
                    else:
                        decided[holder] = None
                # Disk and quota may grow, so the only copy of a bundle waits even if it is larger.
                tooLarge = claim.repeatable and claim.wanted > min(self._size, self._quota or inf)
                if self._disk.stopping or tooLarge or not (claim.patient or inTheWay):
                    decided[claim] = None
        self._outdated |= bool(dropped)
        for why, waiter in [(claim.why, self._line.pop(claim)) for claim in decided]:
            if why:
                waiter.errback(Refusal(RefusalReason.NO_RESOURCES, why))
            else:
                waiter.callback(None)
        # Or the next survey might miss their room, and more would go.
        for removal in dropped:
            await removal

    def _tryToGrant(self, claim: Claim) -> bool:
        quota, disk, files = self._lack(claim)
        small = claim.wanted <= SMALL_CLAIM and claim.told
        if small:
            # Or a caller could shut everybody out by announcing a bundle as large as the disk.
            disk -= sum(other.held - other.written for other in self._lasting)
        # Its own sender may hold back the rest of a bundle until earlier ones are acknowledged.
        passes = small and (claim.whole or not claim.repeatable)
        admitted = claim.folder.admits is _ALL or (passes and claim.folder.admits is Admits.SMALL)
        ready = self._now() >= claim.restUntil and self._mayGrow(claim)
        lacksDisk = disk > 0 or files > 0 or self._crowdsOut(claim, disk, files)
        if not (admitted and ready and quota <= 0 and not lacksDisk):
            claim.folder.shortAt = self._now()
            if not claim.why:
                self._explain(claim, lacksDisk)
            return False
        self._hold(claim, claim.wanted)
        claim.why, claim.inTheWaySince, self._interval = "", inf, _SOONEST_SURVEY
        return True

    def _judge(self, claim: Claim) -> Sequence[Part | Claim]:
        """Say which younger claims may pass this one, and give what has to make way now."""
        folder, lack = claim.folder, self._lack(claim)
        if claim.failures >= _FULL_FOR_CERTAIN:
            lack = lack[0], max(lack[1], claim.wanted - claim.held, 1), lack[2]
        if max(lack) <= 0 or not self._mayGrow(claim):
            if claim.patient and folder.octets and self._crowdsOut(claim, *lack[1:]):
                folder.admits = Admits.NONE
            return []
        barred = [folder]
        if max(lack[1:]) > 0 and (folder is self._inbox or self._inbox.files):
            barred = list(self._folders.values())
        others = [other for other in self._lasting if other is not claim]
        admits, inTheWay = Admits.NONE, list[Part | Claim]()
        if max(lack := _less(lack, [self._leaving(folder)])) > 0:
            running = [other for other in others if other not in self._line or not other.why]
            lack = _less(lack, (self._amountOf(other, folder) for other in running))
            waiting = [other for other in others if other.repeatable and other not in running]
            admits, inTheWay = Admits.SMALL, self._choose(claim, lack, waiting)
            if max(lack) > 0 and not inTheWay:
                return []
        # One that is refused has no place to keep.
        for each in barred if claim.patient else ():
            each.admits = admits if each.admits is _ALL else each.admits
        for holder in inTheWay:
            holder.inTheWaySince = min(holder.inTheWaySince, self._now())
        return [holder for holder in inTheWay if self._now() - holder.inTheWaySince >= _GRACE]

    def _leaving(self, folder: Folder) -> Amount:
        """What is freed once that folder and the inbox are emptied, small claims included."""
        emptied = dict.fromkeys((folder, self._inbox))
        octets = self._held - sum(claim.held for claim in self._lasting)
        claims = self._claims - len(self._lasting)
        # The survey may have seen small claims' files as well, and no part is to go in doubt.
        files = sum(each.files for each in emptied) + 2 * claims
        lasting = sum(claim.held for claim in self._lasting if claim.folder is folder)
        disk = sum(each.octets for each in emptied) + 2 * octets + files * self._block
        return folder.octets + folder.held - lasting, disk, files

    def _amountOf(self, holder: Part | Claim, folder: Folder) -> Amount:
        if isinstance(holder, Part):
            octets, peer = holder.file.written, holder.outbox
        else:
            octets, peer = holder.held, holder.folder.peer
        return octets if peer == folder.peer else 0, octets + self._block, 1

    def _choose(self, claim: Claim, lack: Amount, waiting: list[Claim]) -> list[Part | Claim]:
        """The least useful that together make up the lack, and none if they cannot."""
        youngestFirst = sorted(waiting, key=lambda other: -other.turn)
        holders: list[Part | Claim] = [*self._partials.leastUsefulFirst(), *youngestFirst]
        holders = [one for one in holders if claim.sender.proven or not one.sender.proven]
        holders.sort(key=lambda holder: holder.sender.proven)
        lack = _less(lack, (self._amountOf(holder, claim.folder) for holder in holders))
        chosen = []
        for holder in reversed(holders) if max(lack) <= 0 else ():
            ifSpared = _less(lack, [[-n for n in self._amountOf(holder, claim.folder)]])
            if max(ifSpared) <= 0:
                lack = ifSpared
            else:
                chosen.append(holder)
        return chosen


def _less(lack: Amount, freed: Iterable[Sequence[int]]) -> Amount:
    return tuple(first - sum(rest) for first, *rest in zip(lack, *freed, strict=True))


def _look(folders: list[Folder], partial: Path) -> tuple[list[tuple[int, int]], Amount]:
    """Each folder's files and octets; the disk's block, size, free octets and free inodes."""
    # In this order, a file that is taken away meanwhile does not pass for somebody else's.
    counts = [measure(Path(folder.path)) for folder in folders]
    with suppress(OSError):
        disk = os.statvfs(partial)
        if disk.f_blocks:
            block, inodes = disk.f_frsize, disk.f_favail if disk.f_files else _UNLIMITED
            return counts, (block, disk.f_blocks * block, disk.f_bavail * block, inodes)
    return counts, (0, _UNLIMITED, _UNLIMITED, _UNLIMITED)
