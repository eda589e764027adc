"""What the two ends of a run share. The receiver prints its port, its start and its result."""

import json
import time
from dataclasses import dataclass, field
from statistics import median
from typing import Any

Sample = dict[str, float]
"""One measurement: `rate` in bundles a second, and `processor` in seconds for each bundle."""


@dataclass
class Run:
    size: int
    seconds: float
    warmUp: float = 0.5
    certificates: str | None = None
    """A folder with ca.crt and the two nodes' files, if TLS is wanted."""
    port: int = 0
    sessions: int = 1
    oneAtATime: bool = False
    echoes: bool = False
    """The receiver sends each bundle back, and only then does the next one go."""
    collectsCycles: bool = True
    settings: dict[str, Any] = field(default_factory=dict)


def middle(samples: list[Sample]) -> Sample:
    return {key: median(sample[key] for sample in samples) for key in samples[0]}


def announce(value: object) -> None:
    print(json.dumps(value), flush=True)


class Meter:
    """Times a receiver that has no timers of its own."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._from = time.monotonic() + run.warmUp
        self._began: float | None = None
        self._octets = 0

    def count(self, octets: int) -> bool:
        """False once the result is out."""
        now = time.monotonic()
        if self._began is None:
            if now >= self._from:
                self._began = now
                announce("began")
            return True
        self._octets += octets
        if now - self._began < self._run.seconds:
            return True
        announce({"rate": self._octets / self._run.size / (now - self._began)})
        return False
