"""The little DER (X.690) that `cryptography` leaves to us."""

from collections.abc import Iterator
from contextlib import suppress

INDEFINITE = 0x80
"""In place of a length, as only BER allows."""

_IA5_STRING = 0x16
_ENCODINGS = {_IA5_STRING: "ascii", 0x0C: "utf-8", 0x13: "ascii", 0x1A: "ascii", 0x1E: "utf-16-be"}
"""Of IA5String, UTF8String, PrintableString, VisibleString and BMPString."""


def elements(octets: bytes) -> Iterator[tuple[int, bytes]]:
    """The tag and the contents of each element in turn. Raises `ValueError`."""
    position = 0
    while position < len(octets):
        tag, size = octets[position : position + 2]
        position += 2
        if size == INDEFINITE:
            raise ValueError("an element has no definite length")
        if size > 0x80:
            width = size - 0x80
            size = int.from_bytes(octets[position : position + width])
            position += width
        if position + size > len(octets):
            raise ValueError("an element is cut short")
        yield tag, octets[position : position + size]
        position += size


def encode(tag: int, contents: bytes) -> bytes:
    size = len(contents)
    width = (size.bit_length() + 7) // 8
    length = bytes([size]) if size < 0x80 else bytes([0x80 | width]) + size.to_bytes(width)
    return bytes([tag]) + length + contents


def encodeIA5(text: str) -> bytes:
    return encode(_IA5_STRING, text.encode("ascii"))


def decodeString(octets: bytes) -> str:
    """The text, or an empty one if this is anything but one string.

    RFC 9174 asks for an IA5String, but the tools of many CAs can only write another kind.
    """
    with suppress(ValueError, KeyError):
        ((tag, contents),) = elements(octets)
        return contents.decode(_ENCODINGS[tag])
    return ""
