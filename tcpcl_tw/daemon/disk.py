"""Runs disk work in threads, so that it never stalls the reactor."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThreadPool
from twisted.python.failure import Failure
from twisted.python.threadpool import ThreadPool

T = TypeVar("T")
R = TypeVar("R")

_THREADS = 8
_LARGEST_GROUP = 256


class Disk:
    def __init__(self, reactor: Any) -> None:
        self.clock = reactor
        self.stopping = False
        self._pool = ThreadPool(0, _THREADS, "spool")
        self._jobs: set[Deferred[None]] = set()

    def start(self) -> None:
        self._pool.start()

    async def stop(self) -> None:
        """Let running work finish, and the work that it leads to."""
        self.stopping = True
        while self._jobs:
            await DeferredList(list(self._jobs))
        self._pool.stop()

    def run(self, work: Callable[..., R], *arguments: Any) -> Deferred[R]:
        result: Deferred[R] = Deferred()
        job = deferToThreadPool(self.clock, self._pool, work, *arguments).chainDeferred(result)
        self._jobs.add(job)
        job.addBoth(lambda _: self._jobs.discard(job))
        return result

    def sleep(self, seconds: float) -> Deferred[None]:
        return deferLater(self.clock, seconds)


class Grouper(Generic[T]):
    """Does like jobs together: all that came in while the last group was being done.

    `work` runs in a thread and gives an error or None for each job. `done` gets both.
    """

    def __init__(
        self,
        disk: Disk,
        work: Callable[[list[T]], Sequence[OSError | None]],
        done: Callable[[T, BaseException | None], None],
    ) -> None:
        self._disk = disk
        self._work = work
        self._done = done
        self._waiting: list[T] = []
        self._busy = False

    def add(self, job: T) -> None:
        self._waiting.append(job)
        if not self._busy:
            self._next()

    def _next(self) -> None:
        group = self._waiting[:_LARGEST_GROUP]
        del self._waiting[:_LARGEST_GROUP]
        self._busy = bool(group)
        if group:
            self._disk.run(self._work, group).addBoth(self._finished, group)

    def _finished(self, errors: Sequence[OSError | None] | Failure, group: list[T]) -> None:
        self._next()
        for n, job in enumerate(group):
            self._done(job, errors.value if isinstance(errors, Failure) else errors[n])
