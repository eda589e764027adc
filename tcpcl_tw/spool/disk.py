"""Runs disk work in threads, so that it never stalls the reactor."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.threads import deferToThreadPool
from twisted.python.failure import Failure
from twisted.python.threadpool import ThreadPool

from ..common.waiting import Waiters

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
        self._retries: Waiters[None] = Waiters()

    def start(self) -> None:
        self._pool.start()

    async def stop(self) -> None:
        """Let running work finish, and the work that it leads to."""
        self.stopping = True
        self.retry()
        while self._jobs:
            await DeferredList(list(self._jobs))
        self._pool.stop()

    def run(self, work: Callable[..., R], *arguments: Any) -> Deferred[R]:
        result: Deferred[R] = Deferred()
        job = deferToThreadPool(self.clock, self._pool, work, *arguments).chainDeferred(result)
        self._jobs.add(job)
        job.addBoth(lambda _: self._jobs.discard(job))
        return result

    def whenWorthRetrying(self) -> Deferred[None]:
        return self._retries.wait()

    def retry(self) -> None:
        """Give all that failed for want of room another go, in the order of their failing."""
        self._retries.fire(None)


class Grouper(Generic[T, R]):
    """Does like jobs together: all that came in while the last group was being done.

    `work` runs in a thread and gives an outcome for each job. `done` gets both.
    """

    def __init__(
        self,
        disk: Disk,
        work: Callable[[list[T]], Sequence[R]],
        done: Callable[[T, R | BaseException], None],
    ) -> None:
        self._disk = disk
        self._work = work
        self._done = done
        self._waiting: list[T] = []
        self.idle = True

    def add(self, job: T) -> None:
        self._waiting.append(job)
        if self.idle:
            self._next()

    def _next(self) -> None:
        group = self._waiting[:_LARGEST_GROUP]
        del self._waiting[:_LARGEST_GROUP]
        self.idle = not group
        if group:
            self._disk.run(self._work, group).addBoth(self._finished, group)

    def _finished(self, outcomes: Sequence[R] | Failure, group: list[T]) -> None:
        self._next()
        for n, job in enumerate(group):
            if isinstance(outcomes, Failure):
                assert outcomes.value is not None
                self._done(job, outcomes.value)
            else:
                self._done(job, outcomes[n])
