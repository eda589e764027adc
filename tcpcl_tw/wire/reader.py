"""Cuts a stream into messages, however the reads fell."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from ..errors import ProtocolViolation, VersionMismatch
from .dialect import Dialect, OpeningStyle
from .fields import INCOMPLETE, MAGIC, Limits
from .messages import HeaderEnd, HeaderItem, Message, Segment, Version

_HINTS = {
    b"\x16": "; it looks like TLS, which takes tls=implicit",
    b"P": "; if it is a PROXY header, set proxy-protocol",
    b"\r": "; if it is a PROXY header, set proxy-protocol",
}


class Reader:
    """Call `feed`, then `next` until it gives None. The caller may stop after any message."""

    __slots__ = (
        "_at",
        "_data",
        "_decode",
        "_dialect",
        "_dialects",
        "_itemOctets",
        "_limits",
        "_payloadLeft",
    )

    def __init__(self, dialects: Sequence[Dialect], limits: Limits) -> None:
        self._dialects = dialects
        self._dialect = dialects[0]
        self._limits = limits
        self._data = b""
        self._at = self._payloadLeft = self._itemOctets = 0
        self._decode: Callable[[bytes, int, Limits], tuple[Message, int]] = (
            self._dialect.decode
            if self._dialect.opening is OpeningStyle.NONE
            else self._decodeVersion
        )

    @property
    def betweenMessages(self) -> bool:
        return not self._payloadLeft and self._at == len(self._data)

    def hasUnread(self) -> bool:
        if self._at < len(self._data):
            return True
        self._data, self._at = b"", 0
        return False

    def feed(self, data: bytes) -> None:
        self._data = self._data[self._at :] + data
        self._at = 0

    def next(self) -> Message | bytes | None:
        """The next message, or the next piece of a segment's payload. Raises `SessionEnded`."""
        data, at = self._data, self._at
        if self._payloadLeft:
            chunk = data[at : at + self._payloadLeft]
            if chunk:
                length = len(chunk)
                self._at = at + length
                self._payloadLeft -= length
                return chunk
        elif at < len(data):
            try:
                message, self._at = self._decode(data, at, self._limits)
            except INCOMPLETE:
                pass
            else:
                if type(message) is Segment:
                    self._payloadLeft = message.length
                return message
        # An idle session must not hold on to its last read.
        self._data, self._at = data[at:], 0
        return None

    def acks(self) -> Iterable[tuple[int | None, int]]:
        """Between two messages of an established session: the run of acks that comes next."""
        acks, self._at = self._dialect.decodeAcks(self._data, self._at)
        return acks

    def wholeBundles(self, largest: int) -> Iterator[tuple[int | None, bytes | None, bytes]]:
        """The same for bundles of one segment. What the caller does not take stays unread."""
        run = self._dialect.decodeWholeBundles(self._data, self._at, largest)
        for transfer, key, bundle, end in run:
            self._at = end
            yield transfer, key, bundle

    def discard(self) -> None:
        """Nothing more will be read. An ended session must not hold on to its last read."""
        self._data, self._at = b"", 0

    def surrender(self) -> bytes:
        """Give up what is unread, since it belongs to TLS, and expect what comes inside TLS."""
        unread, self._data, self._at = self._data[self._at :], b"", 0
        if self._dialect.opening is OpeningStyle.HEADER_AND_ITEMS:
            self._dialects = [self._dialect]
            self._decode = self._decodeVersion
        return unread

    def _decodeVersion(self, data: bytes, at: int, limits: Limits) -> tuple[Message, int]:
        start = data[at : at + len(MAGIC)]
        if not MAGIC.startswith(start):
            hint = _HINTS.get(start[:1], "")
            raise ProtocolViolation(f"the peer did not begin with a TCPCL contact header{hint}")
        number = data[at + len(MAGIC)]
        self._decode = self._decodeHeader
        return Version(number), at

    def _decodeHeader(self, data: bytes, at: int, limits: Limits) -> tuple[Message, int]:
        number = data[at + len(MAGIC)]
        dialect = next((d for d in self._dialects if d.version == number), None)
        if dialect is None:
            raise VersionMismatch(f"the peer speaks version {number}")
        header, at = dialect.decodeHeader(data, at, limits)
        self._dialect = dialect
        self._itemOctets = 0
        trailed = dialect.opening is OpeningStyle.HEADER_AND_ITEMS
        self._decode = self._decodeHeaderItem if trailed else dialect.decode
        return header, at

    def _decodeHeaderItem(self, data: bytes, at: int, limits: Limits) -> tuple[Message, int]:
        item, end = self._dialect.decodeHeaderItem(data, at, self._itemOctets, limits)
        if item is None:
            self._decode = self._dialect.decode
            return HeaderEnd(), at
        self._itemOctets += end - at
        return HeaderItem(item), end
