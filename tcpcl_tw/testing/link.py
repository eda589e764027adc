"""A connection in memory. Everything moves through `callLater`, so a `Clock` will do."""

from typing import Any

from twisted.internet.address import IPv4Address
from twisted.internet.protocol import connectionDone


class MemoryTransport:
    """One end. Closing it closes the other too, once that has read what was written."""

    far: "MemoryTransport"

    def __init__(self, clock: Any, protocol: Any, host: IPv4Address, peer: IPv4Address) -> None:
        self._clock, self._protocol, self._host, self._peer = clock, protocol, host, peer
        self._incoming: list[bytes] = []
        self._producer: Any = None
        self._call: Any = None
        self._paused = self._closed = False

    def getHost(self) -> IPv4Address:
        return self._host

    def getPeer(self) -> IPv4Address:
        return self._peer

    def write(self, data: bytes) -> None:
        self.far.arrive(data)

    def registerProducer(self, producer: Any, streaming: bool) -> None:
        self._producer = producer
        self._wake()

    def unregisterProducer(self) -> None:
        self._producer = None

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False
        self._wake()

    def loseConnection(self) -> None:
        self._incoming.clear()
        self.close()
        self.far.close()

    abortConnection = loseConnection

    def arrive(self, data: bytes) -> None:
        if not self._closed:
            self._incoming.append(data)
            self._wake()

    def close(self) -> None:
        self._closed = True
        self._wake()

    def _wake(self) -> None:
        if self._call is None:
            self._call = self._clock.callLater(0, self._step)

    def _step(self) -> None:
        if not (closed := self._closed):
            # After the last step it stays, so that none follows.
            self._call = None
        if self._producer:
            self._producer.resumeProducing()
        if self._incoming and (closed or not self._paused):
            data, self._incoming = b"".join(self._incoming), []
            self._protocol.dataReceived(data)
        if closed:
            self._protocol.connectionLost(connectionDone)
