"""All that leans on what Twisted's transports and the C library do but do not promise."""

from typing import Any

from twisted.internet.abstract import FileDescriptor
from twisted.internet.interfaces import ISSLTransport, ITransport

_READ_SIZE = 256 * 2**10
_WRITE_SIZE = 4 * 2**20

# glibc maps afresh, and faults in page by page, any block larger than the largest it has yet seen
# freed. That would be each large bundle, at several times the cost of receiving it.
bytes(8 * 2**20)


def isPlainSocket(transport: ITransport) -> bool:
    """Whether no wrapper with buffers of its own stands between us and the kernel."""
    return isinstance(transport, FileDescriptor) and not ISSLTransport.providedBy(transport)


def tune(transport: ITransport) -> None:
    if isinstance(transport, FileDescriptor):
        transport.bufferSize = _READ_SIZE
        transport.SEND_LIMIT = _WRITE_SIZE


def writeNow(socket: Any, data: bytes) -> int:
    """Spare a plain socket with an empty buffer its round through the reactor.

    Returns the octets that the kernel took. An error is left for the ordinary write to find.
    """
    taken = socket.writeSomeData(data)
    return taken if isinstance(taken, int) else 0
