"""Two daemons exchange bundles through a relay that cuts, stalls and delays, and are killed at
random. Exits 0 if no bundle was lost or corrupt. The seed decides the bundles, the faults and the
victims; the scheduler still decides what is in flight at each."""

import argparse
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from random import Random

from ..daemon import Daemon, until
from .books import Books
from .relay import Relay

_QUICK = ("--settle", "0", "--keepalive", "1", "--redial-min", "0.05", "--redial-max", "0.2")
_LONGEST_REPRIEVE = 0.05


def soak(root: Path, seed: int, bundles: int, kills: int) -> dict[str, int]:
    dice = Random(seed)
    farFlags = ("--node-id", "ipn:2.0", "--peer", "near,expect=ipn:1.0,trust-unauthenticated=true")
    with Daemon(root / "far", *_QUICK, *farFlags) as far, closing(Relay(seed, far.port)) as relay:
        nearFlags = ("--node-id", "ipn:1.0", "--peer", f"far=127.0.0.1:{relay.port}")
        with Daemon(root / "near", *_QUICK, *nearFlags) as near:
            ways = [
                Books(dice, near.outbox("far"), far.inbox),
                Books(dice, far.outbox("near"), near.inbox),
            ]
            busyKills = 0
            for kill in range(kills):
                for number in range(bundles * kill // kills, bundles * (kill + 1) // kills):
                    ways[number % 2].post()
                _awaitTraffic(ways)
                time.sleep(dice.random() ** 2 * _LONGEST_REPRIEVE)
                victim = dice.choice([near, far])
                victim.kill()
                busyKills += bool(_audit(ways))
                victim.start(*(("--dialect", dice.choice(["v4", "v3"])) if victim is near else ()))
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
    parser.add_argument("--bundles", type=_positive, default=10_000)
    parser.add_argument("--kills", type=_positive, default=100)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="tcpcl-soak-") as root:
        figures = soak(Path(root), options.seed, options.bundles, options.kills)
    for name, figure in figures.items():
        print(f"{name}: {figure}")
    return int(any(figures[name] for name in ("lost", "corrupt", "tracebacks")))


if __name__ == "__main__":
    sys.exit(main())
