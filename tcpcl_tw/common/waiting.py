"""One event that many can wait for."""

from typing import Generic, TypeVar

from twisted.internet.defer import Deferred

T = TypeVar("T")


class Waiters(Generic[T]):
    """Hands out Deferreds and fires them together. One that is cancelled is forgotten."""

    __slots__ = ("waiting",)

    def __init__(self) -> None:
        self.waiting: list[Deferred[T]] = []

    def wait(self) -> Deferred[T]:
        waiter: Deferred[T] = Deferred(self._forget)
        self.waiting.append(waiter)
        return waiter

    def fire(self, result: T) -> None:
        waiting, self.waiting = self.waiting, []
        for waiter in waiting:
            if not waiter.called:
                waiter.callback(result)

    def fail(self, error: Exception) -> None:
        waiting, self.waiting = self.waiting, []
        for waiter in waiting:
            if not waiter.called:
                waiter.errback(error)

    def _forget(self, waiter: Deferred[T]) -> None:
        if waiter in self.waiting:
            self.waiting.remove(waiter)
