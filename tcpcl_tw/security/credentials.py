"""Our certificate, key, CAs and revocation lists, as OpenSSL contexts that can be replaced."""

import os
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from OpenSSL import SSL, crypto
from twisted.logger import Logger

from .._settings import Settings
from ..errors import ConfigurationError
from ..nodeid import sameNode
from .claims import Claims
from .files import readCertificates, readKey, readRevocationLists

_log = Logger("tcpcl")

# For TLS 1.2, what BCP 195 recommends.
_CIPHERS = b"ECDHE+AESGCM:ECDHE+CHACHA20:!aNULL"
_TLS13_CIPHERS = b"TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256"
_VERSIONS = {"1.2": SSL.TLS1_2_VERSION, "1.3": SSL.TLS1_3_VERSION}
_PARTIAL_WRITES = 0x01


@dataclass(frozen=True)
class Files:
    """The settings that decide which credentials are meant, and whether they will do."""

    cert: Path | None
    key: Path | None
    passphrase: Path | None
    ca: tuple[Path, ...]
    crl: tuple[Path, ...]
    nodeID: str | None
    mustNameNode: bool

    @classmethod
    def of(cls, s: Settings) -> "Files":
        mustNameNode = s.authenticate in ("node", "both")
        return cls(s.cert, s.key, s.keyPassphraseFile, s.ca, s.crl, s.nodeID, mustNameNode)


class Credentials:
    def __init__(self, files: Files) -> None:
        self._files = files
        self.nodeID = files.nodeID
        self.reload()

    def context(self, minimum: str) -> SSL.Context:
        return self._contexts[minimum]

    def reload(self) -> None:
        """Raises `ConfigurationError`, and then changes nothing."""
        files = self._files
        # A context cannot change once it is used, so sessions keep the one that they began with.
        contexts = {name: _newContext(version) for name, version in _VERSIONS.items()}
        nodeID = self.nodeID
        if files.cert:
            nodeID = self._present(files.cert, list(contexts.values()))
        if files.ca:
            _trust(files, list(contexts.values()))
        self._contexts, self.nodeID = contexts, nodeID
        if keyLog := os.environ.get("SSLKEYLOGFILE"):
            _log.warn("SSLKEYLOGFILE is set: TLS secrets go to {path}", path=keyLog)

    def _present(self, path: Path, contexts: list[SSL.Context]) -> str | None:
        keyPath = self._files.key or path
        chain, key = readCertificates(path), readKey(keyPath, self._files.passphrase)
        ours = next((one for one in chain if one.public_key() == key.public_key()), None)
        if ours is None:
            raise ConfigurationError(f"the key in {keyPath} does not fit the certificate in {path}")
        _checkDates(ours, path)
        try:
            for context in contexts:
                context.use_certificate(ours)
                context.use_privatekey(key)  # type: ignore[arg-type]
                for issuer in chain:
                    if issuer is not ours:
                        context.add_extra_chain_cert(issuer)
        except (SSL.Error, crypto.Error, TypeError) as error:
            raise ConfigurationError(f"OpenSSL cannot use {path} and its key: {error}") from None
        return self._checkName(ours, path)

    def _checkName(self, ours: x509.Certificate, path: Path) -> str | None:
        claims = Claims.of(ours)
        named = claims.nodeIDs()
        nodeID = self.nodeID or next(iter(named), None)
        if not any(sameNode(name, nodeID) for name in named):
            which = f"our Node ID {nodeID}" if nodeID else "a Node ID"
            problem = f"{path} does not name {which}: it holds {claims}"
            if named or self._files.mustNameNode:
                raise ConfigurationError(problem)
            _log.warn("{problem}", problem=problem)
        return nodeID


def _checkDates(certificate: x509.Certificate, path: Path) -> None:
    # OpenSSL goes by the system's clock, whatever the reactor's says.
    now = datetime.now(UTC)
    if now > (end := certificate.not_valid_after_utc):
        raise ConfigurationError(f"the certificate in {path} expired on {end:%F %R} UTC")
    if now < (start := certificate.not_valid_before_utc):
        raise ConfigurationError(f"the certificate in {path} is not valid until {start:%F %R} UTC")


def _newContext(minimum: int) -> SSL.Context:
    context = SSL.Context(SSL.TLS_METHOD)
    context.set_min_proto_version(minimum)
    context.set_cipher_list(_CIPHERS)
    context.set_tls13_ciphersuites(_TLS13_CIPHERS)
    # A resumed session would skip the checks of dates and revocation.
    context.set_options(SSL.OP_NO_TICKET | SSL.OP_NO_RENEGOTIATION | SSL.OP_NO_COMPRESSION)
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_session_id(b"tcpcl")
    context.clear_mode(_PARTIAL_WRITES)
    if keyLog := os.environ.get("SSLKEYLOGFILE"):
        context.set_keylog_callback(lambda _, line: _appendSecret(keyLog, line + b"\n"))
    return context


def _trust(files: Files, contexts: list[SSL.Context]) -> None:
    authorities = [one for path in files.ca for one in readCertificates(path)]
    lists = [one for path in files.crl for one in readRevocationLists(path)]
    now = datetime.now(UTC)
    if all(now > authority.not_valid_after_utc for authority in authorities):
        raise ConfigurationError(f"every CA in {', '.join(map(str, files.ca))} has expired")
    for one in lists:
        _checkList(one, authorities, now)
    # A CA that we were given is trusted even if it is no root.
    flags = crypto.X509StoreFlags.PARTIAL_CHAIN
    if lists:
        flags |= crypto.X509StoreFlags.CRL_CHECK | crypto.X509StoreFlags.CRL_CHECK_ALL
    for context in contexts:
        store = context.get_cert_store()
        assert store is not None
        store.set_flags(flags)
        for authority in authorities:
            store.add_cert(crypto.X509.from_cryptography(authority))
        for one in lists:
            store.add_crl(one)


def _checkList(
    crl: x509.CertificateRevocationList, authorities: list[x509.Certificate], now: datetime
) -> None:
    """A list that OpenSSL will not take would lock every peer out."""
    name = f"the revocation list of {crl.issuer.rfc4514_string()}"
    if (end := crl.next_update_utc) and end < now:
        raise ConfigurationError(f"{name} expired on {end:%F %R} UTC")
    keys = [one.public_key() for one in authorities if one.subject == crl.issuer]
    if keys and not any(crl.is_signature_valid(key) for key in keys):  # type: ignore[arg-type]
        raise ConfigurationError(f"{name} is not signed by that CA")


def _appendSecret(path: str, line: bytes) -> None:
    try:
        with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(line)
    except OSError as error:
        _log.warn("cannot write to SSLKEYLOGFILE: {error}", error=error)
