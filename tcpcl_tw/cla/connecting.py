"""Client endpoints that neither a slow name server nor a step of the wall clock disturbs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from twisted.internet import error
from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.defer import Deferred, FailureGroup, race
from twisted.internet.interfaces import (
    IProtocol,
    IProtocolFactory,
    IReactorPluggableNameResolver,
    IStreamClientEndpoint,
)
from twisted.internet.task import deferLater
from zope.interface import directlyProvides, implementer, providedBy

from ..common.clock import monotonicClock
from .lookup import lookUp

_ATTEMPT_DELAY = 0.3
"""How long each address of a name has to itself before the next is tried too (RFC 8305)."""


@implementer(IStreamClientEndpoint)
@dataclass(frozen=True)
class NamedEndpoint:
    """Looks its name up anew for each connection, and takes the first address that answers."""

    reactor: Any
    name: str
    endpointFor: Callable[[str], IStreamClientEndpoint]

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[IProtocol]:
        return Deferred.fromCoroutine(self._connect(protocolFactory))

    async def _connect(self, factory: IProtocolFactory) -> IProtocol:
        hosts = await lookUp(self.reactor, self.name)
        if not hosts:
            raise error.DNSLookupError(self.name)
        clock = monotonicClock(self.reactor)

        async def attempt(place: int, host: str) -> IProtocol:
            if place:
                await deferLater(clock, place * _ATTEMPT_DELAY)
            return await self.endpointFor(host).connect(factory)

        attempts = [Deferred.fromCoroutine(attempt(*each)) for each in enumerate(hosts)]
        try:
            _, protocol = await race(attempts)
        except FailureGroup as group:
            group.failures[-1].raiseException()
        return protocol


@implementer(IStreamClientEndpoint)
@dataclass(frozen=True)
class TimedEndpoint:
    reactor: Any
    endpoint: IStreamClientEndpoint
    timeout: float

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[IProtocol]:
        def late(result: object, timeout: float) -> IProtocol:
            raise error.TimeoutError

        connecting = self.endpoint.connect(protocolFactory)
        return connecting.addTimeout(self.timeout, monotonicClock(self.reactor), late)


class DiallingReactor:
    """The reactor as Twisted's client endpoints get it: with our clock and our lookups.

    A reactor times each connect by the wall clock, so it is given no timeout. The session has one.
    """

    def __init__(self, reactor: Any) -> None:
        directlyProvides(self, providedBy(reactor), IReactorPluggableNameResolver)
        clock = monotonicClock(reactor)
        self._reactor = reactor
        self.seconds, self.callLater = clock.seconds, clock.callLater
        self.nameResolver = self

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._reactor, name)
        if name in ("connectTCP", "connectSSL", "connectUNIX"):
            return lambda *where, **how: found(*where, **_untimed(how))
        return found

    def resolveHostName(self, receiver: Any, hostName: str, portNumber: int = 0) -> None:
        def found(hosts: list[str]) -> None:
            for host in hosts:
                kind = IPv6Address if ":" in host else IPv4Address
                receiver.addressResolved(kind("TCP", host, portNumber))
            receiver.resolutionComplete()

        lookUp(self._reactor, hostName).addCallback(found)


def _untimed(arguments: dict[str, Any]) -> dict[str, Any]:
    return arguments | {"timeout": None} if "timeout" in arguments else arguments
