"""All that leans on attributes of Twisted's transports that are not documented."""

from twisted.internet.abstract import FileDescriptor
from twisted.internet.interfaces import ISSLTransport, ITransport

_READ_SIZE = 256 * 2**10
_WRITE_SIZE = 4 * 2**20


def isPlainSocket(transport: ITransport) -> bool:
    """Whether no wrapper with buffers of its own stands between us and the kernel."""
    return isinstance(transport, FileDescriptor) and not ISSLTransport.providedBy(transport)


def tune(transport: ITransport) -> None:
    if isinstance(transport, FileDescriptor):
        transport.bufferSize = _READ_SIZE
        transport.SEND_LIMIT = _WRITE_SIZE
