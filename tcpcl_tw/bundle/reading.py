"""Reads a bundle of either version."""

from typing import IO

from . import bpv6, bpv7
from .cursor import Cursor
from .model import Bundle, Malformed

_READERS = {bpv7.FIRST_OCTET: bpv7.read, bpv6.FIRST_OCTET: bpv6.read}


def readBundle(file: IO[bytes]) -> Bundle:
    """Read the rest of a file or a pipe, in bounded memory. Raises `Malformed` or `OSError`.

    A wrong CRC is no error here, so that a damaged bundle can be shown: look at `damage`.
    """
    cursor = Cursor(file)
    first = cursor.readOctet()
    if first is None:
        raise Malformed("it is empty")
    if first not in _READERS:
        raise Malformed("it does not begin like a bundle of version 6 or 7")
    bundle = _READERS[first](cursor)
    end = cursor.position
    if cursor.readOctet() is not None:
        raise Malformed(f"more follows the bundle, which ends after {end} octets")
    return bundle


def beginsLikeBundle(start: bytes) -> bool:
    """By three octets. Version 7 begins with two CBOR arrays and then its number."""
    first, second, third = start.ljust(3)[:3]
    primaryBlock = second in (0x88, 0x89, 0x8A, 0x8B, 0x9F)
    return first == bpv6.FIRST_OCTET or (first == bpv7.FIRST_OCTET and primaryBlock and third == 7)
