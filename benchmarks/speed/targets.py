"""A case, and what it is held to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from .meter import Sample

OURS = "ours"
Measure = Callable[[Path], Sample]
"""Takes one measurement, with a new, empty folder for its files."""
Sides = dict[str, Measure | None]
"""None stands for a side whose program is not at hand."""
Round = dict[str, Sample]
"""One measurement of each side of a case, taken one straight after the other."""


@dataclass(frozen=True)
class Target:
    what: str
    ratio: Callable[[Round], float]
    """Higher is better. It raises `KeyError` if a side that it needs was not measured."""
    least: float
    inEveryRound: bool = False

    def ratios(self, rounds: list[Round]) -> list[float]:
        try:
            return [self.ratio(one) for one in rounds]
        except KeyError:
            return []

    def judged(self, ratios: list[float]) -> float:
        return min(ratios) if self.inEveryRound else median(ratios)


@dataclass(frozen=True)
class Case:
    name: str
    size: int
    sides: Sides
    targets: list[Target] = field(default_factory=list)
    oneAtATime: bool = False
    """Then a time says more than a rate."""


def rate(side: str, least: float, inEveryRound: bool = False) -> Target:
    def ratio(one: Round) -> float:
        return one[OURS]["rate"] / one[side]["rate"]

    return Target(f"our rate ÷ {side}", ratio, least, inEveryRound)


def thrift(side: str, least: float) -> Target:
    def ratio(one: Round) -> float:
        return one[side]["processor"] / one[OURS]["processor"]

    return Target(f"processor time of {side} ÷ ours", ratio, least)
