"""Finds out what a row of refusals means, where they name no transfer.

RFC 7242 has one refusal for each bundle. IBR-DTN sends one for each segment that it has not
acknowledged. Read the first way, its answers soon outnumber the bundles.
"""

from collections import deque
from collections.abc import Iterable
from math import inf

from ..wire.messages import Ack, Refuse
from .states import RefusalState
from .transfer import Transfer


class Doubt:
    """Holds the answers from the first one that can be read in two ways."""

    def __init__(self, running: Iterable[Transfer], repeats: int) -> None:
        self.answers: list[Ack | Refuse] = []
        self.deadline = inf
        """When to give up waiting for the next answer."""
        self._onceABundle = _Reading(running, None)
        self._onceASegment = _Reading(running, repeats)

    def add(self, answer: Ack | Refuse) -> RefusalState:
        self.answers.append(answer)
        self.deadline = inf
        if not self._onceASegment.fits(answer):
            return RefusalState.ONCE_A_BUNDLE
        if not self._onceABundle.fits(answer):
            return RefusalState.ONCE_A_SEGMENT
        return RefusalState.IN_DOUBT


class _Reading:
    def __init__(self, running: Iterable[Transfer], repeats: int | None) -> None:
        self._transfers = deque(running)
        self._repeats = repeats
        """The refusals still to come for the last transfer; None if the peer repeats none."""
        self._acked = 0

    def fits(self, answer: Ack | Refuse) -> bool:
        if self._repeats:
            self._repeats -= 1
            return isinstance(answer, Refuse)
        if not self._transfers:
            return False
        transfer = self._transfers[0]
        if isinstance(answer, Ack):
            if not self._acked <= answer.length <= transfer.sent:
                return False
            self._acked = answer.length
            if answer.length < transfer.length:
                return True
        elif self._repeats is not None:
            self._repeats = max(transfer.unanswered(self._acked) - 1, 0)
        self._transfers.popleft()
        self._acked = 0
        return True
