"""Server endpoints that cope with real hosts: names with several addresses, and crashes."""

import errno
import os
import socket
import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from twisted.internet import endpoints
from twisted.internet.defer import Deferred, execute, gatherResults, maybeDeferred
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import (
    IAddress,
    IListeningPort,
    IProtocolFactory,
    IStreamServerEndpoint,
)
from twisted.logger import Logger
from zope.interface import implementer

from ..common.text import describeError
from ..errors import ConfigurationError, ListenFailed
from .lookup import lookUp

_log = Logger("tcpcl")
NOT_ON_THIS_HOST = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)


async def listenOn(
    endpoint: IStreamServerEndpoint, factory: IProtocolFactory, complaint: str
) -> IListeningPort:
    """Raises `ListenFailed`, with the cause behind the complaint."""
    try:
        return await endpoint.listen(factory)
    except (CannotListenError, OSError, OverflowError, ValueError) as error:
        cause = error.socketError if isinstance(error, CannotListenError) else error
        # Twisted gives no OSError for a Unix socket whose lock file another process holds.
        words = describeError(cause if isinstance(cause, BaseException) else _inUse())
        raise ListenFailed(f"{complaint}: {words}") from None


def inBindingOrder(hosts: list[str]) -> list[str]:
    """IPv4 comes first."""
    return sorted(hosts, key=lambda host: ":" in host)


def boundAddresses(port: IListeningPort) -> list[IAddress]:
    return [one.getHost() for one in (port.ports if isinstance(port, _Ports) else [port])]


@implementer(IStreamServerEndpoint)
@dataclass(frozen=True)
class NamedListener:
    """Listens on each address of a name that this host has, with the same port on all.

    It needs only the first. Another listener may have been given one of the others.
    """

    reactor: Any
    name: str
    port: int
    endpointFor: Callable[[str, int], IStreamServerEndpoint]

    def listen(self, protocolFactory: IProtocolFactory) -> Deferred[IListeningPort]:
        return Deferred.fromCoroutine(self._listen(protocolFactory))

    async def _listen(self, factory: IProtocolFactory) -> IListeningPort:
        # twistd sheds its privileges before the reactor runs, so the ports are needed at once.
        hosts = await lookUp(self.reactor, self.name, beforeStart=True)
        ports: list[Any] = []
        problem: Exception = OSError("the host name is unknown")
        for host in inBindingOrder(hosts):
            number = ports[0].getHost().port if ports else self.port
            try:
                ports.append(await self.endpointFor(host, number).listen(factory))
            except CannotListenError as error:
                problem, code = error, getattr(error.socketError, "errno", None)
                if ports and code == errno.EADDRINUSE:
                    _log.warn(
                        "the listener on {name} does without {host}, where port {port} is in use",
                        name=self.name,
                        host=host,
                        port=number,
                    )
                elif code not in NOT_ON_THIS_HOST:
                    _Ports(ports).stopListening()
                    raise
        if not ports:
            raise problem
        return _Ports(ports) if ports[1:] else ports[0]


@implementer(IListeningPort)
@dataclass(frozen=True, eq=False)
class _Ports:
    ports: list[IListeningPort]

    @property
    def connected(self) -> bool:
        return any(getattr(port, "connected", True) for port in self.ports)

    def startListening(self) -> None:
        for port in self.ports:
            port.startListening()

    def stopListening(self) -> Deferred[None]:
        stopping = [maybeDeferred(port.stopListening) for port in self.ports]
        return gatherResults(stopping).addCallback(lambda _: None)

    def getHost(self) -> IAddress:
        return self.ports[0].getHost()


@implementer(IStreamServerEndpoint)
@dataclass(frozen=True)
class UnixListener:
    """Asks the socket itself whether it is in use.

    Twisted goes by the PID in a lock file. After a crash that PID may be another process's, and
    from another container a running daemon's PID cannot be seen.
    """

    endpoint: IStreamServerEndpoint
    path: str

    def listen(self, protocolFactory: IProtocolFactory) -> Deferred[IListeningPort]:
        cleared = execute(self._clearLeftovers)
        return cleared.addCallback(lambda _: self.endpoint.listen(protocolFactory))

    def _clearLeftovers(self) -> None:
        with suppress(FileNotFoundError):
            if not stat.S_ISSOCK(os.stat(self.path).st_mode) or self._answers():
                raise _inUse()
            os.unlink(self.path)
        if os.path.islink(lock := f"{self.path}.lock"):
            os.unlink(lock)

    def _answers(self) -> bool:
        with socket.socket(socket.AF_UNIX) as caller:
            caller.setblocking(False)
            return caller.connect_ex(self.path) != errno.ECONNREFUSED


@implementer(IStreamServerEndpoint)
class InheritedListener:
    """Listens on a copy of systemd's socket, so that it can be listened on again after a reload."""

    def __init__(self, endpoint: endpoints.AdoptedStreamServerEndpoint) -> None:
        """Raises `ConfigurationError`."""
        self._endpoint = endpoint
        try:
            with socket.socket(fileno=os.dup(endpoint.fileno)) as inherited:
                family = inherited.family
        except OSError as error:
            raise ConfigurationError(f"systemd passed no socket: {describeError(error)}") from None
        if family == socket.AF_UNIX:
            # Twisted would open it to everyone, and remove it on the way out.
            raise ConfigurationError("a Unix socket cannot be inherited: listen on unix:PATH")
        if family != endpoint.addressFamily:
            raise ConfigurationError(f"the socket needs domain={family.name.removeprefix('AF_')}")

    def listen(self, protocolFactory: IProtocolFactory) -> Deferred[IListeningPort]:
        original = self._endpoint
        copy = endpoints.AdoptedStreamServerEndpoint(
            original.reactor, os.dup(original.fileno), original.addressFamily
        )
        listening: Deferred[IListeningPort] = copy.listen(protocolFactory)
        return listening


def _inUse() -> OSError:
    return OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))
