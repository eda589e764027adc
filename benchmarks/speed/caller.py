"""A v4 caller that costs next to nothing, as the other end for an agent's own layer.

It ignores the Transfer MRU, as dtn7-rs's own sender does.
"""

import socket
import struct
from collections.abc import Iterable, Iterator

_SESS_INIT = struct.Struct(">BHQQH")
_SEGMENT = struct.Struct(">BBQ")
_ACK = struct.Struct(">BBQQ")
_XFER_SEGMENT, _XFER_ACK, _START, _END = 1, 2, 2, 1


class Caller:
    def __init__(self, port: int, nodeID: bytes) -> None:
        self._line = socket.create_connection(("127.0.0.1", port))
        self._line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._read = self._line.makefile("rb").read
        self._transfers = 0
        self._line.sendall(b"dtn!\x04\x00")
        self._read(6)
        self._line.sendall(_SESS_INIT.pack(7, 60, 2**24, 2**30, len(nodeID)) + nodeID + bytes(4))
        _, _, self._segmentMRU, _, idLength = _SESS_INIT.unpack(self._read(_SESS_INIT.size))
        self._read(idLength)
        self._skipItems()

    def send(self, bundles: Iterable[bytes]) -> None:
        pieces = []
        for bundle in map(memoryview, bundles):
            self._transfers += 1
            for start in range(0, len(bundle), self._segmentMRU):
                data = bundle[start : start + self._segmentMRU]
                flags = _START * (start == 0) | _END * (start + len(data) == len(bundle))
                head = _SEGMENT.pack(_XFER_SEGMENT, flags, self._transfers)
                pieces += head, len(data).to_bytes(12 if start == 0 else 8), data
        self._line.sendall(b"".join(pieces))

    def acknowledged(self, acks: int) -> Iterator[int]:
        """The lengths in the next so many acks."""
        for kind, _, _, length in _ACK.iter_unpack(self._read(_ACK.size * acks)):
            if kind != _XFER_ACK:
                raise ConnectionError(f"a message of type {kind} in place of an ack")
            yield length

    def receive(self) -> None:
        """Acknowledge one bundle."""
        flags = received = 0
        while not flags & _END:
            kind, flags, transfer = _SEGMENT.unpack(self._read(_SEGMENT.size))
            if kind != _XFER_SEGMENT:
                raise ConnectionError(f"a message of type {kind} in place of a segment")
            if flags & _START:
                self._skipItems()
            received += len(self._read(int.from_bytes(self._read(8))))
            self._line.sendall(_ACK.pack(_XFER_ACK, flags, transfer, received))

    def _skipItems(self) -> None:
        self._read(int.from_bytes(self._read(4)))
