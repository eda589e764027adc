"""A convergence layer whose network is one object."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

from twisted.application.service import Service
from twisted.internet.address import IPv4Address
from twisted.internet.defer import Deferred, execute, fail, gatherResults, succeed
from twisted.internet.interfaces import IDelayedCall, IListeningPort
from twisted.internet.task import deferLater
from zope.interface import implementer

from ..common.waiting import Waiters
from ..errors import (
    AuthenticationFailed,
    ConfigurationError,
    ConnectFailed,
    ListenFailed,
    SessionAborted,
    SessionEnded,
)
from ..interfaces import ICLA, IBundleAgent, ICLAPeer, ICLAPlugin, ICLASession
from ..nodeid import sameNode
from ..settings.table import Overrides, Place, Settings, User
from ..values import PeerInfo, SessionState
from ._session import MemorySession


@implementer(ICLAPlugin)
class MemoryPlugin:
    """The CLAs that one of these builds can reach each other, by any `host:port`, and no others.

    Everything moves through `reactor.callLater`, so a `Clock` will do. Of the settings, `node-id`,
    `expect`, `label`, `transfer-mru`, `on-demand` and `redial-min` have an effect.
    With `authenticated`, each Node ID counts as proven.
    """

    name = "memory"

    def __init__(self, *, authenticated: bool = False) -> None:
        self._authenticated = authenticated
        self._ports: dict[IPv4Address, _Port] = {}
        self._freePorts = count(49152)

    def buildCLA(self, reactor: Any, agent: IBundleAgent, settings: Mapping[str, Any]) -> ICLA:
        return _CLA(self, reactor, agent, Settings().overridden(settings, Place.NODE, User.PROGRAM))


@implementer(ICLA)
class _CLA(Service):
    def __init__(
        self, network: MemoryPlugin, clock: Any, agent: IBundleAgent, settings: Settings
    ) -> None:
        self.network = network
        self.clock = clock
        self._agent = agent
        self._settings = settings
        self._sessions: list[MemorySession] = []
        self.peers: list[_Peer] = []

    @property
    def sessions(self) -> Sequence[ICLASession]:
        return list(self._sessions)

    def startService(self) -> None:
        Service.startService(self)
        for peer in list(self.peers):
            peer.dialIfDue()

    def stopService(self) -> Deferred[None]:
        Service.stopService(self)
        for port in [port for port in self.network._ports.values() if port.cla is self]:
            port.stopListening()
        stopping: list[Deferred[Any]] = [peer.remove() for peer in list(self.peers)]
        stopping += [session.terminate() for session in self.sessions]
        return gatherResults(stopping).addCallback(lambda _: None)

    def listen(self, address: str, settings: Overrides = None) -> Deferred[IListeningPort]:
        def listen() -> IListeningPort:
            where, terms = self._parse(address, settings, Place.LISTENER)
            where = IPv4Address("TCP", where.host, where.port or next(self.network._freePorts))
            port = _Port(self, where, terms)
            port.startListening()
            return port

        return execute(listen)

    def connect(self, address: str, settings: Overrides = None) -> Deferred[ICLASession]:
        async def connect() -> ICLASession:
            return await self.dial(*self._parse(address, settings, Place.PEER))

        return Deferred.fromCoroutine(connect())

    def addPeer(self, address: str, settings: Overrides = None) -> ICLAPeer:
        peer = _Peer(self, *self._parse(address, settings, Place.PEER))
        self.peers.append(peer)
        peer.dialIfDue()
        return peer

    def validate(self, address: str, settings: Overrides = None, *, listening: bool) -> None:
        self._parse(address, settings, Place.LISTENER if listening else Place.PEER)

    def reload(self) -> None:
        """There are no files to read."""

    async def dial(self, where: IPv4Address, settings: Settings) -> ICLASession:
        near = self._open(settings, active=True)
        near.enter(SessionState.CONNECTING)
        try:
            await deferLater(self.clock, 0)
        except Exception:
            near.abort()
            raise
        port = self.network._ports.get(where)
        if port is None:
            near.end(ConnectFailed("cannot connect: connection refused"))
        elif not near.ending:
            far = port.cla._open(port.settings, active=False)
            origin = IPv4Address("TCP", "127.0.0.1", next(self.network._freePorts))
            near.meet(far, self._identify(where, port.settings))
            far.meet(near, self._identify(origin, settings))
            for session in (far, near):
                session.enter(SessionState.CONTACT_NEGOTIATING)
                expect, claimed = session.settings.expect, session.peer.claimedNodeID
                if expect and not sameNode(expect, claimed):
                    session.end(AuthenticationFailed(f"expected {expect}, not {claimed}"))
            for session in (far, near):
                session.enter(SessionState.ESTABLISHED)
        if near.ending:
            raise near.ending
        return near

    def _open(self, settings: Settings, active: bool) -> MemorySession:
        session = MemorySession(self.clock, self._agent, settings, active)
        self._sessions.append(session)
        session.whenEnded().addCallback(lambda _: self._sessions.remove(session))
        return session

    def _identify(self, address: IPv4Address, settings: Settings) -> PeerInfo:
        proven = settings.nodeID if self.network._authenticated else None
        return PeerInfo(address=address, claimedNodeID=settings.nodeID, authenticatedNodeID=proven)

    def _parse(self, address: str, given: Overrides, place: Place) -> tuple[IPv4Address, Settings]:
        host, _, port = (address if ":" in address else f"{address}:4556").rpartition(":")
        if not host or not port.isdecimal():
            raise ConfigurationError(f"{address!r} is no address: write host or host:port")
        labelled = {"label": self._settings.label or address, **(given or {})}
        settings = self._settings.overridden(labelled, place, User.PROGRAM)
        return IPv4Address("TCP", host, int(port)), settings


@implementer(IListeningPort)
class _Port:
    def __init__(self, cla: _CLA, where: IPv4Address, settings: Settings) -> None:
        self.cla = cla
        self.settings = settings
        self._where = where
        self._ports: dict[IPv4Address, _Port] = cla.network._ports

    def getHost(self) -> IPv4Address:
        return self._where

    def startListening(self) -> None:
        if self._ports.setdefault(self._where, self) is not self:
            raise ListenFailed(f"{self._where.host}:{self._where.port} is in use")

    def stopListening(self) -> Deferred[None]:
        if self._ports.get(self._where) is self:
            del self._ports[self._where]
        return succeed(None)


@implementer(ICLAPeer)
class _Peer:
    def __init__(self, cla: _CLA, where: IPv4Address, settings: Settings) -> None:
        self._cla = cla
        self._where = where
        self._settings = settings
        self._busy = False
        """It is dialling, connected, or waiting to dial again."""
        self._pause: IDelayedCall | None = None
        self._gone: SessionAborted | None = None
        self._session: ICLASession | None = None
        self._connected: Waiters[ICLASession] = Waiters()
        self.lastError: SessionEnded | None = None

    @property
    def sessions(self) -> Sequence[ICLASession]:
        return [self._session] if self._session and not self._session.ending else []

    @property
    def nextAttempt(self) -> float | None:
        return self._pause.getTime() if self._pause and self._pause.active() else None

    def whenConnected(self) -> Deferred[ICLASession]:
        if self._gone:
            return fail(self._gone)
        if self.sessions:
            return succeed(self.sessions[0])
        waiter = self._connected.wait()
        self.dialIfDue()
        return waiter

    def remove(self) -> Deferred[None]:
        if not self._gone:
            self._gone = SessionAborted("the peer was removed")
            self._cla.peers.remove(self)
            if self._pause and self._pause.active():
                self._pause.cancel()
            self._connected.fail(self._gone)
        ending = self._session.terminate() if self._session else succeed(self._gone)
        return ending.addCallback(lambda _: None)

    def dialIfDue(self) -> None:
        wanted = self._connected.waiting or not self._settings.onDemand
        if wanted and self._cla.running and not self._busy:
            self._busy = True
            Deferred.fromCoroutine(self._runSession())

    async def _runSession(self) -> None:
        try:
            session = self._session = await self._cla.dial(self._where, self._settings)
            if self._gone:
                session.terminate()
            self._connected.fire(session)
            self.lastError = await session.whenEnded()
        except SessionEnded as ending:
            self.lastError = ending
        if not self._gone:
            self._pause = self._cla.clock.callLater(self._settings.redialMin, self._resume)

    def _resume(self) -> None:
        self._busy = False
        self.dialIfDue()
