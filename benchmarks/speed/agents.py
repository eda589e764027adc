"""Each end of hardy's and of dtn7-rs's own v4, with default settings and a store in memory.

Neither project has a program that runs the layer alone, so each end is measured inside its agent,
against a `Caller`. The processor time is the agent's alone.
"""

import json
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from threading import Thread

from pyd3tn.bundle7 import CRCType, serialize_bundle7

from ..daemon import processorSeconds
from .caller import Caller
from .isolation import inOwnNetwork, whenListening
from .meter import Run, Sample, middle
from .pair import running

_PORT = 4556
_COMMANDS = {
    "hardy": ["hardy-bpa-server", "-c", "hardy.json"],
    "dtn7-rs": ["dtnd", "--nodeid", "2", "--disable_nd", "--cla", f"tcp:port={_PORT}"],
}
_HARDY = {
    "node-ids": ["ipn:2.0"],
    "storage": {"metadata": {"type": "memory"}, "bundle": {"type": "memory"}},
    "clas": [{"name": "v4", "type": "tcpclv4", "address": f"127.0.0.1:{_PORT}"}],
}
_BATCH = 2**18
_BACKLOG = 50
"""Short, since each bundle of a long one costs hardy's store several times as much."""
NAMES = list(_COMMANDS)


def available(agent: str) -> bool:
    return bool(shutil.which(_COMMANDS[agent][0]))


@inOwnNetwork
def receiver(agent: str, run: Run, root: Path) -> Sample:
    """The agent gets what it drops soonest: hardy no bundle at all, dtn7-rs one that it knows."""
    bundle = bytes(run.size) if agent == "hardy" else _bundle("ipn:2.1", run.size, 0)
    batch = [bundle] * max(1, _BATCH // len(bundle))
    with _started(agent, root) as pid:
        caller = Caller(_PORT, b"ipn:1.0")

        def keepSending() -> None:
            with suppress(OSError):
                while True:
                    caller.send(batch)

        def countAcks() -> int:
            return list(caller.acknowledged(max(16, len(batch)))).count(len(bundle))

        Thread(target=keepSending, daemon=True).start()
        _timed(countAcks, pid, run.warmUp)
        return _timed(countAcks, pid, run.seconds)


@inOwnNetwork
def sender(agent: str, run: Run, root: Path) -> Sample:
    """The agent drains backlogs that it has taken in, parsed and stored before the timing."""
    samples, numbers = [], count()
    with _started(agent, root) as pid:
        source, sink = Caller(_PORT, b"ipn:1.0"), Caller(_PORT, b"ipn:3.0")
        _whenAtRest(pid)
        end = time.monotonic() + run.seconds
        while time.monotonic() < end:
            for _ in range(_BACKLOG):
                source.send([bundle := _bundle("ipn:3.1", run.size, next(numbers))])
                while next(source.acknowledged(1)) < len(bundle):
                    pass
            _whenAtRest(pid)
            samples.append(_timed(lambda: sink.receive() or 1, pid, 60, _BACKLOG))
    return middle(samples)


@contextmanager
def _started(agent: str, root: Path) -> Iterator[int]:
    (root / "hardy.json").write_text(json.dumps(_HARDY))
    quiet = subprocess.DEVNULL
    with running(_COMMANDS[agent], cwd=root, stdout=quiet, stderr=quiet) as process:
        whenListening(_PORT)
        yield process.pid


def _bundle(destination: str, size: int, number: int) -> bytes:
    """The size is that of the payload, which has no CRC."""
    how = {"sequence_number": number, "crc_type_canonical": CRCType.NONE}
    return serialize_bundle7("ipn:1.1", destination, bytes(size), **how)


def _whenAtRest(pid: int) -> None:
    before = -1.0
    while (now := processorSeconds(pid)) - before > 0.0005:
        before = now
        time.sleep(0.02)


def _timed(step: Callable[[], int], pid: int, seconds: float, most: int = 2**63) -> Sample:
    """Each `step` gives the number of bundles that it saw pass."""
    began, before, bundles = time.monotonic(), processorSeconds(pid), 0
    while bundles < most and time.monotonic() < began + seconds:
        bundles += step()
    took, spent = time.monotonic() - began, processorSeconds(pid) - before
    return {"rate": bundles / took, "processor": spent / bundles}
