"""Echo requests. An echo service returns the payload to the source, so its form is ours to set."""

from struct import Struct
from typing import NamedTuple

from .eid import endpointAt
from .model import Bundle

_USUAL_SERVICES = ((128, "echo"), (7, "echo"), (2047, "ping"), (9002, "echo"))
"""By number and by name. 128 is proposed as the standard, 7 is hardy's and dtn7-rs's, 2047 is
HDTN's and DTNME's, and 9002 is µD3TN's."""
_MARK = b"tcpcl ping"
_LAYOUT = Struct(f">{len(_MARK)}s8sQB")
LEAST_PAYLOAD = _LAYOUT.size


class Request(NamedTuple):
    run: bytes
    """Eight octets that tell this run's replies from those that an earlier one left behind."""
    sequence: int
    service: int
    """Which of the services that were tried."""

    def payload(self, size: int) -> bytes:
        return _LAYOUT.pack(_MARK, *self).ljust(size, b".")


def echoedIn(reply: Bundle) -> Request | None:
    """Only the payload's start counts, since ION and DTNME return at most 1,024 octets."""
    start = reply.payload.start
    if len(start) < _LAYOUT.size or not start.startswith(_MARK):
        return None
    return Request(*_LAYOUT.unpack_from(start)[1:])


def usualServicesAt(nodeID: str) -> list[str]:
    return list(dict.fromkeys(endpointAt(nodeID, *service) for service in _USUAL_SERVICES))
