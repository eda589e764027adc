"""hardy with an external convergence layer: our daemon, or hardy's own tcpclv4-server.

hardy keeps bundles on disk, as it does by default, unless `run.settings` has "store": "memory".
"""

import json
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tcpcl_tw.bundle.writing import PrimaryBlock, makeBundle

from ..daemon import Daemon, isEmpty, processorSeconds, until
from .isolation import inOwnNetwork, whenListening
from .meter import Run, Sample
from .pair import running

_PROGRAMS = ("hardy-bpa-server", "hardy-tcpclv4-server", "bp")
_FEED_PORT = 4600
_BACKLOG_PER_SECOND = {"disk": 400, "memory": 2500}
_PING_INTERVALS = {"disk": 0.1, "memory": 0.02}
"""Longer than a round trip, or a ping would measure the queue of those before it."""
_FEWEST_PINGS = 20
_UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}


def available() -> bool:
    return all(map(shutil.which, _PROGRAMS))


class _Nodes(ExitStack):
    """Node N is ipn:N.0. Its processes end with the `with` block."""

    def __init__(self, run: Run, layer: str) -> None:
        super().__init__()
        self.root = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.store = run.settings.get("store", "disk")
        self._layer = layer
        self._pids: list[int] = []

    def processorSeconds(self) -> float:
        return sum(map(processorSeconds, self._pids))

    def startHardy(self, node: int, **more: object) -> None:
        home = self.root / f"hardy{node}"
        stores = {
            "disk": {
                "metadata": {"type": "sqlite", "db-dir": str(home / "metadata")},
                "bundle": {"type": "localdisk", "store-dir": str(home / "bundles")},
            },
            "memory": {"metadata": {"type": "memory"}, "bundle": {"type": "memory"}},
        }
        config = {
            "node-ids": [f"ipn:{node}.0"],
            "grpc": {"address": f"127.0.0.1:{50050 + node}", "services": ["cla"]},
            "storage": stores[self.store],
            "built-in-services": {"echo": [7]},
        }
        self._start("hardy-bpa-server", node, config | more)
        whenListening(50050 + node)

    def startLayer(self, node: int, dials: int | None = None) -> None:
        hardy, address = f"127.0.0.1:{50050 + node}", f"127.0.0.1:{4550 + node}"
        peers = [f"127.0.0.1:{4550 + dials}"] if dials else []
        if self._layer == "ours":
            flags = ["--agent", f"hardy={hardy}", "--listen", address, "--trust-unauthenticated"]
            daemon = Daemon(self.root / f"ours{node}", *flags, *(f"--peer=far={p}" for p in peers))
            daemon.spawn()
            self.callback(daemon.kill)
            self._pids.append(daemon.process.pid)
        else:
            config = {"bpa-address": f"http://{hardy}", "address": address, "peers": peers}
            self._start("hardy-tcpclv4-server", node, config)
        whenListening(4550 + node)

    def _start(self, program: str, node: int, config: dict[str, object]) -> None:
        path = self.root / f"{program}{node}.json"
        path.write_text(json.dumps(config))
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._pids.append(self.enter_context(running([program, "-c", str(path)], **quiet)).pid)


@inOwnNetwork
def flood(run: Run, layer: str) -> Sample:
    """A backlog in node 1 drains to node 2. Echo requests in it tell when it starts and ends."""
    with _Nodes(run, layer) as nodes:
        count = int(run.seconds * _BACKLOG_PER_SECOND[nodes.store])
        (routes := nodes.root / "routes").write_text("ipn:9.* via ipn:1.0\n")
        feed = {"name": "feed", "type": "tcpclv4", "address": f"127.0.0.1:{_FEED_PORT}"}
        nodes.startHardy(1, clas=[feed])
        nodes.startHardy(2, **{"static-routes": {"routes-file": str(routes)}})
        flags = ("--node-id=ipn:9.0", "--settle=0", f"--peer=hardy=127.0.0.1:{_FEED_PORT}")
        feeder = nodes.enter_context(Daemon(nodes.root / "feeder", *flags))
        for service, many in ((1, count // 5), (7, 1), (1, count), (7, 1)):
            _feed(feeder, f"ipn:2.{service}", many, run.size)
        nodes.startLayer(2)
        nodes.startLayer(1, dials=2)

        def readings(echoes: int) -> tuple[float, float]:
            until(lambda: len(os.listdir(feeder.inbox)) >= echoes, 90)
            return time.monotonic(), nodes.processorSeconds()

        (began, before), (ended, after) = readings(1), readings(2)
    return {"rate": count / (ended - began), "processor": (after - before) / count}


def _feed(feeder: Daemon, destination: str, count: int, size: int) -> None:
    outbox, hidden = feeder.outbox("hardy"), feeder.spool / "next"
    for number in range(count):
        hidden.write_bytes(makeBundle(PrimaryBlock("ipn:9.1", destination, 10**6), bytes(size)))
        hidden.rename(outbox / f"{number:06}")
    until(lambda: isEmpty(outbox), 90)


@inOwnNetwork
def ping(run: Run, layer: str) -> Sample:
    """hardy's `bp ping` calls the layer, and the echo service of the hardy behind it answers."""
    with _Nodes(run, layer) as nodes:
        interval = _PING_INTERVALS[nodes.store]
        count = max(int(run.seconds / interval), _FEWEST_PINGS)
        command = f"bp ping -c {count} -i {1000 * interval:g}ms -W 10s -S ipn:9.1 ipn:1.7"
        nodes.startHardy(1)
        nodes.startLayer(1)
        time.sleep(run.warmUp)
        before = nodes.processorSeconds()
        report = subprocess.check_output(
            [*command.split(), "127.0.0.1:4551"], text=True, stderr=subprocess.DEVNULL
        )
        spent = nodes.processorSeconds() - before
    roundTrips = [
        sum(int(amount) * _UNITS[unit] for amount, unit in re.findall(r"(\d+)(\w+)", shown))
        for shown in re.findall(r"rtt=(.*)", report)
    ]
    # bp overlooks a reply that comes before it has noted the request.
    if len(roundTrips) < 0.8 * count:
        raise RuntimeError(f"pings were lost: {report}")
    return {"rate": 1 / statistics.median(roundTrips), "processor": spent / count}
