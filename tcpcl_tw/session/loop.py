"""A loop that is never entered twice, which is why the agent may call in from any callback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Loop:
    """Every event changes some state and calls `run`. That repeats `step` until nothing changes.

    `runSoon` leaves it to the reactor's next turn, so that many events share one step.
    """

    __slots__ = ("_afterStep", "_again", "_step", "runSoon", "running")

    def __init__(self, step: Callable[[], None], runSoon: Callable[[], None]) -> None:
        self._step, self.runSoon = step, runSoon
        self._afterStep: list[Callable[[], None]] = []
        self._again = self.running = False

    def run(self) -> None:
        self._again = True
        if self.running:
            return
        self.running = True
        try:
            while self._again:
                self._again = False
                self._step()
                while self._afterStep:
                    self._again = True
                    self._afterStep.pop(0)()
        finally:
            self.running = False

    def afterStep(self, action: Callable[[], None]) -> None:
        self._afterStep.append(action)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the loop from acting on a change that is only half made."""
        running, self.running = self.running, True
        try:
            yield
        finally:
            self.running = running
        self.run()
