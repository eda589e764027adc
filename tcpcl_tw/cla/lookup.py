"""Looks host names up without the reactor's thread pool.

A lookup cannot be interrupted, and where no name server answers it takes many seconds. In the pool
it would hold up the agent's own work, and the reactor would wait for it before it stops.
"""

import socket
from threading import Thread
from typing import Any

from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.defer import Deferred, succeed
from twisted.internet.interfaces import IResolutionReceiver
from zope.interface import implementer

from ..common.waiting import Waiters

_running: dict[tuple[Any, str], Waiters[list[str]]] = {}
"""Attempts share a lookup that is under way, so that slow ones do not pile up."""


def lookUp(reactor: Any, name: str, beforeStart: bool = False) -> Deferred[list[str]]:
    """The IP addresses of a name, best first; none if it is unknown. Can be cancelled.

    With `beforeStart`, the answer comes at once if the reactor is not running yet.
    """
    resolver = getattr(reactor, "nameResolver", None)
    if resolver is not None and type(resolver).__name__ != "GAIResolver":
        # The program has installed a resolver of its own.
        receiver = _Receiver()
        resolver.resolveHostName(receiver, name)
        return receiver.result
    if beforeStart and not reactor.running:
        return succeed(_askTheSystem(name))
    if (reactor, name) not in _running:
        # A thread that began any earlier would not survive twistd's fork.
        reactor.callWhenRunning(Thread(target=_work, args=(reactor, name), daemon=True).start)
        _running[reactor, name] = Waiters()
    return _running[reactor, name].wait()


def _work(reactor: Any, name: str) -> None:
    hosts = _askTheSystem(name)
    reactor.callFromThread(lambda: _running.pop((reactor, name)).fire(hosts))


def _askTheSystem(name: str) -> list[str]:
    try:
        found = socket.getaddrinfo(name, 0, socket.AF_UNSPEC, socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return list(dict.fromkeys(_withScope(*address) for *_, address in found))


def _withScope(host: Any, port: Any, flow: int = 0, scope: int = 0) -> str:
    """A link-local address means nothing without its interface."""
    return f"{host}%{scope}" if scope and "%" not in host else str(host)


@implementer(IResolutionReceiver)
class _Receiver:
    def __init__(self) -> None:
        self._hosts: dict[str, None] = {}
        self.result: Deferred[list[str]] = Deferred()

    def resolutionBegan(self, resolutionInProgress: object) -> None:
        """A resolution cannot be cancelled, so there is nothing to keep."""

    def addressResolved(self, address: object) -> None:
        if isinstance(address, IPv4Address | IPv6Address):
            self._hosts[_withScope(address.host, 0, 0, getattr(address, "scopeID", 0))] = None

    def resolutionComplete(self) -> None:
        self.result.callback(list(self._hosts))
