"""Who a bundle came from, and the name that it is stored under."""

import hashlib
import os
import re
import secrets
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

from twisted.logger import Logger

from ..common.text import hostOf
from ..nodeid import normalise
from ..values import PeerInfo

_log = Logger("tcpcl")
IDENTITY = 12
"""The octets of a sender's identity."""
_PROVEN, _EXPOSED = 1, 2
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
    def of(cls, peer: PeerInfo, verified: bool = False) -> "SenderID":
        """Its certificate is `verified` if that was checked against our CAs."""
        if nodeID := peer.authenticatedNodeID or peer.claimedNodeID:
            kind = "from" if peer.authenticatedNodeID else "claims"
            label = f"{kind}-{quote(nodeID, safe='')[:_LONGEST_NODE_ID]}"
            who = normalise(nodeID) or nodeID
        else:
            kind = label = "anonymous"
            who = hostOf(peer.address) or ""
        # TLS may have proven something else of a peer, which one that merely claims cannot copy.
        proof: object = None
        if (certificate := peer.certificate) and kind != "from":
            # Anybody can put any names in a certificate, but only one holds its private key.
            proof = certificate.tbs_certificate_bytes
            if verified:
                proof = certificate.issuer, certificate.subject, peer.authenticatedHost
        digest = hashlib.sha256(ascii((kind, who, proof)).encode()).digest()
        return cls(label, bytes([_PROVEN if kind == "from" else 0]) + digest[1:IDENTITY])


LOCAL = SenderID("local", bytes(IDENTITY))
"""An agent on this machine."""


def isProven(identity: bytes) -> bool:
    """Its first octet tells, since a receipt holds nothing else of its sender."""
    return identity[0] == _PROVEN


def exposedTwin(identity: bytes) -> bytes:
    """Has the receipts of exposed keys. No caller has it, so none can forge one by a plain key."""
    return bytes([_EXPOSED]) + identity[1:]


class ArrivalNames:
    """Names that sort by arrival, even if the wall clock is set back, in a run or between two."""

    def __init__(self, now: Callable[[], float], record: Path, inbox: Path) -> None:
        self.onStored: Callable[[str], None] = lambda name: None
        """Hears the name of each new file in the inbox, in the order of the names."""
        self._untold: deque[int] = deque()
        self._settled: dict[int, str] = {}
        self._now = now
        self._run = secrets.token_hex(2)
        self._record = os.open(record, os.O_RDWR | os.O_CREAT, 0o600)
        # The record is not synced, and a spool of format 1 has none.
        stamps = [int.from_bytes(os.read(self._record, 8)), _newestIn(inbox)]
        self._last = max([0, *(stamp for stamp in stamps if stamp < _LAST_STAMP)])
        self._second, self._secondAsText = -1, ""

    def newStamp(self, forInbox: bool = False) -> int:
        """One for the inbox holds up the news of later ones until it is settled."""
        now = int(self._now() * 1e6)
        self._last = now if now > self._last else self._last + 1
        if forInbox:
            self._untold.append(self._last)
        return self._last

    def settle(self, stamp: int, name: str) -> None:
        """The bundle was stored under this name or, if that is empty, will not be."""
        untold, settled = self._untold, self._settled
        settled[stamp] = name
        while untold and untold[0] in settled:
            if first := settled.pop(untold.popleft()):
                try:
                    self.onStored(first)
                except Exception:
                    _log.failure("telling of an arrival failed")

    def name(self, stamp: int, sender: SenderID, token: bytes | None) -> str:
        if (second := stamp // 10**6) != self._second:
            self._second, self._secondAsText = second, time.strftime(_SECOND, time.gmtime(second))
        ending = f"+{token.hex()}.bundle" if token else ".bundle"
        fraction = str(stamp % 10**6).zfill(6)
        return f"{self._secondAsText}.{fraction}Z-{self._run}-{sender.label}{ending}"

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
