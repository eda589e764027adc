"""Picks our certificate, its CAs and its key out of files that may hold more."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from ..errors import ConfigurationError
from .claims import isCA
from .formats import readCertificates, readKeys


def readIdentity(
    path: Path, keyPath: Path, passphraseFile: Path | None
) -> tuple[x509.Certificate, list[x509.Certificate], PrivateKeyTypes]:
    """The current certificate that a key fits, the intermediate CAs above it, and that key."""
    certificates, keys = readCertificates(path, passphraseFile), readKeys(keyPath, passphraseFile)
    pairs = [(one, key) for one in certificates for key in keys if _fits(key, one)]
    if not pairs:
        raise ConfigurationError(f"the key in {keyPath} does not fit the certificate in {path}")
    own, key = max(pairs, key=lambda pair: (not isCA(pair[0]), *_merit(pair[0])))
    # OpenSSL goes by the system's clock, whatever the reactor's says.
    now = datetime.now(UTC)
    if now > (end := own.not_valid_after_utc):
        raise ConfigurationError(f"the certificate in {path} expired on {end:%F %R} UTC")
    if now < (start := own.not_valid_before_utc):
        raise ConfigurationError(f"the certificate in {path} is not valid until {start:%F %R} UTC")
    return own, _issuersOf(own, certificates), key


def issued(ca: x509.Certificate, certificate: x509.Certificate) -> bool:
    """Names alone do not tell: any number of CAs can have the same."""
    try:
        certificate.verify_directly_issued_by(ca)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def _issuersOf(own: x509.Certificate, given: Sequence[x509.Certificate]) -> list[x509.Certificate]:
    """All the CAs but roots, and but those whose renewal is there too. Its own issuer is first."""
    best: dict[object, x509.Certificate] = {}
    for ca in sorted(given, key=_merit):
        if ca != own and isCA(ca) and not issued(ca, ca):
            best[ca.issuer, *subjectAndKey(ca)] = ca
    chain, rest = [own], list(best.values())
    while rest:
        chain.append(max(rest, key=lambda ca: issued(ca, chain[-1])))
        rest.remove(chain[-1])
    return chain[1:]


def subjectAndKey(certificate: x509.Certificate) -> tuple[x509.Name, bytes]:
    """What a CA's renewal has in common with it."""
    try:
        key = x509.SubjectKeyIdentifier.from_public_key(certificate.public_key()).digest
    except (ValueError, UnsupportedAlgorithm):
        key = certificate.signature
    return certificate.subject, key


def _merit(certificate: x509.Certificate) -> tuple[bool, datetime]:
    """One that is valid now is best, and then the one that lasts longest."""
    end = certificate.not_valid_after_utc
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= end, end


def _fits(key: PrivateKeyTypes, certificate: x509.Certificate) -> bool:
    try:
        return certificate.public_key() == key.public_key()
    except (ValueError, UnsupportedAlgorithm):
        return False
