"""One wait on the device for many files, where that is quicker than one for each."""

import ctypes
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

_SMALLEST_BATCH = 16
_REPORTS_ERRORS_SINCE = (5, 8)
_AVOIDED_FOR = 20
"""How many times longer than the time that it wasted."""
_AVOIDED_AT_MOST = 300


class FileSystemSync:
    """`syncfs` also waits for other programs' writes, so it is avoided while it proves slow.

    One thread at a time may use this.
    """

    def __init__(self, local: bool) -> None:
        # FUSE, for one, passes an `fsync` on to whoever keeps the files, but not a `syncfs`.
        self._syncfs = _findSyncfs() if local else None
        self._secondsPerFile = 0.0005
        self._wastedLastTime = self._avoidUntil = 0.0

    def suits(self, files: int) -> bool:
        wanted = files >= _SMALLEST_BATCH and time.monotonic() >= self._avoidUntil
        return wanted and self._syncfs is not None

    @contextmanager
    def timingFsyncs(self, files: int) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._secondsPerFile += ((time.monotonic() - began) / files - self._secondsPerFile) / 8

    @contextmanager
    def afterwards(self, folder: Path, files: int) -> Iterator[None]:
        """Sync what is written meanwhile. Raises `OSError` if any write since then has failed."""
        assert self._syncfs is not None
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            yield
            began = time.monotonic()
            if self._syncfs(descriptor):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        finally:
            os.close(descriptor)
        now = time.monotonic()
        wasted = max(now - began - files * self._secondsPerFile, 0)
        # One slow call may have cleared what somebody wrote once. Two show a steady writer.
        self._avoidUntil = now + min(
            _AVOIDED_FOR * min(wasted, self._wastedLastTime), _AVOIDED_AT_MOST
        )
        self._wastedLastTime = wasted


def _findSyncfs() -> Callable[[int], int] | None:
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    if sys.platform != "linux" or release < _REPORTS_ERRORS_SINCE:
        return None
    return getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)
