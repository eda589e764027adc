"""The files of an outbox that are too many to hold as objects: sorted, and packed tight."""

import heapq
import marshal
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

_RUN = 2**15
_BLOCK = 2**8
MOST_PACKED = 32 * 2**20


class Entry(NamedTuple):
    """These sort in the order of sending."""

    ordinary: bool
    order: int
    name: str
    size: int
    changed: int


class Backlog:
    """Sorts runs of entries and packs them; taking merges the runs. Make it in a thread.

    Entries beyond `MOST_PACKED` are only counted, and must be found again later.
    """

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.count = self.octets = 0
        self.complete = True
        runs, packed, entries = [], 0, iter(entries)
        while run := sorted(islice(entries, _RUN)):
            self.count += len(run)
            self.octets += sum(entry.size for entry in run)
            if packed > MOST_PACKED:
                self.complete = False
                run = [entry for entry in run if not entry.ordinary][:_BLOCK]
            blocks = deque(_pack(run[n : n + _BLOCK]) for n in range(0, len(run), _BLOCK))
            packed += sum(map(len, blocks))
            runs.append(_unpack(blocks))
        self._merged = heapq.merge(*runs)
        self.first = next(self._merged, None)

    def take(self) -> Entry:
        entry, self.first = self.first, next(self._merged, None)
        assert entry is not None
        self.count -= 1
        self.octets -= entry.size
        return entry


def _pack(entries: list[Entry]) -> bytes:
    return zlib.compress(marshal.dumps(list(zip(*entries, strict=True))), 1)


def _unpack(blocks: deque[bytes]) -> Iterator[Entry]:
    while blocks:
        yield from map(Entry, *marshal.loads(zlib.decompress(blocks.popleft())))
