"""Reads a bundle's file in pieces, one piece ahead of the sender."""

import io
import os
from collections.abc import Callable
from typing import IO, Any

from twisted.internet.interfaces import IReactorThreads
from twisted.internet.threads import deferToThreadPool
from twisted.python.failure import Failure

from ..common.text import describeError
from ..errors import BundleUnreadable
from .guards import measure

_PIECE = 2**20


class FileSource:
    """A file of the operating system is read in a thread; any other file object, in place."""

    def __init__(self, file: IO[bytes], reactor: Any, onReady: Callable[[], None]) -> None:
        self._file = file
        self._reactor = reactor
        self._onReady = onReady
        self._piece: bytes | Failure | None = None
        self._reading = False
        self._position, self.length = measure(file)
        self._end = self._position + self.length
        self._onDisk = isinstance(getattr(file, "raw", file), io.FileIO)
        if self._onDisk:
            try:
                file.flush()
                self._stamp = self._currentStamp()
            except OSError as error:
                raise _unreadable(error) from None

    def take(self) -> bytes | None:
        """The next piece, or None and a later call of `onReady`. Raises `BundleUnreadable`."""
        if self._piece is None:
            self._readAhead()
        piece, self._piece = self._piece, None
        if isinstance(piece, Failure):
            assert piece.value is not None
            raise _unreadable(piece.value)
        if piece is not None and self._position < self._end:
            self._readAhead()
        return piece

    def _readAhead(self) -> None:
        if self._reading:
            return
        if self._onDisk and IReactorThreads.providedBy(self._reactor):
            self._reading = True
            pool = self._reactor.getThreadPool()
            deferToThreadPool(self._reactor, pool, self._read).addBoth(self._arrived)
            return
        try:
            self._keep(self._read())
        except Exception:
            self._keep(Failure())

    def _arrived(self, piece: bytes | Failure) -> None:
        self._reading = False
        self._keep(piece)
        self._onReady()

    def _keep(self, piece: bytes | Failure) -> None:
        self._piece = piece
        if isinstance(piece, bytes):
            self._position += len(piece)

    def _read(self) -> bytes:
        size = min(_PIECE, self._end - self._position)
        if self._onDisk:
            # This leaves the file's position alone, so a late read cannot upset the caller's retry.
            piece = os.pread(self._file.fileno(), size, self._position)
            if self._currentStamp() != self._stamp:
                raise OSError("the file changed while it was being sent")
        else:
            self._file.seek(self._position)
            piece = self._file.read(size)
        if not piece:
            raise OSError("the file ended early")
        return piece

    def _currentStamp(self) -> tuple[int, int]:
        status = os.fstat(self._file.fileno())
        return status.st_size, status.st_mtime_ns


def _unreadable(error: BaseException) -> BundleUnreadable:
    return BundleUnreadable(f"cannot read the bundle: {describeError(error)}")
