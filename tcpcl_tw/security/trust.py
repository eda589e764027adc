"""The CAs that we were given, and what their revocation lists say."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from OpenSSL import SSL, crypto
from twisted.logger import Logger

from ..errors import ConfigurationError
from .claims import describeName
from .files import issued, readCertificates, readRevocationLists

_log = Logger("tcpcl")


class Trust:
    """Raises `ConfigurationError`."""

    def __init__(self, ca: Sequence[Path], crl: Sequence[Path]) -> None:
        self.anchors = {one for path in ca for one in readCertificates(path)}
        now = datetime.now(UTC)
        if ca and all(now > anchor.not_valid_after_utc for anchor in self.anchors):
            raise ConfigurationError(f"every CA in {', '.join(map(str, ca))} has expired")
        self._lists = [
            self._checked(one, path, now) for path in crl for one in readRevocationLists(path)
        ]
        self._revoked = {(one.issuer, entry.serial_number) for one in self._lists for entry in one}
        for anchor in self.anchors if self._lists else ():
            if not any(issuedList(anchor, one) for one in self._lists):
                _log.warn(
                    "no crl is from the CA {name}, so what it issued will be turned away",
                    name=describeName(anchor.subject),
                )

    def revokes(self, certificate: x509.Certificate) -> bool:
        """OpenSSL reads only the newest list of a CA, and none for a CA that we were given."""
        return (certificate.issuer, certificate.serial_number) in self._revoked

    def vouchesFor(self, chain: Collection[x509.Certificate]) -> bool:
        """Whether a chain that was once verified still has a CA of ours, or its renewal, above."""
        return not self.anchors.isdisjoint(chain) or any(
            issued(anchor, certificate) for anchor in self.anchors for certificate in chain
        )

    def install(self, context: SSL.Context) -> None:
        store = context.get_cert_store()
        assert store is not None
        flags = 0
        names = {anchor.subject for anchor in self.anchors}
        if any(anchor.issuer not in names for anchor in self.anchors):
            # A CA that we were given is trusted even without its root. Only ask for that if need
            # be: before 4.1, OpenSSL then holds the root's list against the wrong key.
            flags |= crypto.X509StoreFlags.PARTIAL_CHAIN
        if self._lists:
            flags |= crypto.X509StoreFlags.CRL_CHECK | crypto.X509StoreFlags.CRL_CHECK_ALL
        store.set_flags(flags)
        for anchor in self.anchors:
            store.add_cert(crypto.X509.from_cryptography(anchor))
        for one in self._lists:
            store.add_crl(one)

    def _checked(
        self, crl: x509.CertificateRevocationList, path: Path, now: datetime
    ) -> x509.CertificateRevocationList:
        """A list that OpenSSL will not take would lock every peer out."""
        name = f"the revocation list in {path}"
        if (end := crl.next_update_utc) and end < now:
            raise ConfigurationError(f"{name} expired on {end:%F %R} UTC")
        if (start := crl.last_update_utc) > now:
            raise ConfigurationError(f"{name} is not valid until {start:%F %R} UTC")
        named = [anchor for anchor in self.anchors if anchor.subject == crl.issuer]
        if named and not any(issuedList(anchor, crl) for anchor in named):
            raise ConfigurationError(f"{name} is not signed by our CA {describeName(crl.issuer)}")
        return crl


def issuedList(ca: x509.Certificate, crl: x509.CertificateRevocationList) -> bool:
    try:
        return ca.subject == crl.issuer and crl.is_signature_valid(ca.public_key())  # type: ignore[arg-type]
    except (ValueError, TypeError, UnsupportedAlgorithm):
        return False
