"""A convergence layer whose network is one object: the real engine, on links in memory."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import Any

from twisted.internet.address import IPv4Address
from twisted.internet.defer import Deferred, succeed
from twisted.internet.error import ConnectionRefusedError
from twisted.internet.interfaces import IListeningPort, IProtocol, IStreamClientEndpoint
from twisted.internet.task import deferLater
from zope.interface import implementer

from ..cla.address import DEFAULT_PORT, Destination
from ..cla.dialler import Dialler
from ..cla.factory import ListeningFactory
from ..cla.profile import Node, Profile
from ..cla.service import CLA
from ..errors import ConfigurationError, ListenFailed
from ..interfaces import ICLA, IBundleAgent, ICLAPlugin
from ..nodeid import sameNode
from ..session.context import Context
from ..session.window import Window
from ..settings.table import Overrides, Place, Settings, User
from ..wire.dialect import OpeningStyle
from ..wire.fields import Limits
from ..wire.messages import Header, Offer, SessionInit
from ..wire.v4 import V4
from .link import MemoryTransport

_EFFECTIVE = "node-id expect label transfer-mru on-demand redial-min end-timeout"
_NO_LIMITS = {"keepalive": 0, "stall-timeout": 0, "max-node-id-length": 0xFFFF} | dict.fromkeys(
    ("max-sessions", "max-sessions-per-address", "max-handshakes"), 2**30
)


class _Memory(V4):
    """Both offers cross at once, so that neither side is established unless both agree."""

    name = "memory"
    opening = OpeningStyle.HEADER
    hasSessionItems = hasTransferItems = canResume = announcesAbort = False

    def encodeHeader(self, offer: Offer) -> bytes:
        return super().encodeHeader(offer) + self.encodeInit(offer)

    def decodeHeader(self, data: bytes, at: int, limits: Limits) -> tuple[Header, int]:
        init, at = self.decode(data, super().decodeHeader(data, at, limits)[1], limits)
        assert isinstance(init, SessionInit)
        return Header(init.offer), at


class _OneSegment(Window):
    """A bundle moves in steps of one size, however long a test takes."""

    def segment(self) -> int:
        return 2**16

    def room(self) -> int:
        return self.segment() - (self.sent - self.acked)

    def wantsTrial(self, length: int, segment: int) -> bool:
        return False

    def widenAt(self, oldestIsCutShort: bool, now: float) -> float:
        return float("inf")


class _Network:
    def __init__(self) -> None:
        self.listeners: dict[IPv4Address, Profile] = {}
        self.freePorts = count(49152)


@implementer(ICLAPlugin)
class MemoryPlugin:
    """The CLAs that one of these builds can reach each other, by any `host:port`, and no others.

    Everything moves through `reactor.callLater`, so a `Clock` will do. Of the settings, `node-id`,
    `expect`, `label`, `transfer-mru`, `on-demand`, `redial-min` and `end-timeout` have an effect.
    With `authenticated`, each Node ID counts as proven.
    """

    name = "memory"

    def __init__(self, *, authenticated: bool = False) -> None:
        self._authenticated = authenticated
        self._network = _Network()

    def buildCLA(self, reactor: Any, agent: IBundleAgent, settings: Mapping[str, Any]) -> ICLA:
        node = Node(reactor, agent, _effective(settings, Place.NODE) | _NO_LIMITS, _Memory())
        return _MemoryCLA(reactor, node, self._network, self._authenticated)


class _MemoryCLA(CLA):
    def __init__(self, reactor: Any, node: Node, network: _Network, authenticated: bool) -> None:
        super().__init__(reactor, node)
        self._network, self._authenticated = network, authenticated

    def validate(self, address: str, settings: Overrides = None, *, listening: bool) -> None:
        self._profile(address, settings, listening)

    def _dialler(self, address: str, settings: Overrides) -> Dialler:
        where, profile = self._profile(address, settings, listening=False)
        endpoint = _Endpoint(profile.context, self._network, where)
        return Dialler(address, Destination(endpoint, None), profile, self._memory)

    async def _listen(self, address: str, settings: Overrides) -> IListeningPort:
        where, profile = self._profile(address, settings, listening=True)
        where = IPv4Address("TCP", where.host, where.port or next(self._network.freePorts))
        port = _Port(self._network, where, profile)
        port.startListening()
        self._ports.append(port)
        return port

    def _profile(
        self, address: str, given: Overrides, listening: bool
    ) -> tuple[IPv4Address, Profile]:
        host, _, port = (address if ":" in address else f"{address}:{DEFAULT_PORT}").rpartition(":")
        if not host or not port.isdecimal():
            raise ConfigurationError(f"{address!r} is no address: write host or host:port")
        settings = _effective(given, Place.LISTENER if listening else Place.PEER)
        profile = self._node.profile(address, settings, listening)
        context = replace(profile.context, window=_OneSegment, startsLater=True, mayDialItself=True)
        profile = replace(profile, context=context, provesClaims=self._authenticated)
        return IPv4Address("TCP", host, int(port)), profile


def _effective(given: Overrides, place: Place) -> dict[str, Any]:
    checked = Settings().overridden(given, place, User.PROGRAM)
    kept = {name: value for name, value in (given or {}).items() if name in _EFFECTIVE.split()}
    if place is Place.NODE or "redial-min" in kept:
        # No back-off, and so no jitter: a test repeats exactly.
        kept["redial-max"] = checked.redialMin
    return kept


@implementer(IStreamClientEndpoint)
class _Endpoint:
    def __init__(self, context: Context, network: _Network, where: IPv4Address) -> None:
        self._reactor, self._expect = context.reactor, context.settings.expect
        self._network, self._where = network, where

    def connect(self, protocolFactory: Any) -> Deferred[IProtocol]:
        return deferLater(self._reactor, 0, self._join, protocolFactory)

    def _join(self, factory: Any) -> IProtocol:
        if self._where not in self._network.listeners:
            raise ConnectionRefusedError
        listener = self._network.listeners[self._where]
        origin = IPv4Address("TCP", "127.0.0.1", next(self._network.freePorts))
        caller: IProtocol = factory.buildProtocol(self._where)
        callee = ListeningFactory(listener).buildProtocol(origin)
        near: Any = MemoryTransport(self._reactor, caller, origin, self._where)
        far: Any = MemoryTransport(listener.context.reactor, callee, self._where, origin)
        near.far, far.far = far, near
        ends = [(caller, near), (callee, far)]
        # The end that is joined last reads first. That is the listener, unless the caller objects.
        if self._expect and not sameNode(self._expect, listener.context.settings.nodeID):
            ends.reverse()
        for protocol, transport in ends:
            protocol.makeConnection(transport)
        return caller


@implementer(IListeningPort)
class _Port:
    def __init__(self, network: _Network, where: IPv4Address, listener: Profile) -> None:
        self._listeners, self._where, self._listener = network.listeners, where, listener

    def getHost(self) -> IPv4Address:
        return self._where

    def startListening(self) -> None:
        if self._listeners.setdefault(self._where, self._listener) is not self._listener:
            raise ListenFailed(f"{self._where.host}:{self._where.port} is in use")

    def stopListening(self) -> Deferred[None]:
        if self._listeners.get(self._where) is self._listener:
            del self._listeners[self._where]
        return succeed(None)
