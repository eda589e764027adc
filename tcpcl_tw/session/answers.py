"""Keeps acks and refusals in order while earlier bundles wait on the agent."""

from collections import deque


class Slot:
    """The place in line of a bundle's last answer, and the answers that queue behind it."""

    __slots__ = ("answer", "behind", "length")

    def __init__(self, length: int) -> None:
        self.length = length
        self.answer: bytes | None = None
        self.behind: list[bytes] = []


class Answers:
    """Order is all that ties an answer to its bundle in v3, and v4 demands it for refusals."""

    __slots__ = ("_aside", "_line", "_out", "_sealed", "held", "waiting", "waitingOctets")

    def __init__(self, out: list[bytes]) -> None:
        self._out = out
        self._line: deque[Slot] = deque()
        self._aside: Slot | None = None
        self._sealed = False
        self.held = self.waiting = self.waitingOctets = 0

    def add(self, answer: bytes) -> None:
        if self._sealed or not answer:
            return
        if self._line:
            self._line[-1].behind.append(answer)
            self.held += 1
        else:
            self._out.append(answer)

    def reserve(self, length: int, slow: bool = False) -> Slot:
        """One bundle at a time that is `slow` to check stands aside, and holds up no other."""
        slot = Slot(length)
        if slow and self._aside is None:
            self._aside = slot
            self.waiting += 1
        elif not self._sealed:
            self._line.append(slot)
            self.waiting += 1
            self.waitingOctets += length
        return slot

    def resolve(self, slot: Slot, answer: bytes) -> None:
        slot.answer = answer
        if slot is self._aside:
            self._aside = None
            self.waiting -= 1
            self.add(answer)
        line, out = self._line, self._out
        while line and (first := line[0]).answer is not None:
            self._release(line.popleft())
            out.append(first.answer)
            out += first.behind

    def dropFrom(self, slot: Slot | None) -> None:
        """Never send this answer or a later one: the peer would credit it to the wrong bundle."""
        self._sealed = True
        while slot in self._line:
            self._release(self._line.pop())

    def _release(self, slot: Slot) -> None:
        self.waiting -= 1
        self.waitingOctets -= slot.length
        self.held -= len(slot.behind)
