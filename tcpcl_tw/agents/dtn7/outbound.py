"""Stores the bundles that dtnd gives us. It has deleted its copies, and cannot be held back."""

from collections.abc import Callable
from contextlib import suppress

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.internet.task import deferLater

from ...common.text import describeError
from ...common.waiting import Waiters
from ...errors import Refusal
from ..spool.agent import SpoolAgent

_OCTETS_IN_MEMORY = 128 * 2**20
_PATIENCE = 3.0


class Outbound:
    def __init__(
        self, clock: IReactorTime, spooler: SpoolAgent, congested: Callable[[str], None]
    ) -> None:
        """`congested` is to keep further bundles from coming, for as long as `problem` is set."""
        self._clock = clock
        self._spooler = spooler
        self._congested = congested
        self._unstored: dict[object, bytes] = {}
        self._octets = 0
        self._drained: Waiters[None] = Waiters()
        self._watch: IDelayedCall | None = None
        self.problem: str | None = None

    def store(self, peer: str | None, bundle: bytes, label: str) -> None:
        """For an unknown peer, it goes into `failed/`."""
        token = object()
        self._unstored[token] = bundle
        self._octets += len(bundle)
        Deferred.fromCoroutine(self._store(token, peer, bundle, label))
        if self._octets > _OCTETS_IN_MEMORY:
            self._complain("it gives us bundles faster than the spool takes them")
        if self._watch is None:
            self._watchOldest()

    async def stop(self) -> list[bytes]:
        """Returns the bundles that are still not stored."""
        if self._unstored:
            patience = self._clock.callLater(_PATIENCE, self._drained.fire, None)
            await self._drained.wait()
            if patience.active():
                patience.cancel()
        if self._watch:
            self._watch.cancel()
        left, self._unstored = self._unstored, {}
        return list(left.values())

    async def _store(self, token: object, peer: str | None, bundle: bytes, label: str) -> None:
        with suppress(CancelledError):
            while token in self._unstored and not await self._tryToStore(peer, bundle, label):
                await deferLater(self._clock, _PATIENCE)
        self._unstored.pop(token, None)
        self._octets -= len(bundle)
        if not self._unstored:
            self.problem = None
            self._drained.fire(None)

    async def _tryToStore(self, peer: str | None, bundle: bytes, label: str) -> bool:
        why = f"dtnd gave it for {label}, which is none of our peers"
        if peer:
            try:
                await self._spooler.put(peer, bundle)
            except Refusal as refusal:
                why = f"outbox/{peer} did not take it from dtnd: {refusal}"
            else:
                return True
        try:
            await self._spooler.putAside(bundle, why)
        except OSError as error:
            self._complain(f"the spool cannot store its bundles: {describeError(error)}")
            return False
        return True

    def _watchOldest(self, earlier: object = None) -> None:
        self._watch = None
        if earlier in self._unstored:
            self._complain("an outbox has no room for its bundles")
        elif self._unstored:
            oldest = next(iter(self._unstored))
            self._watch = self._clock.callLater(_PATIENCE, self._watchOldest, oldest)

    def _complain(self, problem: str) -> None:
        if self.problem is None:
            self.problem = problem
            self._congested(problem)
