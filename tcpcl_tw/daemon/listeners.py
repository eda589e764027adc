"""The ports that the daemon has open, and the change from one set of them to another."""

from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.interfaces import IListeningPort
from twisted.logger import Logger

from ..common.text import describeAddress
from ..errors import CLAError
from .host import hasHostName, mayCollide

_log = Logger("tcpcl")


@dataclass(frozen=True)
class Listener:
    """One of the plan's, or that of the metrics."""

    label: str
    address: str
    settings: object
    """If these differ in a new plan, the port is opened anew."""
    listen: Callable[[], Awaitable[IListeningPort]] = field(compare=False)


class Listeners:
    def __init__(self) -> None:
        self._open: dict[str, tuple[Listener, IListeningPort]] = {}

    @property
    def addresses(self) -> dict[str, str]:
        """By label, with the port that was bound."""
        return {label: describeAddress(port.getHost()) for label, (_, port) in self._open.items()}

    async def add(self, listeners: Iterable[Listener]) -> None:
        """Open those that are not open yet. Raises `CLAError`."""
        # A name takes those of its addresses that the others leave.
        for listener in sorted(listeners, key=lambda listener: hasHostName(listener.address)):
            if listener.label not in self._open:
                self._open[listener.label] = listener, await listener.listen()

    async def change(self, wanted: Collection[Listener], adopt: Callable[[], None]) -> None:
        """Raises `CLAError` if a port or `adopt` does, with the listeners as they were.

        `adopt` is called in the turn in which the last port opens, before a session begins there.
        """
        current = [listener for listener, _ in self._open.values()]
        new = [listener for listener in wanted if listener not in current]
        inTheWay = [
            old
            for old in current
            if old not in wanted
            and any(old.label == one.label or mayCollide(old.address, one.address) for one in new)
        ]
        await self._close(old.label for old in inTheWay)
        try:
            await self.add(new)
            adopt()
        except CLAError:
            await self._close(one.label for one in new if one.label in self._open)
            await self._restore(inTheWay)
            raise
        await self._close(self._open.keys() - {listener.label for listener in wanted})

    def close(self) -> Deferred[Any]:
        return self._close(self._open)

    def _close(self, labels: Iterable[str]) -> Deferred[Any]:
        ports = [self._open.pop(label)[1] for label in list(labels)]
        # Somebody may have removed a socket's file already.
        closing = [maybeDeferred(port.stopListening) for port in ports]
        return DeferredList(closing, consumeErrors=True)

    async def _restore(self, listeners: Iterable[Listener]) -> None:
        for listener in listeners:
            try:
                await self.add([listener])
            except CLAError as error:
                _log.error("{label} stays closed: {error}", label=listener.label, error=error)
