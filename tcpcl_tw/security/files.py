"""Reads certificates, keys and revocation lists in the shapes that people have them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from .._text import decodeText, describeError
from ..errors import ConfigurationError

T = TypeVar("T")

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----.*?(?:-----END \1-----|\Z)", re.DOTALL)


def readCertificates(path: Path) -> list[x509.Certificate]:
    return _read(
        path,
        "certificate",
        "CERTIFICATE",
        x509.load_pem_x509_certificate,
        x509.load_der_x509_certificate,
    )


def readRevocationLists(path: Path) -> list[x509.CertificateRevocationList]:
    return _read(path, "revocation list", "CRL", x509.load_pem_x509_crl, x509.load_der_x509_crl)


def readKey(path: Path, passphraseFile: Path | None) -> PrivateKeyTypes:
    def decrypting(load: Callable[..., PrivateKeyTypes]) -> Callable[[bytes], PrivateKeyTypes]:
        def loadKey(octets: bytes) -> PrivateKeyTypes:
            try:
                return load(octets, None)
            except TypeError:
                if passphraseFile is None:
                    raise ConfigurationError(
                        f"the key in {path} is encrypted: set key-passphrase-file"
                    ) from None
            try:
                return load(octets, _readPassphrase(passphraseFile))
            except (TypeError, ValueError):
                raise ConfigurationError(
                    f"the passphrase in {passphraseFile} does not open the key in {path}"
                ) from None

        return loadKey

    pem, der = serialization.load_pem_private_key, serialization.load_der_private_key
    return _read(path, "private key", "PRIVATE KEY", decrypting(pem), decrypting(der))[0]


def _readPassphrase(path: Path) -> bytes:
    octets = _readOctets(path, "passphrase")
    try:
        return decodeText(octets).partition("\n")[0].encode()
    except UnicodeError:
        return octets.splitlines()[0]


def _readOctets(path: Path, what: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ConfigurationError(f"cannot read the {what} {path}: {describeError(error)}") from None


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
    try:
        if not blocks:
            return [der(octets)]
        found = [pem(_tidy(block[0])) for block in blocks if block[1].endswith(label)]
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        problem = f"a damaged or unsupported {what}" if blocks else f"no {what}, in PEM or DER"
        raise ConfigurationError(f"{path} holds {problem}") from None
    if not found:
        kinds = ", ".join(sorted({block[1] for block in blocks}))
        raise ConfigurationError(f"{path} holds no {what}, only: {kinds}")
    return found


def _tidy(block: str) -> bytes:
    """Undo the indenting and padding that mail and editors add."""
    return "\n".join(line.strip() for line in block.splitlines()).encode("ascii")
