"""Factories, for a program that brings its own endpoints."""

from collections.abc import Mapping
from typing import Any

from twisted.internet.interfaces import IAddress
from twisted.internet.protocol import ClientFactory, Factory

from ..interfaces import IBundleAgent
from ..session.session import Session
from .profile import Node, Profile
from .protocol import TCPCLProtocol


class ListeningFactory(Factory):
    noisy = False

    def __init__(self, profile: Profile) -> None:
        self._profile = profile

    def buildProtocol(self, addr: IAddress | None) -> TCPCLProtocol:
        profile = self._profile
        return TCPCLProtocol(profile, Session(profile.context, profile.dialects, active=False))

    def logPrefix(self) -> str:
        return "tcpcl"


class TCPCLServerFactory(ListeningFactory):
    """Makes each connection a passive session. Raises `ConfigurationError`."""

    def __init__(
        self, reactor: Any, agent: IBundleAgent, settings: Mapping[str, Any] | None = None
    ) -> None:
        self._node = Node(reactor, agent, settings)
        super().__init__(self._node.profile("tcpcl", None, listening=True))

    def reload(self) -> None:
        """See `ICLA.reload`."""
        self._node.reload()


class TCPCLClientFactory(ClientFactory):
    """Makes each connection an active session. Raises `ConfigurationError`.

    It speaks the first dialect only, since falling back takes a new connection. It does not know
    the name that was dialled, so SNI and the check of a host name need `server-name`.
    """

    noisy = False

    def __init__(
        self, reactor: Any, agent: IBundleAgent, settings: Mapping[str, Any] | None = None
    ) -> None:
        self._node = Node(reactor, agent, settings)
        self._profile = self._node.profile("tcpcl", None, listening=False)

    def reload(self) -> None:
        """See `ICLA.reload`."""
        self._node.reload()

    def buildProtocol(self, addr: IAddress | None) -> TCPCLProtocol:
        profile = self._profile
        return TCPCLProtocol(profile, Session(profile.context, profile.dialects[:1], active=True))
