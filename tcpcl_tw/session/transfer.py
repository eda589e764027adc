"""One bundle on its way out."""

from collections.abc import Sequence

from twisted.internet.defer import Deferred

from ..values import Delivery, ExtensionItem, Progress
from .source import FileSource


class Transfer:
    __slots__ = (
        "acked",
        "id",
        "items",
        "length",
        "offset",
        "piece",
        "progress",
        "result",
        "segments",
        "sent",
        "source",
    )

    def __init__(
        self, piece: bytes, source: FileSource | None, length: int, progress: Progress | None
    ) -> None:
        self.result: Deferred[Delivery] = Deferred()
        self.piece = piece
        """The octets in hand, of which `offset` have gone out. `source` has any others."""
        self.source = source
        self.length = length
        self.progress = progress
        self.items: Sequence[ExtensionItem] = ()
        self.id = self.offset = self.sent = self.acked = self.segments = 0

    def take(self, most: int) -> bytes:
        """The next segment's worth of the piece in hand."""
        chunk = self.piece
        if self.offset or len(chunk) > most:
            chunk = chunk[self.offset : self.offset + most]
            self.offset += len(chunk)
            if self.offset == len(self.piece):
                self.piece, self.offset = b"", 0
        else:
            self.piece = b""
        self.segments += 1
        self.sent += len(chunk)
        return chunk
