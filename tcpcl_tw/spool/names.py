"""Who a bundle came from, and the name that it is stored under."""

import hashlib
import os
import re
import secrets
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

from ..common.text import hostOf
from ..nodeid import normalise
from ..values import PeerInfo

IDENTITY = 12
"""The octets of a sender's identity."""
_PROVEN = 1
_LONGEST_NODE_ID = 100
_SECOND = "%Y%m%dT%H%M%S"
_ARRIVAL = re.compile(r"(\d{8}T\d{6})\.(\d{6})Z-[0-9a-f]{4}-[^+]+(?:\+([0-9a-f]{32}))?\.bundle")
_LAST_STAMP = 250 * 10**15
"""Near the year 9999, beyond which a stamp makes no name and can only be damage."""


@dataclass(frozen=True)
class SenderID:
    label: str
    """For names: only letters, digits and `%-._~`, and never a claim passed off as a proof."""
    identity: bytes
    """Keeps its receipts and partial transfers apart from those of every other sender."""

    @property
    def proven(self) -> bool:
        return isProven(self.identity)

    @classmethod
    def of(cls, peer: PeerInfo) -> "SenderID":
        if nodeID := peer.authenticatedNodeID or peer.claimedNodeID:
            kind = "from" if peer.authenticatedNodeID else "claims"
            label = f"{kind}-{quote(nodeID, safe='')[:_LONGEST_NODE_ID]}"
            who = normalise(nodeID) or nodeID
        else:
            kind = label = "anonymous"
            who = hostOf(peer.address) or ""
        # TLS may have proven something else of a peer, which one that merely claims cannot copy.
        certificate = peer.certificate if kind != "from" else None
        subject = certificate and (certificate.issuer, certificate.subject, peer.authenticatedHost)
        digest = hashlib.sha256(ascii((kind, who, subject)).encode()).digest()
        return cls(label, bytes([_PROVEN if kind == "from" else 0]) + digest[1:IDENTITY])


def isProven(identity: bytes) -> bool:
    """Its first octet tells, since a receipt holds nothing else of its sender."""
    return identity[0] == _PROVEN


class ArrivalNames:
    """Names that sort by arrival, even if the wall clock is set back, in a run or between two."""

    def __init__(self, now: Callable[[], float], record: Path, folders: Iterable[Path]) -> None:
        self._now = now
        self._run = secrets.token_hex(2)
        self._record = os.open(record, os.O_RDWR | os.O_CREAT, 0o600)
        # The record is not synced, and a spool of format 1 has none.
        stamps = [int.from_bytes(os.read(self._record, 8)), *map(_newestIn, folders)]
        self._last = max([0, *(stamp for stamp in stamps if stamp < _LAST_STAMP)])
        self._second, self._secondAsText = -1, ""

    def newStamp(self) -> int:
        now = int(self._now() * 1e6)
        self._last = now if now > self._last else self._last + 1
        return self._last

    def name(self, stamp: int, sender: SenderID, token: bytes | None) -> str:
        second, fraction = divmod(stamp, 10**6)
        if second != self._second:
            self._second, self._secondAsText = second, time.strftime(_SECOND, time.gmtime(second))
        ending = f"+{token.hex()}.bundle" if token else ".bundle"
        return f"{self._secondAsText}.{fraction:06}Z-{self._run}-{sender.label}{ending}"

    def save(self) -> None:
        """Call it, in a thread, before a name appears."""
        with suppress(OSError):
            os.pwrite(self._record, self._last.to_bytes(8), 0)

    def close(self) -> None:
        os.close(self._record)


def tokenIn(name: str) -> bytes | None:
    """What a forwarded bundle's name holds, from which its key for the next hop is made."""
    parts = _ARRIVAL.fullmatch(name) if "+" in name else None
    return bytes.fromhex(parts[3]) if parts else None


def stampIn(name: str) -> int | None:
    """The microsecond of arrival, if the name is one of ours."""
    if parts := _ARRIVAL.fullmatch(name):
        with suppress(ValueError):
            return _parseSecond(parts[1]) * 10**6 + int(parts[2])
    return None


@lru_cache(maxsize=1024)
def _parseSecond(text: str) -> int:
    return int(datetime.fromisoformat(f"{text}Z").timestamp())


def _newestIn(folder: Path) -> int:
    with suppress(OSError, ValueError), os.scandir(folder) as entries:
        return stampIn(max(filter(_ARRIVAL.fullmatch, (entry.name for entry in entries)))) or 0
    return 0
