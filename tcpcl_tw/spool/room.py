"""One arriving bundle's share of the quota, and its waiting for room."""

from collections.abc import Awaitable, Callable

from ..common.text import describeError
from ..errors import Refusal
from ..values import RefusalReason
from .incoming import Damaged, LostWrite
from .intake import Intake
from .names import SenderID

_MOST_STRANDED = 256 * 2**20
_COST_OF_A_SINK = 4096


class Room:
    """`mayWait` is asked before each wait, given why and whether it is the disk that is full.

    `resumer` is the sender, if it may have partial transfers that are in the way.
    """

    __slots__ = ("_intake", "_mayWait", "_reserved", "_resumer", "_stranded", "onWait", "waits")

    def __init__(
        self,
        intake: Intake,
        waits: bool,
        mayWait: Callable[[str, bool], bool],
        resumer: SenderID | None,
    ) -> None:
        self.waits = waits
        self.onWait: Callable[[], None] | None = None
        self._intake = intake
        self._mayWait = mayWait
        self._resumer = resumer
        self._reserved = self._stranded = 0

    def take(self, size: int, regardless: bool = False) -> bool:
        """Hold so many octets in all, if the quota allows."""
        if size > self._reserved:
            if not self._intake.quota.reserve(size - self._reserved, regardless):
                return False
            self._reserved = size
        return True

    def require(self, size: int) -> None:
        """Raises `Refusal`."""
        if not self.take(size):
            intake, limit = self._intake, self._intake.quota.limit
            if self._resumer and size <= limit:
                intake.arrivals.partials.noteWantOfRoom(self._resumer, intake.peer)
            why = f"{size} octets would put {intake.where} over spool-quota ({limit})"
            raise Refusal(RefusalReason.NO_RESOURCES, why)

    def release(self, stored: bool) -> None:
        self._intake.quota.release(self._reserved, stored)
        self._intake.stranded -= self._stranded
        self.onWait = None

    def strand(self, memory: int, onlyCopy: bool) -> None:
        """The session is over. A sender that awaited our ack will send the bundle again."""
        cost = memory + _COST_OF_A_SINK
        if onlyCopy and self._intake.stranded + cost <= _MOST_STRANDED:
            self._stranded = cost
            self._intake.stranded += cost
        else:
            self.waits = False

    async def run(self, size: int, work: Callable[[], Awaitable[None]]) -> None:
        """Do it once the quota allows so many octets, and again while it fails for want of room."""
        while True:
            try:
                self.require(size)
                return await work()
            except Exception as error:
                await self.waitAfter(error, size)

    async def waitAfter(self, error: BaseException, size: int) -> None:
        """Return when it is worth trying again, or raise what ends the bundle."""
        refusal = self._judge(error, size)
        if not self._mayWait(str(refusal), isinstance(error, OSError)):
            raise refusal
        if self.onWait:
            self.onWait()
        await self._intake.disk.whenWorthRetrying()
        if not self.waits:
            raise refusal

    def _judge(self, error: BaseException, size: int) -> Refusal:
        """Give the refusal that waiting may yet avert, or raise what it cannot."""
        intake = self._intake
        if isinstance(error, Refusal):
            refusal, hopeless = error, size > intake.quota.limit
        elif isinstance(error, OSError):
            why = f"cannot write to {intake.where}: {describeError(error)}"
            refusal = Refusal(RefusalReason.NO_RESOURCES, why)
            hopeless = isinstance(error, LostWrite)
        elif isinstance(error, Damaged):
            raise Refusal(RefusalReason.RETRANSMIT, f"what we had kept of it is damaged: {error}")
        else:
            raise error
        if hopeless or not self.waits or intake.disk.stopping:
            raise refusal
        return refusal
