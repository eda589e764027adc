"""The PROXY protocol's header, versions 1 and 2, by which a load balancer names the true caller."""

from ipaddress import IPv4Address, IPv6Address, ip_address
from struct import Struct

from ..errors import ProtocolViolation
from .fields import take

Source = tuple[IPv4Address | IPv6Address, int]

_TEXT = b"PROXY "
_LONGEST_LINE = 107
_BINARY = b"\r\n\r\n\x00\r\nQUIT\n"
_FIXED = Struct(">12sBBH")
_LOCAL, _PROXIED = 0x20, 0x21
_ADDRESSES = {0x11: Struct(">4s4xH2x"), 0x21: Struct(">16s16xH2x")}


def decodeProxyHeader(data: bytes) -> tuple[Source | None, int]:
    """The caller, or None if the proxy speaks for itself, and the header's length."""
    try:
        if _TEXT.startswith(data[: len(_TEXT)]):
            return _decodeText(data)
        if _BINARY.startswith(data[: len(_BINARY)]):
            return _decodeBinary(data)
    except ValueError:
        raise ProtocolViolation("the PROXY header is malformed") from None
    raise ProtocolViolation("proxy-protocol is set, but no PROXY header came")


def _decodeText(data: bytes) -> tuple[Source | None, int]:
    line, ended, _ = data[:_LONGEST_LINE].partition(b"\r\n")
    if not ended:
        raise IndexError if len(data) < _LONGEST_LINE else ValueError
    _, family, *fields = line.decode("ascii").split(" ")
    if family == "UNKNOWN":
        return None, len(line) + 2
    host, _, port, _ = fields
    if family not in ("TCP4", "TCP6") or "%" in host or not 0 <= int(port) <= 0xFFFF:
        raise ValueError
    return (ip_address(host), int(port)), len(line) + 2


def _decodeBinary(data: bytes) -> tuple[Source | None, int]:
    _, command, family, length = _FIXED.unpack_from(data)
    if command not in (_LOCAL, _PROXIED):
        raise ValueError
    body, end = take(data, _FIXED.size, length)
    if command == _LOCAL or family not in _ADDRESSES:
        return None, end
    if length < _ADDRESSES[family].size:
        raise ValueError
    host, port = _ADDRESSES[family].unpack_from(body)
    return (ip_address(host), port), end
