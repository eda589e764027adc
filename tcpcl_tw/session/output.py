"""Gathers all that a session has to say into one write at a time."""

from .link import Link

_SHORT = 2**16


class Output:
    """While one write is with the transport, the next one grows here.

    That batches small messages at no cost in latency, and keeps acks out from behind bundle data.
    """

    __slots__ = ("link", "messages", "writing")

    def __init__(self, link: Link) -> None:
        self.link = link
        self.messages: list[bytes] = []
        self.writing = False

    def takeMessages(self) -> list[bytes]:
        octets = b"".join(self.messages)
        self.messages.clear()
        return [octets] if octets else []

    def write(self, pieces: list[bytes], answering: bool = False) -> None:
        """Nothing will join a write that is `answering` a read, so a short one need not wait."""
        if pieces:
            self.writing = True
            data = b"".join(pieces)
            self.link.write(data, answering and len(data) <= _SHORT)

    def flush(self) -> None:
        """Write the waiting messages now, as is needed before TLS starts or the link closes."""
        self.write(self.takeMessages())
