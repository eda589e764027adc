"""One arriving bundle's share of the quota, and whether it may wait for room."""

from ..common.text import describeError
from ..errors import Refusal
from ..values import RefusalReason
from .incoming import Damaged, LostWrite
from .intake import Intake
from .names import SenderID

_MOST_STRANDED = 256 * 2**20
_COST_OF_A_SINK = 4096


class Room:
    """`resumer` is the sender, if it may have partial transfers that are in the way."""

    __slots__ = ("_intake", "_reserved", "_resumer", "_stranded", "waits")

    def __init__(self, intake: Intake, waits: bool, resumer: SenderID | None) -> None:
        self.waits = waits
        self._intake = intake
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

    def strand(self, memory: int, onlyCopy: bool) -> None:
        """The session is over. A sender that awaited our ack will send the bundle again."""
        cost = memory + _COST_OF_A_SINK
        if onlyCopy and self._intake.stranded + cost <= _MOST_STRANDED:
            self._stranded = cost
            self._intake.stranded += cost
        else:
            self.waits = False

    def judge(self, error: BaseException, size: int) -> Refusal:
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
