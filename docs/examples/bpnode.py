"""A small BPv7 node on every installed convergence layer: `python bpnode.py bpnode.toml`.

It delivers what is addressed to it, answers pings, and forwards the rest by a static table. A
bundle is on disk before it is acknowledged, and stays there until the next hop has taken it.
docs/example-node.md has a configuration, and what a full agent would add.
"""

import os
import sys
import time
import tomllib
import uuid
from pathlib import Path
from typing import Any

import cbor2
from pyd3tn.bundle7 import BundleProcFlag, PrimaryBlock, serialize_bundle7
from pyd3tn.eid import get_node_id
from twisted.application.service import MultiService
from twisted.internet.defer import Deferred, DeferredQueue
from twisted.internet.task import react
from twisted.internet.threads import deferToThread
from twisted.logger import Logger, globalLogBeginner, textFileLogObserver
from twisted.plugin import getPlugins

from tcpcl_tw import BundleAgent, RefusalReason, sameNode
from tcpcl_tw.errors import CLAError, Refusal, SessionEnded, TransferFailed
from tcpcl_tw.interfaces import ICLAPeer, ICLAPlugin, ICLASession

ECHO = (".2047", "/echo")
"""How the endpoint that answers pings ends, under ipn and under dtn."""
RETRY_SECONDS = 5

log = Logger("bpnode")


class Route:
    """The files that wait for one next hop."""

    def __init__(self, reactor: Any, peer: ICLAPeer) -> None:
        self.reactor = reactor
        self.peer = peer
        self.queue: DeferredQueue[Path] = DeferredQueue()

    async def run(self) -> None:
        while True:
            path = await self.queue.get()
            try:
                session = await self.peer.whenConnected()
                with path.open("rb") as file:
                    await session.send(file)
                path.unlink()
                log.info("forwarded {name}", name=path.name)
            except (TransferFailed, OSError) as error:
                log.warn("will try {name} again: {error}", name=path.name, error=error)
                self.reactor.callLater(RETRY_SECONDS, self.queue.put, path)
            except SessionEnded:  # The node is stopping.
                return


class Node(BundleAgent):
    def __init__(self, nodeID: str, store: Path) -> None:
        self.nodeID = nodeID
        self.routes: dict[str, Route] = {}
        self.queued, self.delivered = store / "queued", store / "delivered"
        self.queued.mkdir(parents=True, exist_ok=True)
        self.delivered.mkdir(exist_ok=True)

    async def bundleReceived(self, session: ICLASession, bundle: bytes) -> None:
        """The last ack waits until this is done."""
        await self.dispatch(bundle)

    async def dispatch(self, bundle: bytes) -> None:
        primary, node, payload = parse(bundle)
        source, destination = str(primary.source), str(primary.destination)
        if not sameNode(node, self.nodeID):
            self.forward(await deferToThread(save, self.queued, bundle), node)
        elif primary.has_flag(BundleProcFlag.IS_FRAGMENT):
            raise Refusal(RefusalReason.NOT_ACCEPTABLE, "this node does not reassemble")
        elif not destination.endswith(ECHO):
            path = await deferToThread(save, self.delivered, payload)
            log.info("delivered {name} for {to!r}", name=path.name, to=destination)
        elif source != "dtn:none" and not source.endswith(ECHO):  # Two echoes would never stop.
            await self.dispatch(serialize_bundle7(destination, source, payload))

    def forward(self, path: Path, node: str) -> None:
        for reached, route in self.routes.items():
            if sameNode(reached, node):
                route.queue.put(path)
                return
        log.warn("keeping {name}: no route to {node!r}", name=path.name, node=node)

    def resume(self) -> None:
        """Take up what an earlier run left."""
        for path in sorted(self.queued.glob("[0-9]*")):
            _, node, _ = parse(path.read_bytes())
            self.forward(path, node)


def parse(bundle: bytes) -> tuple[PrimaryBlock, str, bytes]:
    """The primary block, the node that the bundle is for, and the payload."""
    try:
        # pyd3tn's Bundle.parse rejects block types that it does not know, such as ION's.
        first, *_, last = cbor2.loads(bundle)
        primary = PrimaryBlock.from_cbor(first)
        return primary, get_node_id(str(primary.destination)), memoryview(last[4]).tobytes()
    except Exception:  # pyd3tn has no error of its own for a malformed bundle.
        raise Refusal(RefusalReason.NOT_ACCEPTABLE, "not a BPv7 bundle") from None


def save(folder: Path, octets: bytes) -> Path:
    """Make a file that appears whole and outlasts a power cut. This blocks."""
    name = f"{time.time_ns()}-{uuid.uuid4().hex[:8]}"
    partial = folder / f".{name}"
    with partial.open("xb") as file:
        file.write(octets)
        file.flush()
        os.fsync(file)
    path = partial.rename(folder / name)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
    return path


async def main(reactor: Any, config: dict[str, Any]) -> None:
    listeners, routes = config.pop("listen", []), config.pop("route", {})
    node = Node(config["node-id"], Path(config.pop("store", "store")))
    layers = MultiService()
    try:
        for plugin in getPlugins(ICLAPlugin):
            cla = plugin.buildCLA(reactor, node, config)
            cla.setName(plugin.name)
            cla.setServiceParent(layers)
        for reached, entry in routes.items():
            cla = layers.getServiceNamed(entry.pop("cla", "tcpcl"))
            node.routes[reached] = route = Route(reactor, cla.addPeer(entry.pop("address"), entry))
            Deferred.fromCoroutine(route.run())
        node.resume()
        for entry in listeners:
            cla = layers.getServiceNamed(entry.pop("cla", "tcpcl"))
            await cla.listen(entry.pop("address"), entry)
    except CLAError as error:
        raise SystemExit(f"bpnode: {error}") from None
    layers.startService()
    reactor.addSystemEventTrigger("before", "shutdown", layers.stopService)
    log.info("ready, with {names}", names=", ".join(sorted(cla.name for cla in layers)))
    await Deferred()  # Until SIGTERM or Ctrl-C.


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python bpnode.py bpnode.toml")
    globalLogBeginner.beginLoggingTo([textFileLogObserver(sys.stdout)], redirectStandardIO=False)
    react(main, [tomllib.loads(Path(sys.argv[1]).read_text())])
