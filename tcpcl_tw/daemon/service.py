"""The daemon: builds the CLAs of a plan, and starts and stops everything in order."""

import os
import re
import resource
import signal
import sys
from contextlib import suppress
from typing import Any, TextIO

from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IListeningPort
from twisted.logger import Logger
from twisted.python.failure import Failure

from ..agents.choice import buildAgent
from ..agents.plan import Contact, Plan, blame
from ..cla.address import listeningEndpoint
from ..cla.service import findPlugin
from ..common.text import describeAddress, describeError, printable
from ..errors import CLAError, ConfigurationError, ListenFailed, SessionEnded
from ..interfaces import ICLA, ICLAPeer, ICLASession
from ..spool.layout import Spool
from . import status
from .metrics import MetricsSite

_log = Logger("tcpcl")


class Daemon(Service):
    def __init__(self, reactor: Any, plan: Plan, checkOnly: bool = False) -> None:
        """Checks all that can be checked without changing anything. Raises `CLAError`."""
        self._reactor = reactor
        self._plan = plan
        self._spool = Spool(plan.settings.spool)
        self._spool.check()
        named = plan.settings.nodeID or plan.settings.cert
        outside = plan.settings.agent.address is not None
        self._chosenNodeID = None if named or outside else self._spool.proposeNodeID()
        self._awaitsNodeID = outside and not named
        self._agent = buildAgent(reactor, plan, self._spool)
        self._clas: dict[str, ICLA] = {}
        self._addresses: dict[str, str] = {}
        self._dialled: dict[str, ICLAPeer] = {}
        self._ports: list[IListeningPort] = []
        self._listenFailure: CLAError | None = None
        self._terminal: TextIO | None = None

        def checkable(address: str) -> str:
            # Only the service itself is passed systemd's sockets.
            return "127.0.0.1:0" if checkOnly and address.startswith("systemd:") else address

        for contact in plan.contacts.values():
            if contact.address:
                cla, listening = self._cla(contact), not contact.name
                address = checkable(contact.address) if listening else contact.address
                with blame(contact.label):
                    cla.validate(address, self._overrides(contact), listening=listening)
        if metrics := plan.settings.metrics:
            if not re.search(r"^[^:]+:.|\]:", metrics):
                raise ConfigurationError("metrics needs a host and a port, like 127.0.0.1:9456")
            with blame("metrics"):
                self._metrics = listeningEndpoint(reactor, checkable(metrics))

    def prepare(self) -> None:
        """Take the ports, before twistd forks and sheds its privileges. Raises `CLAError`."""
        self._spool.checkFree()
        with suppress(ValueError, OSError):
            _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        self._listen(inFiles=False)
        if sys.stderr:
            # twistd is about to take standard error, and starting can still fail after that.
            self._terminal = open(os.dup(2), "w", errors="backslashreplace")  # noqa: SIM115

    def startService(self) -> None:
        # Files wait until now, so that they get the right owner, and their locks the right PID.
        try:
            self._spool.open(self._plan.peers, self._chosenNodeID)
            self._listen(inFiles=True)
            factory = status.StatusFactory(self._status)
            self._ports.append(
                self._reactor.listenUNIX(self._spool.socketPath(), factory, mode=0o600)
            )
        except (CLAError, CannotListenError) as error:
            _log.error("{error}", error=error)
            print(f"tcpcl: {printable(str(error), 2000)}", file=self._terminal, flush=True)
            # After a SystemExit, twistd's parent process would wait for ever to hear from us.
            sys.excepthook = lambda *_: None
            raise
        if self._terminal:
            self._terminal.close()
        Service.startService(self)
        if self._chosenNodeID:
            _log.info("no node-id is set: chose {nodeID}", nodeID=self._chosenNodeID)
        self._agent.start()
        signal.signal(signal.SIGHUP, lambda *_: self._reactor.callFromThread(self._reload))
        for cla in self._clas.values():
            cla.startService()
        if self._awaitsNodeID:
            self._agent.whenNodeID().addCallback(self._adoptNodeID)
        else:
            self._dial()
        _log.info("ready, with the spool {spool}", spool=self._spool.root)

    def _adoptNodeID(self, nodeID: str) -> None:
        """Sessions begin with our Node ID, so none could begin before the agent told it."""
        self._chosenNodeID, self._awaitsNodeID = nodeID, False
        if self.running:
            for contact in self._plan.listeners:
                self._listenOn(contact)
            self._dial()

    def _dial(self) -> None:
        for name, contact in self._plan.peers.items():
            if contact.address:
                peer = self._cla(contact).addPeer(contact.address, self._overrides(contact))
                self._dialled[name] = peer
                if contact.settings.onDemand:
                    Deferred.fromCoroutine(self._dialOnDemand(name, peer))

    async def _dialOnDemand(self, name: str, peer: ICLAPeer) -> None:
        with suppress(SessionEnded):
            while True:
                await self._agent.whenWork(name)
                session = await peer.whenConnected()
                await session.whenEnded()

    def stopService(self) -> Deferred[None]:
        Service.stopService(self)
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        _log.info("stopping; running transfers may finish")
        if getattr(self._reactor, "running", False):
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: self._reactor.callFromThread(self._hurry))
        await DeferredList([maybeDeferred(cla.stopService) for cla in self._clas.values()])
        # Somebody may have removed a socket's file already.
        closing = [maybeDeferred(port.stopListening) for port in self._ports]
        await DeferredList(closing, consumeErrors=True)
        await self._agent.stop()
        self._spool.close()

    def _hurry(self) -> None:
        _log.info("told to stop again: breaking off what still runs")
        for session in self._sessions():
            session.abort()

    def _sessions(self) -> list[ICLASession]:
        return [session for cla in self._clas.values() for session in cla.sessions]

    def _cla(self, contact: Contact) -> ICLA:
        name = contact.settings.cla
        if name not in self._clas:
            with blame(contact.label):
                plugin = findPlugin(name)
            self._clas[name] = plugin.buildCLA(self._reactor, self._agent, self._plan.shared)
        return self._clas[name]

    def _overrides(self, contact: Contact) -> dict[str, Any]:
        overrides = contact.overrides | self._agent.overrides(contact)
        # A contact with a certificate of its own takes its Node ID from that.
        if self._chosenNodeID and not contact.settings.cert:
            return {"node-id": self._chosenNodeID} | overrides
        return overrides

    def _listen(self, inFiles: bool) -> None:
        for contact in self._plan.listeners:
            assert contact.address is not None
            if contact.address.startswith("unix:") == inFiles and not self._awaitsNodeID:
                self._listenOn(contact)
        if (address := self._plan.settings.metrics) and address.startswith("unix:") == inFiles:
            listening = self._metrics.listen(MetricsSite(self._plan, self._agent, self._reactor))
            listening.addCallbacks(self._servingMetrics, self._cannotServeMetrics)
        if self._listenFailure:
            raise self._listenFailure

    def _listenOn(self, contact: Contact) -> None:
        assert contact.address is not None
        listening = self._cla(contact).listen(contact.address, self._overrides(contact))
        listening.addCallbacks(self._listening, self._cannotListen, (contact.label,))

    def _listening(self, port: IListeningPort, label: str) -> None:
        self._addresses[label] = describeAddress(port.getHost())

    def _servingMetrics(self, port: IListeningPort) -> None:
        self._ports.append(port)
        _log.info("metrics on http://{address}/metrics", address=describeAddress(port.getHost()))

    def _cannotServeMetrics(self, failure: Failure) -> None:
        error = getattr(failure.value, "socketError", failure.value)
        cause = describeError(error) if isinstance(error, BaseException) else error
        address = self._plan.settings.metrics
        self._cannotListen(Failure(ListenFailed(f"cannot serve metrics on {address}: {cause}")))

    def _cannotListen(self, failure: Failure) -> None:
        self._listenFailure = self._listenFailure or ListenFailed(str(failure.value))
        if self.running:
            # Some endpoints take their time.
            _log.error("{error}", error=failure.value)
            self._reactor.addSystemEventTrigger("after", "shutdown", os._exit, 1)
            self._reactor.callWhenRunning(self._reactor.stop)

    def _reload(self) -> None:
        for name, cla in self._clas.items():
            try:
                cla.reload()
            except ConfigurationError as error:
                _log.error("cla {name}: reload failed: {error}", name=name, error=error)
            else:
                _log.info("cla {name}: reloaded certificates, keys and revocation lists", name=name)

    def _status(self) -> dict[str, Any]:
        sessions, now = self._sessions(), self._reactor.seconds()
        doing = status.describe(
            self._plan, self._agent, self._addresses, self._dialled, sessions, now
        )
        return {"pid": os.getpid(), "spool": str(self._spool.root), **doing}
