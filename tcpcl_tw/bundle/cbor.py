"""What cbor2 leaves to us: finding where an item ends, and whether it is safe to decode.

cbor2 holds a string whole, allocates by the lengths that it reads, and runs a decoder for each tag
that it knows, such as that for regular expressions. So it is given only items that passed here.
"""

from collections.abc import Callable
from io import BytesIO
from itertools import count

import cbor2

from .model import Malformed

Read = Callable[[int], bytes]
UNSIGNED, BYTES, TEXT, ARRAY = 0, 2, 3, 4
BREAK = 0xFF
_INDEFINITE = 31
_DEEPEST = 4


def encodeHead(major: int, length: int) -> bytes:
    """What stands before a string or an array of this length."""
    head = BytesIO()
    cbor2.CBOREncoder(head).encode_length(major, length)
    return head.getvalue()


def readHead(initial: int, read: Read) -> tuple[int, int | None]:
    """The major type and argument of the item that began with this octet; None is indefinite."""
    major, information = divmod(initial, 32)
    if information < 24:
        return major, information
    if information < 28:
        return major, int.from_bytes(read(2 ** (information - 24)))
    if information == _INDEFINITE and major in (BYTES, TEXT, ARRAY):
        return major, None
    raise Malformed(f"no field begins with the octet {initial:#04x}")


def readItem(read: Read) -> object:
    """A number, a string or an array of those. `read` has to bound what it gives."""
    octets = bytearray()

    def keep(length: int) -> bytes:
        octets.extend(piece := read(length))
        return piece

    _walk(keep(1)[0], keep, _DEEPEST)
    try:
        return cbor2.loads(bytes(octets))
    except (cbor2.CBORError, ValueError):
        raise Malformed("a string in it is not valid CBOR") from None


def _walk(initial: int, read: Read, depth: int) -> None:
    major, argument = readHead(initial, read)
    if major not in (UNSIGNED, BYTES, TEXT, ARRAY):
        raise Malformed(f"a field has CBOR's major type {major}, which no field of a bundle has")
    if major == ARRAY or argument is None:
        if not depth:
            raise Malformed("its CBOR is nested too deeply")
        for _ in count() if argument is None else range(argument):
            inner = read(1)[0]
            if inner == BREAK and argument is None:
                return
            _walk(inner, read, depth - 1)
    elif major != UNSIGNED:
        read(argument)
