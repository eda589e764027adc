"""Counts what has happened. Every key comes from the configuration or from a fixed set."""

from collections import Counter, defaultdict
from dataclasses import dataclass


@dataclass(slots=True)
class _Tally:
    bundles: int = 0
    octets: int = 0


class Counters:
    def __init__(self) -> None:
        self._tallies: dict[tuple[str, str, str], _Tally] = defaultdict(_Tally)
        self.endings: Counter[tuple[str, str]] = Counter()
        """Sessions, by listener or peer and the class of their ending."""
        self.setAside: Counter[str] = Counter()
        """Files moved to `failed/`, by peer."""

    def count(self, label: str, direction: str, outcome: str, octets: int = 0) -> None:
        tally = self._tallies[label, direction, outcome]
        tally.bundles += 1
        tally.octets += octets

    @property
    def bundles(self) -> dict[tuple[str, str, str], int]:
        """By listener or peer, direction and outcome."""
        return {key: tally.bundles for key, tally in self._tallies.items()}

    @property
    def octets(self) -> Counter[tuple[str, str]]:
        """Of the bundles that got through, by listener or peer and direction."""
        octets = Counter[tuple[str, str]]()
        for (label, direction, _), tally in self._tallies.items():
            octets[label, direction] += tally.octets
        return octets
