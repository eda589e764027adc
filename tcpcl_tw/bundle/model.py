"""What is known of a bundle once it has been read, in the same terms for both versions."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from ..errors import CLAError

DTN_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
PAYLOAD = 1
"""The type of the payload block, and in BPv7 its number too."""
IS_FRAGMENT, MUST_NOT_FRAGMENT = 0x01, 0x04
BUNDLE_FLAGS = {
    IS_FRAGMENT: "fragment",
    0x02: "administrative record",
    MUST_NOT_FRAGMENT: "must not be fragmented",
    0x20: "application ack requested",
    0x4000: "report reception",
    0x10000: "report forwarding",
    0x20000: "report delivery",
    0x40000: "report deletion",
}
BLOCK_FLAGS = {
    0x01: "in every fragment",
    0x02: "report if unknown",
    0x04: "delete bundle if unknown",
    0x10: "discard if unknown",
}
"""These flags are the same in both versions."""
MOST_BLOCKS = 1024
"""Real bundles have a handful. Without a bound, memory would grow with the file."""


class Malformed(CLAError):
    """The octets are not one whole bundle. The message says what is wrong with them."""


@dataclass(frozen=True, kw_only=True)
class Block:
    name: str
    type: int | None = None
    """None for the primary block."""
    number: int | None = None
    """None in BPv6, which does not number its blocks."""
    flags: tuple[str, ...] = ()
    offset: int
    length: int
    """Where its data lie in the file."""
    start: bytes = b""
    """The first octets of its data."""
    value: str | None = None
    """Its data in words, for the small blocks that RFC 9171 defines."""
    crc: str | None = None
    intact: bool = True
    """False if it has a CRC, and that is wrong."""


@dataclass(frozen=True, kw_only=True)
class Bundle:
    version: int
    flags: tuple[str, ...]
    source: str
    destination: str
    reportTo: str
    custodian: str | None = None
    created: int
    """Milliseconds since `DTN_EPOCH`; 0 if the source had no clock."""
    sequence: int
    lifetime: int
    """Milliseconds."""
    fragment: tuple[int, int] | None
    """The offset of its payload within the whole, and the length of the whole."""
    blocks: tuple[Block, ...]

    def __post_init__(self) -> None:
        payloads = sum(block.type == PAYLOAD for block in self.blocks)
        if payloads != 1:
            raise Malformed(f"it has {payloads} payload blocks, and a bundle has one")
        if self.fragment and self.fragment[0] + self.payload.length > self.fragment[1]:
            raise Malformed("it is a fragment that reaches past the end of the whole payload")

    @property
    def payload(self) -> Block:
        return next(block for block in self.blocks if block.type == PAYLOAD)

    @property
    def damage(self) -> str | None:
        """Which CRC is wrong, if any is."""
        wrong = next((block for block in self.blocks if not block.intact), None)
        return f"the {wrong.crc} of its {wrong.name} block is wrong" if wrong else None


def flagNames(flags: int, names: Mapping[int, str]) -> tuple[str, ...]:
    """A flag that has no name is given as a number."""
    bits = (1 << place for place in range(flags.bit_length()))
    return tuple(names.get(bit, hex(bit)) for bit in bits if flags & bit)
