"""The daemon: starts, reloads and stops its parts in the right order."""

import gc
import os
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from functools import partial
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred, DeferredLock
from twisted.internet.interfaces import IListeningPort
from twisted.internet.task import LoopingCall
from twisted.logger import Logger
from twisted.python.failure import Failure

from ..agents.choice import buildAgent
from ..agents.plan import Plan, blame, configuredNodeID
from ..cla.address import PROXY_PREFIX, listeningEndpoint
from ..cla.descriptors import ReservingFactory, descriptorLimit
from ..cla.listening import listenOn
from ..common.clock import monotonicClock
from ..common.text import describeAddress, printable
from ..errors import CLAError
from ..settings.windows import describeMoment
from ..spool.layout import Spool
from . import changes, status
from .arrivals import Arrivals, checkCommand
from .certificates import ExpiryWatch
from .control import ControlFactory
from .host import checkDialling, checkHost, checkOverlaps
from .layers import Assignment, Layers
from .limits import checkDescriptors, fittedLimits, logLimits
from .links.commands import peerCommands
from .links.links import Links
from .links.timetable import Timetables
from .listeners import Listener, Listeners
from .log import LogWriter
from .process import ServiceManager
from .queue.commands import Queues
from .sockets import CONTROL_SOCKET, STATUS_SOCKET, Sockets

_log = Logger("tcpcl")
_METRICS = "metrics"


class Daemon(Service):
    log: LogWriter | None = None
    """Set by whoever runs the daemon, unless the log is written by other means."""

    def __init__(self, reactor: Any, plan: Plan, checkOnly: bool = False) -> None:
        """Checks all that can be checked without changing anything. Raises `CLAError`."""
        self._reactor = reactor
        self._plan = plan
        self._checkOnly = checkOnly
        self._spool = Spool(plan.settings.spool)
        self._spool.check()
        named = plan.settings.nodeID or plan.settings.cert
        proposed = None if named else self._spool.proposeNodeID()
        self._configuredNodeID = configuredNodeID(plan.settings)
        self._agent = buildAgent(reactor, plan, self._spool, self._configuredNodeID or proposed)
        self._links = Links(reactor, self._agent, plan, self._spool.root / "links")
        self._queues = Queues(reactor, self._agent, self._links, self._spool, lambda: self._plan)
        self._layers = Layers(reactor, self._links.forTheCLAs)
        self._listeners = Listeners()
        self._sockets = Sockets(reactor, self._spool)
        self._arrivals = Arrivals(reactor, self._spool)
        self._manager = ServiceManager()
        self._watchdog = LoopingCall(self._manager.tell, "WATCHDOG=1")
        self._watchdog.clock = monotonicClock(reactor)
        self._lastReload: dict[str, Any] | None = None
        self._changing = DeferredLock()
        self._reloading: Deferred[None] | None = None
        self._awaitsNodeID = self._agent.tellsNodeID and not named
        self._chosenNodeID = None if self._awaitsNodeID else proposed
        self._assignments = self._judge(plan)
        self._contactPlans = Timetables()
        self.timetables = self._contactPlans.read(plan, self.nodeID)
        self._expiry = ExpiryWatch(reactor)
        self._expiry.read(plan)
        checkOverlaps(_listeningAddresses(plan), {})
        if checkOnly:
            self._now(checkHost(reactor, _listeningAddresses(plan), self._spool.root))
            # A start and a reload go on without this, since a link's address may come later.
            dialled = {peer.label: peer.address for peer in plan.links.values() if peer.address}
            self._now(checkDialling(reactor, dialled))

    @property
    def nodeID(self) -> str | None:
        """That of the node as a whole; a listener or a peer may have another."""
        return self._configuredNodeID or self._chosenNodeID

    def prepare(self) -> None:
        """Take the ports, before twistd forks and sheds its privileges. Raises `CLAError`."""
        self._spool.checkFree()
        # Files wait until the start, so that they get the right owner, and locks the right PID.
        self._now(self._listeners.add(one for one in self._wanted() if not _isFile(one.address)))

    def startService(self) -> None:
        """Raises `CLAError`."""
        self._spool.open(self._plan.peers, self._chosenNodeID)
        self._now(self._listeners.add(one for one in self._wanted() if _isFile(one.address)))
        commands = peerCommands(self._links) | {"inbox retry": self._arrivals.answerRetry}
        commands |= self._queues.commands() | {"status": self._answerStatus}
        self._sockets.open(
            {
                STATUS_SOCKET: status.StatusFactory(self._freshStatus),
                CONTROL_SOCKET: ControlFactory(commands),
            }
        )
        Service.startService(self)
        if self._chosenNodeID:
            _log.info("no node-id is set: chose {nodeID}", nodeID=self._chosenNodeID)
        logLimits(self._plan, descriptorLimit())
        self._expiry.start()
        self._agent.onArrival = self._arrivals.add
        self._arrivals.configure(self._plan.settings)
        self._agent.start()
        self._links.start()
        self._queues.start()
        self._dial()
        if self._awaitsNodeID:
            self._agent.whenNodeID().addCallback(self._adoptNodeID)
        _log.info("ready, with the spool {spool}", spool=self._spool.root)
        self._manager.tell("READY=1")
        if patience := self._manager.watchdogSeconds:
            self._watchdog.start(patience / 3)

    def reload(self, readPlan: Callable[[], Plan]) -> Deferred[None]:
        """Read the certificates again, and take up a new plan unless it has a fault."""
        return self._changing.run(self._reload, readPlan)

    def stopService(self) -> Deferred[None]:
        Service.stopService(self)
        return Deferred.fromCoroutine(self._stop())

    def hurry(self) -> None:
        _log.info("told to stop again: breaking off what still runs")
        for session in self._layers.sessions:
            session.abort()

    # Judging a plan

    def _judge(self, plan: Plan) -> dict[str, Assignment]:
        """Its listeners, and the peers that it dials, by label. Raises `ConfigurationError`."""
        self._agent.check(plan)
        checkDescriptors(plan, descriptorLimit())
        assignments = {}
        limits = fittedLimits(plan, descriptorLimit())
        for contact, new in self._layers.assign(plan, self._chosenNodeID, limits):
            listening = not contact.name
            address = self._checkable(new.address) if listening else new.address
            with blame(new.label):
                new.cla.validate(address, new.overrides, listening=listening)
            assignments[new.label] = new
        if plan.settings.metrics:
            with blame(_METRICS):
                listeningEndpoint(self._reactor, self._checkable(plan.settings.metrics))
        checkCommand(plan.settings)
        return assignments

    def _checkable(self, address: str) -> str:
        # Only the service itself is passed systemd's sockets.
        return "127.0.0.1:0" if self._checkOnly and address.startswith("systemd:") else address

    # Listening and dialling

    def _wanted(self) -> list[Listener]:
        return self._listenersOf(self._plan, self._assignments)

    def _listenersOf(self, plan: Plan, assignments: dict[str, Assignment]) -> list[Listener]:
        # Sessions begin with our Node ID, so none can begin before an outside agent has told it.
        ours = [] if self._awaitsNodeID else [assignments[one.label] for one in plan.listeners]
        listeners = [
            Listener(a.label, a.address, a.effective, partial(a.cla.listen, a.address, a.overrides))
            for a in ours
        ]
        if address := plan.settings.metrics:
            listeners.append(Listener(_METRICS, address, {}, partial(self._serveMetrics, address)))
        return listeners

    async def _serveMetrics(self, address: str) -> IListeningPort:
        # These imports are a fifth of the time to start, and most nodes do without them.
        from .metrics import Metrics, MetricsSite

        clock = monotonicClock(self._reactor)
        metrics = Metrics(self._agent, self._links, self._expiry, self._overview)
        site = MetricsSite(clock, metrics, self._trouble)
        port = await listenOn(
            listeningEndpoint(self._reactor, address),
            ReservingFactory(site, clock),
            f"cannot serve metrics on {address}",
        )
        _log.info("metrics on http://{address}/metrics", address=describeAddress(port.getHost()))
        return port

    def _dial(self) -> None:
        self._layers.start(self._plan)
        assigned = {} if self._awaitsNodeID else self._assignments
        self._links.replan(self._plan, self.timetables, assigned)

    def _adoptNodeID(self, nodeID: str) -> None:
        async def adopt() -> None:
            if self.running:
                self._chosenNodeID, self._awaitsNodeID = nodeID, False
                self._assignments = self._judge(self._plan)
                self.timetables = self._contactPlans.read(self._plan, self.nodeID)
                await self._listeners.add(self._wanted())
                self._dial()

        self._changing.run(adopt).addErrback(self._giveUp)

    def _now(self, work: Coroutine[Any, Any, None]) -> None:
        """Raise what it raises at once. Some endpoints take their time, and can only fail later."""
        failures: list[Failure] = []
        Deferred.fromCoroutine(work).addErrback(
            lambda failure: self._giveUp(failure) if self.running else failures.append(failure)
        )
        if failures:
            failures[0].raiseException()

    def _giveUp(self, failure: Failure) -> None:
        if self.running:
            _log.error("{error}", error=failure.value)
            self._reactor.addSystemEventTrigger("after", "shutdown", os._exit, 1)
            self._reactor.callWhenRunning(self._reactor.stop)

    # Reloading

    async def _reload(self, readPlan: Callable[[], Plan]) -> None:
        if not self.running:
            return
        self._manager.tell("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        # A CLA rereads the files of removed peers and listeners for as long as those are in memory.
        gc.collect()
        # A revocation must take effect even if the configuration has a fault.
        problems = self._layers.reloadCertificates(self._assignments.values())
        try:
            self._reloading = Deferred.fromCoroutine(self._change(readPlan()))
            await self._reloading
        except CLAError as error:
            problems.append(why := printable(str(error), 2000))
            _log.error("the configuration stays as it was: {why}", why=why, event="reload")
        except CancelledError:
            return
        self._lastReload = {
            "ok": not problems,
            "error": "; ".join(problems) or None,
            "time": describeMoment(time.time()),
        }
        self._expiry.read(self._plan)
        self._expiry.start()
        self._layers.keepOnly(self._assignments.values())
        self._manager.tell("READY=1")

    async def _change(self, plan: Plan) -> None:
        changes.checkPossible(self._plan, plan, self._chosenNodeID)
        old, new = self._assignments, self._judge(plan)
        nodeID = configuredNodeID(plan.settings)
        changes.checkSameNode(self._plan, plan, self._configuredNodeID, nodeID)
        timetables = self._contactPlans.read(plan, nodeID or self._chosenNodeID)
        # What has not changed stays with the CLA that it has.
        new |= {label: one for label, one in old.items() if one == new.get(label)}
        listeners = self._listenersOf(plan, new)
        kept = [listener.label for listener in self._wanted() if listener in listeners]
        await checkHost(self._reactor, _listeningAddresses(plan), self._spool.root, kept)

        def adopt() -> None:
            self._spool.addOutboxes(plan.peers)
            if self.log:
                self.log.configure(plan.settings)
            changes.log(self._plan, plan)
            # These end first: what let them in is no ground for what the new plan grants.
            for outdated in (one for label, one in old.items() if one != new.get(label)):
                for session in outdated.sessions():
                    session.terminate()
            self._agent.replan(plan)
            self._plan, self._assignments, self._configuredNodeID = plan, new, nodeID
            self.timetables = timetables
            self._arrivals.configure(plan.settings)
            self._dial()

        await self._listeners.change(listeners, adopt)

    # Stopping

    async def _stop(self) -> None:
        _log.info("stopping; running transfers may finish")
        self._manager.tell("STOPPING=1")
        self._expiry.stop()
        if self._reloading:
            self._reloading.cancel()
        self._links.stopDialling()
        await self._layers.stop()
        await self._listeners.close()
        await self._sockets.close()
        await self._queues.stop()
        await self._links.stop()
        await self._agent.stop()
        await self._arrivals.stop()
        self._spool.close()
        if self._watchdog.running:
            self._watchdog.stop()

    # Telling

    def _trouble(self) -> str | None:
        if not self.running:
            return "stopping"
        outside = self._agent.describe()
        return f"{outside['name']} is away" if outside and not outside["attached"] else None

    def _overview(self) -> dict[str, Any]:
        """What the metrics share with `status`."""
        return {
            "last_reload": self._lastReload,
            "log_lines_dropped": self.log.dropped if self.log else 0,
            "on_arrival": self._arrivals.describe(),
            "on_arrival_problem": self._arrivals.problem,
            **self._agent.describeSpool(),
        }

    def _freshStatus(self) -> Deferred[dict[str, Any]]:
        return self._agent.survey().addCallback(lambda _: self._status())

    async def _answerStatus(self, request: object) -> AsyncIterator[object]:
        yield await self._freshStatus()

    def _status(self) -> dict[str, Any]:
        doing = status.describe(
            self._plan,
            self._agent,
            self._listeners.addresses,
            self._links,
            self._layers.sessions,
            self._reactor.seconds(),
        )
        return {
            "pid": os.getpid(),
            "spool": str(self._spool.root),
            "node_id": self.nodeID,
            "expiries": self._expiry.describe(),
            **self._overview(),
            **doing,
        }


def _listeningAddresses(plan: Plan) -> dict[str, str]:
    addresses = {one.label: one.address for one in plan.listeners} | {
        _METRICS: plan.settings.metrics
    }
    return {label: address for label, address in addresses.items() if address}


def _isFile(address: str) -> bool:
    return address.removeprefix(PROXY_PREFIX).startswith("unix:")
