"""Two daemons exchange bundles through a relay that cuts, stalls and delays, and are killed at
random, while a reader empties their inboxes. Exits 0 if no bundle was lost, corrupt or delivered
twice. The seed decides the bundles, the faults and the victims; the scheduler still decides what is
in flight at each."""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from random import Random

from ..daemon import Daemon, until
from ..relay import Fault, Relay
from .books import Books

_QUICK = ("--settle", "0", "--keepalive", "1", "--redial-min", "0.05", "--redial-max", "0.2")
_FAR = ("--node-id", "ipn:2.0", "--peer", "near,expect=ipn:1.0,trust-unauthenticated=true")
_LONGEST_REPRIEVE = 0.05
_MEAN_GAP = 100_000
"""Octets between two faults."""
_WEIGHTS = {"delay": 186, "stall": 1, "reset": 6, "close": 6}
_LONGEST = {"delay": 0.02, "stall": 3}
"""Some stalls outlast two keepalive intervals, and some do not."""


def _faults(seed: int, connection: int, way: str) -> Iterator[Fault]:
    dice = Random(f"{seed} {connection} {way}")
    while True:
        (kind,) = dice.choices(list(_WEIGHTS), list(_WEIGHTS.values()))
        gap = 1 + int(dice.expovariate(1 / _MEAN_GAP))
        yield Fault(gap, kind, dice.uniform(0, _LONGEST.get(kind, 0)))


def soak(root: Path, seed: int, bundles: int, kills: int, dialect: str) -> dict[str, int]:
    dice, began = Random(seed), time.monotonic()
    with (
        Daemon(root / "far", *_QUICK, *_FAR) as far,
        closing(Relay(partial(_faults, seed), far.port)) as relay,
    ):
        peer = f"far=127.0.0.1:{relay.port},dialect={dialect}"
        with Daemon(root / "near", *_QUICK, "--node-id", "ipn:1.0", "--peer", peer) as near:
            ways = [
                Books(dice, near.outbox("far"), far.inbox),
                Books(dice, far.outbox("near"), near.inbox),
            ]
            busyKills, victim = 0, near
            victim.kill()
            for kill in range(kills):
                victim.spawn()
                for number in range(bundles * kill // kills, bundles * (kill + 1) // kills):
                    ways[number % 2].post()
                victim.awaitReady()
                relay.target = far.port
                _awaitTraffic(ways)
                time.sleep(dice.random() ** 2 * _LONGEST_REPRIEVE)
                victim = dice.choice([near, far])
                victim.kill()
                relay.target = far.port if victim is near else None
                busyKills += bool(_audit(ways))
            victim.start()
            relay.target = far.port
            until(lambda: not _audit(ways))
    _audit(ways)
    return {
        "posted": sum(way.posted for way in ways),
        "octets": sum(way.octets for way in ways),
        "kills": kills,
        "kills with bundles waiting": busyKills,
        "delays": relay.faults["delay"],
        "stalls": relay.faults["stall"],
        "cuts": relay.faults["reset"] + relay.faults["close"],
        "arrived": sum(way.arrived for way in ways),
        "duplicates": sum(way.duplicates for way in ways),
        "lost": sum(len(way.lost) for way in ways),
        "corrupt": sum(way.corrupt for way in ways),
        "tracebacks": sum(daemon.log.read_text().count("Traceback") for daemon in (near, far)),
        "seconds": round(time.monotonic() - began),
    }


def _audit(ways: list[Books]) -> int:
    """How many bundles are still in the outboxes."""
    for way in ways:
        way.audit()
    return sum(way.waiting for way in ways)


def _awaitTraffic(ways: list[Books]) -> None:
    """So that a kill hits a daemon at work."""
    _audit(ways)
    before = sum(way.arrived for way in ways)
    until(lambda: not _audit(ways) or sum(way.arrived for way in ways) > before)


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--bundles", type=_positive, default=100_000)
    parser.add_argument("--kills", type=_positive, default=300)
    parser.add_argument("--dialect", default="v4", help="in any other, duplicates are allowed")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="tcpcl-soak-") as root:
        figures = soak(Path(root), options.seed, options.bundles, options.kills, options.dialect)
    for name, figure in figures.items():
        print(f"{name}: {figure}")
    faults = ["lost", "corrupt", "tracebacks", *["duplicates"] * (options.dialect == "v4")]
    return int(any(figures[name] for name in faults))


if __name__ == "__main__":
    sys.exit(main())
