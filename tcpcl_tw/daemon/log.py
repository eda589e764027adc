"""Writes the log as twistd does, but fast enough for a line about each small bundle."""

import os
import time
from contextlib import suppress
from typing import Any, Protocol

from twisted.logger import ILogObserver, LogEvent, formatEventAsClassicLogText, formatTime
from twisted.python.logfile import LogFile
from zope.interface import implementer

from ..common.bundlelog import bundleLog
from ..common.clock import monotonicClock

_DELAY = 0.02
_READ_ONLY_INSTALL = "Unable to write to plugin cache"


class Output(Protocol):
    def write(self, text: str, /) -> object: ...


@implementer(ILogObserver)
class LogWriter:
    """The lines about bundles are gathered for a moment; any other is written at once."""

    def __init__(self, reactor: Any, output: Output) -> None:
        self._clock = monotonicClock(reactor)
        self._output = output
        self._bundleLines: list[str] = []
        self._began = 0.0

    def __call__(self, event: LogEvent) -> None:
        # Only an event shows that twistd or twist is using this observer, and not another.
        bundleLog.write = self._noteBundle
        # Twisted says this as it looks for plugins, and works just as well without the cache.
        if not str(event.get("format")).startswith(_READ_ONLY_INSTALL):
            self._write(formatEventAsClassicLogText(event) or "")

    def _noteBundle(self, line: str) -> None:
        if not self._bundleLines:
            self._began = time.time()
            self._clock.callLater(_DELAY, self._write, "")
        self._bundleLines.append(line)

    def _write(self, text: str) -> None:
        if self._bundleLines:
            lines, self._bundleLines = self._bundleLines, []
            head = f"{formatTime(self._began)} [tcpcl#info] "
            text = head + f"\n{head}".join(lines) + "\n" + text
        if text:
            # Bundles must go on moving though the log's disk is full or its reader has gone.
            with suppress(OSError):
                self._output.write(text)


class StandardOutput:
    """Has no buffer, and a peer's text cannot fail to be encoded."""

    def write(self, text: str) -> None:
        octets = _encoded(text)
        while octets:
            octets = octets[os.write(1, octets) :]


class MovableLogFile:
    """twistd's own kind of log file, which starts anew once it is moved, removed or emptied."""

    def __init__(self, path: str) -> None:
        self._path = os.path.abspath(path)
        self._open()

    def write(self, text: str) -> None:
        self._follow()
        if self._file.shouldRotate():
            self.rotate()
        self._file.write(_encoded(text))

    def rotate(self) -> None:
        self._follow()
        self._file.rotate()
        self._opened = self._find()

    def _follow(self) -> None:
        found = self._find()
        # Twisted writes at its old offset, which in an emptied file would leave a run of zeros.
        if not (found and self._opened and _continues(found, self._opened, self._file.size)):
            # Without the right to make a new file, the old one is better than none.
            with suppress(OSError):
                old = self._file
                self._open()
                old.close()

    def _open(self) -> None:
        self._file: Any = LogFile.fromFullPath(self._path)
        self._opened = self._find()

    def _find(self) -> os.stat_result | None:
        with suppress(OSError):
            return os.stat(self._path)
        return None


def _continues(found: os.stat_result, opened: os.stat_result, written: int) -> bool:
    return os.path.samestat(found, opened) and found.st_size >= written


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")
