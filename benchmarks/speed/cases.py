"""What is measured, and against what."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from . import hdtn, spools
from .meter import Run
from .pair import measure

Measure = Callable[[], dict[str, float]]

_SIZES = {"100 B": 100, "1 kB": 1000, "64 KiB": 2**16, "1 MiB": 2**20}
_NO_COLLECTOR = "ours with gc.disable()"


@dataclass
class Case:
    name: str
    size: int
    sides: dict[str, Measure]
    """The first is ours."""
    against: tuple[str, ...]
    """Ours is held against the slowest of these."""
    target: float


def cases(seconds: float, certificates: str) -> list[Case]:
    found = []
    for security, folder in (("TCP", None), ("TLS", certificates)):
        for name, size in _SIZES.items():
            run = Run(size, seconds, certificates=folder)
            sides: dict[str, Measure] = {"ours": partial(measure, "ours", run)}
            if hdtn.available():
                sides["HDTN"] = partial(hdtn.measure, run)
            if not folder:
                sides["pyd3tn"] = partial(measure, "d3tn", run)
            if size == 2**20:
                sides[f"raw {security}"] = partial(measure, "raw", run)
            target = 0.85 if size > 1000 else 2.0 if folder else 1.0
            found.append(Case(f"{name}, {security}", size, sides, ("HDTN",), target))

    def ours(run: Run, **changes: object) -> Measure:
        return partial(measure, "ours", replace(run, **changes))

    small, large = Run(1000, seconds), Run(2**20, seconds)
    for name, run in (("1 kB", small), ("1 MiB", large)):
        sides = {"ours": ours(run, settings={"dialect": "v3"}), "our v4": ours(run)}
        found.append(Case(f"v3, {name}", run.size, sides, ("our v4",), 0.9))
    for name, run in (("1 kB", small), ("1 MiB", large)):
        sides = {"ours": ours(run, sessions=100, warmUp=2), "one session": ours(run)}
        if run is small:
            sides[_NO_COLLECTOR] = ours(run, sessions=100, warmUp=2, collectsCycles=False)
        found.append(Case(f"100 sessions, {name}", run.size, sides, ("one session",), 0.8))

    single = Run(100, seconds, oneAtATime=True)
    sides = {"ours": ours(single), "Twisted echo": partial(measure, "echo", single)}
    found.append(Case("100 B, one at a time", 100, sides, ("Twisted echo",), 0.5))

    far = replace(small, warmUp=3)
    sides = {
        "ours": partial(measure, "ours", far, delayed=True),
        "raw TCP": partial(measure, "raw", far, delayed=True),
        "our loopback": ours(small),
        _NO_COLLECTOR: partial(measure, "ours", replace(far, collectsCycles=False), delayed=True),
    }
    found.append(Case("1 kB, 200 ms round trip", 1000, sides, ("raw TCP", "our loopback"), 0.9))

    sides = {
        "ours": partial(spools.daemons, 20_000, 1000),
        "loop": partial(spools.loop, 5000, 1000),
    }
    found.append(Case("spool, 1 kB", 1000, sides, ("loop",), 1.5))
    sides = {"ours": partial(spools.daemons, 1, 2**30), "cp and sync": partial(spools.copy, 2**30)}
    found.append(Case("spool, 1 GiB", 2**30, sides, ("cp and sync",), 0.7))
    return found
