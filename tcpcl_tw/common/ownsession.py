"""What passes between the daemon and our own sessions, beyond the contract. It is private."""

from collections.abc import Callable, Container
from typing import IO, Protocol, runtime_checkable

from twisted.internet.defer import Deferred

from ..errors import SessionEnded
from ..values import Delivery, Progress
from .ratelimit import RateLimit


class Governor(Protocol):
    """Meters a connection and holds it back, whatever its agent does."""

    @property
    def rateLimit(self) -> RateLimit | None:
        """It binds as well as the setting does."""

    def room(self) -> int:
        """The next write has less than twice as much bundle data. After 0, call `wake`."""

    def count(self, sent: int, received: int) -> None:
        """Octets that were given to the socket or came from it, those of TLS included."""


@runtime_checkable
class Governable(Protocol):
    @property
    def awaitsAcks(self) -> bool: ...

    @property
    def writing(self) -> bool: ...

    def govern(self, governor: Governor) -> None: ...

    def wake(self) -> None: ...

    def limitInput(self, octets: int) -> None: ...

    def sever(self, cause: SessionEnded) -> None: ...


class Interruptible(Protocol):
    interruptedAt: float | None
    """When an urgent bundle took its place, until its sender goes on with it."""


@runtime_checkable
class OwnSession(Protocol):
    """What the spool asks of a session of ours, whose receptions are `Interruptible`."""

    @property
    def paused(self) -> bool: ...

    def withdraw(self, results: Container[object], evenIfBegun: bool = True) -> None:
        """Stop sending a file that a user has removed or changed."""

    def sendResumable(
        self,
        bundle: bytes | IO[bytes],
        key: bytes,
        *,
        urgent: bool = False,
        progress: Progress | None = None,
        catchUp: Callable[[], None] | None = None,
    ) -> Deferred[Delivery]: ...
