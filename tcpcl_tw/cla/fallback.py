"""Chooses what to try next on a peer that will not have our best, and remembers what worked."""

from collections.abc import Sequence
from dataclasses import dataclass

from twisted.internet.interfaces import IReactorTime

from ..errors import NoAnswer, SessionAborted, SessionEnded, VersionMismatch
from ..session.states import ResumptionState
from ..wire.dialect import Dialect

_NOT_SPOKEN = (VersionMismatch, NoAnswer)
_CLOSES_BEFORE_BLAMING_THE_OFFER = 3
"""A close before the peer's SESS_INIT may be no more than a cut link."""


@dataclass(frozen=True)
class Approach:
    dialect: Dialect
    offersResumption: bool = True
    probeEnding: SessionEnded | None = None
    hasResumed: bool = False
    """The peer is one of ours, so a close or silence is the link's doing."""
    isAGuess: bool = False
    """We gave up resumption for closes that may all have been the link's doing."""


class Memory:
    """For each address that does not take the defaults: how to begin, and until when."""

    def __init__(self, clock: IReactorTime) -> None:
        self._now = clock.seconds
        self._entries: dict[str, tuple[Approach, float]] = {}
        self._answering: dict[str, float] = {}

    def recall(self, address: str, dialects: Sequence[Dialect]) -> Approach:
        approach, until = self._entries.get(address, (None, 0.0))
        if approach and self._now() < until and approach.dialect in dialects:
            return approach
        return Approach(dialects[0])

    def remember(self, address: str, approach: Approach, seconds: float) -> None:
        now = self._now()
        self._entries = {key: entry for key, entry in self._entries.items() if entry[1] > now}
        self._entries[address] = approach, now + seconds

    def answeredLately(self, address: str) -> bool:
        return self._now() < self._answering.get(address, 0)

    def noteAnswer(self, address: str, seconds: float) -> None:
        now = self._now()
        self._answering = {key: until for key, until in self._answering.items() if until > now}
        self._answering[address] = now + seconds


class Round:
    """One pass through the approaches."""

    def __init__(self, dialects: Sequence[Dialect], first: Approach) -> None:
        self.approach = self._first = first
        self.exhausted = False
        self._others = [dialect for dialect in dialects if dialect is not first.dialect]
        self._untried = list(self._others)
        self._closesOnOffer = 0
        self._probed = self._probedWithoutOffer = False

    def advance(self, ending: SessionEnded, atClose: ResumptionState | None) -> str | None:
        """Choose what follows a failure. `atClose` is None unless the peer just closed.

        Returns words for the log, unless we give up or fall back to another dialect.
        """
        approach = self.approach
        if ending is approach.probeEnding:
            self.approach, self._untried = self._first, list(self._others)
            self._probed |= approach.offersResumption
        elif atClose is ResumptionState.DECLINED:
            self.approach = Approach(approach.dialect, False)
        elif isinstance(ending, VersionMismatch if approach.hasResumed else _NOT_SPOKEN):
            self._nextDialect(ending, atClose)
            return None
        elif atClose is ResumptionState.OFFERED and not approach.hasResumed:
            # It has answered in this dialect, so earlier silence in it was the link's doing.
            self._probed = False
            self._closesOnOffer += 1
            if self._closesOnOffer == _CLOSES_BEFORE_BLAMING_THE_OFFER:
                self._blameTheOffer()
        else:
            self.exhausted = True
            return None
        withdrawn = atClose and not self.approach.offersResumption
        return "we dial again without that item" if withdrawn else "we dial again"

    def _blameTheOffer(self) -> None:
        """The link may just have healed, so the first call without the offer is only a probe."""
        why = "the peer is up, so the resumption item gets another try"
        probeEnding = None if self._probedWithoutOffer else SessionAborted(why)
        self.approach = Approach(self.approach.dialect, False, probeEnding, isAGuess=True)
        self._closesOnOffer, self._probedWithoutOffer = 0, True

    def _nextDialect(self, ending: SessionEnded, atClose: ResumptionState | None) -> None:
        probeEnding, isAGuess = self.approach.probeEnding, False
        if isinstance(ending, VersionMismatch) and (version := ending.version) is not None:
            # The version that the peer spoke, then the older ones that it may also speak.
            fitting = [d for d in self._untried if (d.version or 0) <= version]
            self._untried = sorted(fitting, key=lambda dialect: dialect.version != version)
        elif atClose is ResumptionState.POSSIBLE and self.approach.dialect.canResume:
            # Behind a relay, a node that is down closes too. Falling back would cost resumption.
            why = f"the peer is up, so {self._first.dialect.name} gets another try"
            probeEnding = None if self._probed else SessionAborted(why)
            isAGuess = True
        self.exhausted = not self._untried
        if self._untried:
            dialect = self._untried.pop(0)
            self.approach = Approach(dialect, probeEnding=probeEnding, isAGuess=isAGuess)
