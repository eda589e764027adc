"""Works out where the transfer of a bundle with a key begins."""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

from .source import FileSource, Hashing
from .transfer import Transfer

_MOST_REMEMBERED = 1024


@dataclass
class _Attempt:
    hashing: Hashing = field(default_factory=Hashing)
    acked: int = 0
    brokeAt: int = -1


class History:
    """What the sessions of one CLA remember of broken transfers. Forgetting only costs time."""

    def __init__(self) -> None:
        self.attempts: dict[bytes, _Attempt] = {}
        self.tick: Callable[[], int] = count().__next__

    def of(self, key: bytes) -> _Attempt:
        attempt = self.attempts.pop(key) if key in self.attempts else _Attempt()
        self.attempts[key] = attempt
        if len(self.attempts) > _MOST_REMEMBERED:
            del self.attempts[next(iter(self.attempts))]
        return attempt


class Resumption:
    """The sending side of one session."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._began = history.tick()
        self.partialBundles: dict[bytes, int] | None = None
        """What the peer had kept when the session began, once it has told us."""

    def prepare(self, transfer: Transfer) -> bool:
        """Skip what the peer has. False while the digest is not ready."""
        key, kept = transfer.key, self.partialBundles
        assert key is not None and kept is not None
        offset = kept.get(key.key, 0)
        attempt = self._history.attempts.get(key.key)
        if attempt and attempt.brokeAt > self._began:
            # It broke on a parallel session, after the peer made its list.
            offset = attempt.acked
        if key.offset or not 0 < offset <= key.total or key.total == 1:
            return True
        if transfer.source is None:
            transfer.source = FileSource(io.BytesIO(transfer.piece), None, lambda: None)
            transfer.piece = b""
        attempt = self._history.of(key.key)
        key.digest = transfer.source.digest(attempt.hashing)
        if key.digest is None:
            return False
        # If the peer turns out not to have these octets, the next try starts from the first.
        kept.pop(key.key, None)
        attempt.brokeAt = -1
        key.offset = transfer.source.position = min(offset, key.total - 1)
        transfer.length -= key.offset
        return True

    def interrupted(self, transfer: Transfer) -> None:
        if transfer.key and transfer.acked:
            attempt = self._history.of(transfer.key.key)
            attempt.acked, attempt.brokeAt = transfer.acknowledged, self._history.tick()

    def refused(self, transfer: Transfer) -> None:
        """It may have been for a digest that no longer fits the file."""
        if transfer.key:
            self._history.attempts.pop(transfer.key.key, None)
