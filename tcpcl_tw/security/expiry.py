"""When our certificate, the CAs and the revocation lists run out."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from ..common.text import printable
from .files import subjectAndKey
from .trust import Trust

_NOTICE = timedelta(days=30)
_WORDS = {"cert": "our certificate", "ca": "the CA", "crl": "the revocation list of"}


@dataclass(frozen=True, order=True)
class Expiry:
    end: datetime
    start: datetime
    kind: str
    """The setting that is for this kind of thing: cert, ca or crl."""
    path: Path
    name: str
    """The subject of a certificate or the issuer of a list."""

    @property
    def past(self) -> bool:
        return datetime.now(UTC) > self.end

    @property
    def near(self) -> bool:
        """What is renewed every week must not be near its end all the time."""
        return self.end - datetime.now(UTC) < min(_NOTICE, (self.end - self.start) / 3)

    def __str__(self) -> str:
        what, when = (
            f"{_WORDS[self.kind]} {printable(self.name)!r} in {self.path}",
            f"{self.end:%F %R} UTC",
        )
        if self.past:
            return f"{what} expired on {when}"
        days = (self.end - datetime.now(UTC)).days
        left = f"{days} days" if days > 1 else "less than two days"
        return f"{what} expires in {left}, on {when}"


def expiriesOfChain(chain: Sequence[x509.Certificate], path: Path) -> set[Expiry]:
    """Our own certificate comes first."""
    return {_ofCertificate("ca" if depth else "cert", one, path) for depth, one in enumerate(chain)}


def expiriesOfTrust(trust: Trust) -> set[Expiry]:
    """What has been renewed already is left out."""
    found = set()
    byEnd = sorted(trust.anchors, key=lambda anchor: anchor.not_valid_after_utc)
    for anchor in {subjectAndKey(anchor): anchor for anchor in byEnd}.values():
        found.add(_ofCertificate("ca", anchor, trust.anchors[anchor]))
    for crl, path in trust.latestLists:
        if end := crl.next_update_utc:
            found.add(Expiry(end, crl.last_update_utc, "crl", path, crl.issuer.rfc4514_string()))
    return found


def _ofCertificate(kind: str, one: x509.Certificate, path: Path) -> Expiry:
    name = one.subject.rfc4514_string()
    return Expiry(one.not_valid_after_utc, one.not_valid_before_utc, kind, path, name)
