"""Waits for the PROXY header that begins a connection."""

from collections.abc import Callable

from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.interfaces import IAddress

from ..common.text import describeAddress, hostOf
from ..errors import SessionEnded, TimedOut
from ..session.context import Context
from ..wire.fields import INCOMPLETE
from ..wire.proxy import decodeProxyHeader


class ProxyHeader:
    """`onCaller` hears the true address and the octets behind the header; else `drop` is called."""

    def __init__(
        self,
        context: Context,
        proxy: IAddress,
        onCaller: Callable[[IAddress, bytes], None],
        drop: Callable[[SessionEnded], None],
    ) -> None:
        self._context = context
        self._proxy = proxy
        self._onCaller = onCaller
        self._drop = drop
        self._data = b""
        self._deadline = context.clock.callLater(
            context.settings.handshakeTimeout, self._fail, TimedOut("no PROXY header came in time")
        )

    def feed(self, data: bytes) -> None:
        if not self._deadline.active():
            return
        data = self._data + data
        try:
            source, end = decodeProxyHeader(data)
        except INCOMPLETE:
            self._data = data
            return
        except SessionEnded as error:
            self._fail(error)
            return
        self.stop()
        address = self._proxy
        if source:
            kind = IPv4Address if source[0].version == 4 else IPv6Address
            address = kind("TCP", str(source[0]), source[1])
        self._onCaller(address, data[end:])

    def stop(self) -> None:
        if self._deadline.active():
            self._deadline.cancel()

    def _fail(self, cause: SessionEnded) -> None:
        self.stop()
        line = f"{self._context.label} with {describeAddress(self._proxy)}: {cause}"
        self._context.log.warn(hostOf(self._proxy), line)
        self._drop(cause)
