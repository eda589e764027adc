"""The names in one outbox that the operator has held or promoted. A mark goes with its file."""

import json
import os
from collections.abc import Collection
from pathlib import Path

from twisted.internet.defer import Deferred, DeferredLock
from twisted.logger import Logger

from ..common.text import describeError
from .disk import Disk, Timer
from .layout import syncFolder, writeDurably

_log = Logger("tcpcl")
_SAVE_AFTER = 1.0


class Marks:
    def __init__(self, disk: Disk, path: Path) -> None:
        self.held: set[str] = set()
        self.promoted: set[str] = set()
        self.unseen: set[str] = set()
        """Marked names that the running scan has not come across."""
        self._disk, self._path, self._saving = disk, path, DeferredLock()
        # If that fails, the first scan after a start forgets the same names.
        self._nextSave = Timer(disk, lambda: self.save().addErrback(lambda f: f.trap(OSError)))
        try:
            kept = json.loads(path.read_bytes())
            self.held, self.promoted = set(map(str, kept["held"])), set(map(str, kept["promoted"]))
        except FileNotFoundError:
            pass
        except (OSError, ValueError, TypeError, KeyError) as error:
            why = describeError(error)
            _log.error("cannot read {path}, so its holds are forgotten: {why}", path=path, why=why)

    def add(self, marked: set[str], names: Collection[str]) -> None:
        marked.update(names)
        self.unseen.difference_update(names)

    def forget(self, names: Collection[str]) -> None:
        for marked in self.held, self.promoted:
            if marked and not marked.isdisjoint(names):
                marked.difference_update(names)
                self._nextSave.within(_SAVE_AFTER)

    def save(self) -> Deferred[None]:
        """Fires once they would outlast a power cut, or fails with `OSError`."""
        return self._saving.run(self._disk.run, self._write)

    def _write(self) -> None:
        kept = {"held": sorted(self.held), "promoted": sorted(self.promoted)}
        writeDurably(draft := self._path.with_suffix(".draft"), json.dumps(kept))
        os.rename(draft, self._path)
        syncFolder(self._path.parent)
