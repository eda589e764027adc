"""The two CRCs of RFC 9171, 4.2.1."""

from fastcrc import crc16, crc32

CRC_32C = 2
_TYPES = {1: ("CRC-16", 2, crc16.ibm_sdlc), CRC_32C: ("CRC-32C", 4, crc32.iscsi)}


class CRC:
    """A running CRC. Raises `KeyError` for a type that is not known."""

    def __init__(self, crcType: int, octets: bytes) -> None:
        self.name, self.size, self._compute = _TYPES[crcType]
        self._value = self._compute(octets)

    def update(self, octets: bytes) -> None:
        self._value = self._compute(octets, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self.size)
