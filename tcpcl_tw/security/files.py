"""Reads certificates, keys and revocation lists in the shapes that people have them."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from OpenSSL import crypto

from ..common.text import decodeText, describeError
from ..errors import ConfigurationError

T = TypeVar("T")

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----.*?(?:-----END \1-----|\Z)", re.DOTALL)
_DAMAGE = (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion, crypto.Error)
_LARGEST = 64 * 2**20


def readIdentity(
    path: Path, keyPath: Path, passphraseFile: Path | None
) -> tuple[x509.Certificate, list[x509.Certificate], PrivateKeyTypes]:
    """The current certificate that the key fits, the intermediate CAs beside it, and the key."""
    chain, key = readCertificates(path), _readKey(keyPath, passphraseFile)
    own = next((one for one in chain if _fits(key, one)), None)
    if own is None:
        raise ConfigurationError(f"the key in {keyPath} does not fit the certificate in {path}")
    # OpenSSL goes by the system's clock, whatever the reactor's says.
    now = datetime.now(UTC)
    if now > (end := own.not_valid_after_utc):
        raise ConfigurationError(f"the certificate in {path} expired on {end:%F %R} UTC")
    if now < (start := own.not_valid_before_utc):
        raise ConfigurationError(f"the certificate in {path} is not valid until {start:%F %R} UTC")
    return own, [one for one in chain if one != own and not issued(one, one)], key


def issued(ca: x509.Certificate, certificate: x509.Certificate) -> bool:
    """Names alone do not tell: any number of CAs can have the same."""
    try:
        certificate.verify_directly_issued_by(ca)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def readCertificates(path: Path) -> list[x509.Certificate]:
    pem, der = x509.load_pem_x509_certificate, x509.load_der_x509_certificate
    found = _read(path, "certificate", "CERTIFICATE", pem, der)
    with _damaged(path, "certificate"):
        # Names are parsed only when they are read, and OpenSSL has a parser of its own.
        for one in found:
            _ = one.subject, one.issuer, crypto.X509.from_cryptography(one)
    return found


def readRevocationLists(path: Path) -> list[x509.CertificateRevocationList]:
    found = _read(path, "revocation list", "CRL", x509.load_pem_x509_crl, x509.load_der_x509_crl)
    with _damaged(path, "revocation list"):
        for one in found:
            _ = one.issuer
    return found


def _fits(key: PrivateKeyTypes, certificate: x509.Certificate) -> bool:
    try:
        return certificate.public_key() == key.public_key()
    except (ValueError, UnsupportedAlgorithm):
        return False


def _readKey(path: Path, passphraseFile: Path | None) -> PrivateKeyTypes:
    def decrypting(load: Callable[..., PrivateKeyTypes]) -> Callable[[bytes], PrivateKeyTypes]:
        def loadKey(octets: bytes) -> PrivateKeyTypes:
            try:
                return load(octets, None)
            except TypeError:
                if passphraseFile is None:
                    raise ConfigurationError(
                        f"the key in {path} is encrypted: set key-passphrase-file"
                    ) from None
            passphrases = _readPassphrases(passphraseFile)
            for passphrase in passphrases:
                with suppress(TypeError, ValueError):
                    return load(octets, passphrase)
            hint = "" if b"".join(passphrases).isascii() else " (is it saved as UTF-8?)"
            raise ConfigurationError(
                f"the passphrase in {passphraseFile} does not open the key in {path}{hint}"
            )

        return loadKey

    pem, der = serialization.load_pem_private_key, serialization.load_der_private_key
    return _read(path, "private key", "PRIVATE KEY", decrypting(pem), decrypting(der))[0]


def _readPassphrases(path: Path) -> list[bytes]:
    """The first line, then the same without the blanks that an editor or `echo` may have added."""
    octets = _readOctets(path, "passphrase")
    with suppress(UnicodeError):
        octets = decodeText(octets).encode()
    lines = (text.splitlines()[0] for text in (octets, octets.lstrip()) if text)
    return list(dict.fromkeys(form for line in lines for form in (line, line.strip())))


def _readOctets(path: Path, what: str) -> bytes:
    try:
        with open(path, "rb") as file:
            octets = file.read(_LARGEST + 1)
    except OSError as error:
        raise ConfigurationError(f"cannot read the {what} {path}: {describeError(error)}") from None
    if len(octets) > _LARGEST:
        raise ConfigurationError(f"{path} is over {_LARGEST >> 20} MiB, too large for a {what}")
    return octets


def _read(
    path: Path, what: str, label: str, pem: Callable[[bytes], T], der: Callable[[bytes], T]
) -> list[T]:
    octets = _readOctets(path, what)
    try:
        text = decodeText(octets)
    except UnicodeError:
        # The text around a block may be in any code page.
        text = octets.decode("latin-1")
    blocks = list(_BLOCK.finditer(text))
    if text.count("-----END ") > len(blocks):
        # Passing over a block that has lost its first line could drop a revocation unseen.
        raise ConfigurationError(f"{path} holds a damaged block, with an END but no BEGIN line")
    if not blocks:
        with suppress(*_DAMAGE):
            return [der(octets)]
        raise ConfigurationError(f"{path} holds no {what}, in PEM or DER")
    with _damaged(path, what):
        found = [pem(_tidy(block[0])) for block in blocks if block[1].endswith(label)]
    if not found:
        kinds = ", ".join(sorted({block[1] for block in blocks}))
        raise ConfigurationError(f"{path} holds no {what}, only: {kinds}")
    return found


@contextmanager
def _damaged(path: Path, what: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE:
        raise ConfigurationError(f"{path} holds a damaged or unsupported {what}") from None


def _tidy(block: str) -> bytes:
    """Undo the indenting and padding that mail and editors add."""
    text = "\n".join(filter(None, map(str.strip, block.splitlines())))
    # The one empty line that belongs there ends the headers of an encrypted key.
    return re.sub(r"(?m)^DEK-Info:.*\n", r"\g<0>\n", text).encode("ascii")
