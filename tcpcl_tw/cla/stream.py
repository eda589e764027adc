"""Writes to a transport, learns when the kernel has taken it all, and closes without a reset."""

from collections.abc import Callable
from typing import Any

from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.interfaces import IPullProducer, ITCPTransport
from zope.interface import implementer

from .tuning import isPlainSocket, tune, writeNow


@implementer(IPullProducer)
class Stream:
    """A transport asks a pull producer for more exactly when its buffer is empty."""

    def __init__(self, transport: Any, onDrained: Callable[[], None]) -> None:
        self._transport = transport
        self._onDrained = onDrained
        self._writing = self._registering = False
        self._outputClosing = self._inputEnded = self._closed = False
        self._plain = isPlainSocket(transport)
        tune(transport)
        onTCP = isinstance(transport.getPeer(), IPv4Address | IPv6Address)
        if onTCP and ITCPTransport.providedBy(transport):
            # We batch writes ourselves, and not every session has keepalives of its own.
            transport.setTcpNoDelay(True)
            transport.setTcpKeepAlive(True)

    def write(self, data: bytes, atOnce: bool = False) -> None:
        if self._outputClosing or self._closed:
            return
        if atOnce and self._plain and not self._writing:
            data = data[writeNow(self._transport, data) :]
            if not data:
                self._onDrained()
                return
        self._transport.write(data)
        if not self._writing:
            self._writing = self._registering = True
            self._transport.registerProducer(self, False)
            self._registering = False

    def resumeProducing(self) -> None:
        if self._registering or not self._writing:
            return
        self._writing = False
        self._transport.unregisterProducer()
        if self._outputClosing:
            self._finishOutput()
        self._onDrained()

    def stopProducing(self) -> None:
        """The protocol hears of this as `connectionLost`."""

    def setReading(self, reading: bool) -> None:
        if not self._inputEnded and not self._closed:
            self._transport.resumeProducing() if reading else self._transport.pauseProducing()

    def closeOutput(self) -> None:
        if not self._outputClosing and not self._closed:
            self._outputClosing = True
            if not self._writing:
                self._finishOutput()

    def inputEnded(self) -> None:
        self._inputEnded = True
        if self._outputClosing and not self._writing:
            self.close()

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        # `loseConnection` waits for ever on a peer that does not read, and on a stalled wrapper.
        if self._writing or not self._plain:
            self._transport.abortConnection()
        else:
            self._transport.loseConnection()

    def lost(self) -> None:
        self._closed = True

    def _finishOutput(self) -> None:
        if self._inputEnded or not self._plain:
            self._transport.loseConnection()
        else:
            self._transport.loseWriteConnection()
