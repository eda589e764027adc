"""Reads a bundle's file in pieces, one piece ahead of the sender."""

import hashlib
import io
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, Any, TypeVar

from twisted.internet.defer import Deferred, execute
from twisted.internet.interfaces import IReactorThreads
from twisted.internet.threads import deferToThreadPool
from twisted.python.failure import Failure

from ..common.guards import measure
from ..common.remotefile import RemoteFile
from ..common.text import describeError
from ..errors import BundleUnreadable

T = TypeVar("T")

_PIECE = 2**20


@dataclass
class Hashing:
    """A digest in the making. It outlives its session, so that no cut has a file read again."""

    stamp: object = None
    done: int = 0
    state: Any = field(default_factory=hashlib.sha256)


class FileSource:
    """A file of the operating system is read in a thread; any other file object, in place.

    `onReady` is called when a thread has finished. Its methods raise `BundleUnreadable`.
    """

    def __init__(
        self, file: IO[bytes], reactor: Any, onReady: Callable[[], None], segment: int = 0
    ) -> None:
        """No segment spans two pieces, so a piece is a multiple of `segment`, if that is fixed."""
        self._file = file
        self._pieceSize = max(_PIECE // segment, 1) * segment if segment else _PIECE
        self._reactor = reactor
        self._onReady = onReady
        self._piece: bytes | None = None
        self._error: BaseException | None = None
        self._reading = self.hashes = False
        """Whether a thread is at work on the next piece, and one on the digest."""
        self._start, self.length = measure(file)
        self.position = 0
        self._status: os.stat_result | None = None
        if isinstance(getattr(file, "raw", file), io.FileIO):
            try:
                file.flush()
                self._status = os.fstat(file.fileno())
            except OSError as error:
                raise _unreadable(error) from None
        self.watchesInode = False
        """Whether any change to the inode counts, since `cp -p` restores a size and a time."""
        self.catchUp: Callable[[], None] = lambda: None
        """Has whoever else watches the file withdraw it, before a piece of new contents can go."""
        self._stamp = self.length, self._status and (self._status.st_ino, self._status.st_ctime_ns)

    def take(self) -> bytes | None:
        """The next piece, or None while it is being read."""
        if self._piece is None:
            self._readAhead()
        piece, self._piece = self._piece, None
        if piece is None and self._error:
            raise _unreadable(self._error)
        if piece is not None and self.position < self.length:
            self._readAhead()
        return piece

    def digest(self, hashing: Hashing, until: Deferred[Any]) -> bytes | None:
        """The SHA-256 of the bundle, or None while that is being worked out.

        A thread `hashes` on, `until` that has fired. In place, each call hashes one more piece.
        """
        if hashing.stamp != self._stamp:
            hashing.stamp, hashing.done, hashing.state = self._stamp, 0, hashlib.sha256()
        if hashing.done < self.length and not (self.hashes or self._error):
            self._hashOn(hashing, until)
        if self._error:
            raise _unreadable(self._error)
        return bytes(hashing.state.digest()) if hashing.done == self.length else None

    def _readAhead(self) -> None:
        def keep(piece: bytes) -> None:
            self.catchUp()
            self._piece = piece
            self.position += len(piece)

        def ended(_: None) -> None:
            if self._reading:
                self._reading = False
                self._onReady()

        if not (self._reading or self._error):
            job = self._fetch(self.position, lambda piece: piece)
            self._reading = _isPending(job)
            job.addCallbacks(keep, self._failed).addCallback(ended)

    def _hashOn(self, hashing: Hashing, until: Deferred[Any]) -> None:
        done, earlier = hashing.done, hashing.state

        def hashMore(piece: bytes) -> tuple[int, Any]:
            state = earlier.copy()
            state.update(piece)
            return done + len(piece), state

        def keep(hashed: tuple[int, Any]) -> None:
            # Another session may be at work on it too.
            if hashing.state is earlier:
                hashing.done, hashing.state = hashed

        def ended(_: None) -> None:
            if self.hashes:
                self.hashes = False
                if self._error or until.called or hashing.done == self.length:
                    self._onReady()
                else:
                    self._hashOn(hashing, until)

        job = self._fetch(done, hashMore)
        self.hashes = _isPending(job)
        job.addCallbacks(keep, self._failed).addCallback(ended)

    def _fetch(self, position: int, use: Callable[[bytes], T]) -> Deferred[T]:
        if isinstance(self._file, RemoteFile):
            size = min(self._pieceSize, self.length - position)
            return self._file.fetch(position, size).addCallback(use)
        if self._status and IReactorThreads.providedBy(self._reactor):
            pool = self._reactor.getThreadPool()
            return deferToThreadPool(self._reactor, pool, lambda: use(self._read(position)))
        return execute(lambda: use(self._read(position)))

    def _failed(self, failure: Failure) -> None:
        self._error = failure.value
        # Its frames lead back to us, and that cycle would keep our pieces until a collection.
        failure.cleanFailure()

    def _read(self, position: int) -> bytes:
        size = min(self._pieceSize, self.length - position)
        if self._status:
            # This leaves the file's position alone, so a late read cannot upset the caller's retry.
            piece = os.pread(self._file.fileno(), size, self._start + position)
            self._checkUnchanged(self._status)
        else:
            self._file.seek(self._start + position)
            piece = self._file.read(size)
        if not piece:
            raise OSError("the file ended early")
        return piece

    def _checkUnchanged(self, then: os.stat_result) -> None:
        now = self._status = os.fstat(self._file.fileno())
        # Removing a name changes the inode too, and harms nothing.
        touched = now.st_ctime_ns != then.st_ctime_ns and now.st_nlink == then.st_nlink
        written = (now.st_size, now.st_mtime_ns) != (then.st_size, then.st_mtime_ns)
        if written or (touched and self.watchesInode):
            raise OSError("the file changed while it was being sent")


def _isPending(job: Deferred[Any]) -> bool:
    return not job.called or bool(job.paused)


def _unreadable(error: BaseException) -> BundleUnreadable:
    return BundleUnreadable(f"cannot read the bundle: {describeError(error)}")
