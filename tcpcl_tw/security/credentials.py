"""Our certificate, key, CAs and revocation lists, as OpenSSL contexts that can be replaced."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from OpenSSL import SSL, crypto
from twisted.logger import Logger

from ..common.text import describeError
from ..errors import ConfigurationError
from ..nodeid import sameNode
from ..settings.table import Settings
from .claims import Claims, describeName
from .expiry import expiriesOfChain, expiriesOfTrust
from .files import readIdentity
from .trust import Trust

_log = Logger("tcpcl")

# For TLS 1.2, what BCP 195 recommends.
_CIPHERS = b"ECDHE+AESGCM:ECDHE+CHACHA20:!aNULL"
_TLS13_CIPHERS = b"TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256"
_VERSIONS = {"1.2": SSL.TLS1_2_VERSION, "1.3": SSL.TLS1_3_VERSION}
_PARTIAL_WRITES, _NO_AUTO_CHAIN = 0x01, 0x08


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
        mustNameNode = s.authenticate in ("node", "node-only", "both")
        return cls(s.cert, s.key, s.keyPassphraseFile, s.ca, s.crl, s.nodeID, mustNameNode)


def _logWarning(warning: str) -> None:
    _log.warn("{warning}", warning=warning)


class Credentials:
    def __init__(self, files: Files, warn: Callable[[str], object] = _logWarning) -> None:
        self._files = files
        self._warn = warn
        self.nodeID = files.nodeID
        self.reload()

    def context(self, minimum: str) -> SSL.Context:
        return self._contexts[minimum]

    def reload(self) -> None:
        """Raises `ConfigurationError`, and then changes nothing."""
        files = self._files
        # A context cannot change once it is used, so sessions keep the one that they began with.
        contexts = {name: _newContext(version) for name, version in _VERSIONS.items()}
        nodeID, expiries = self.nodeID, set()
        if files.cert:
            chain = self._present(files.cert, list(contexts.values()))
            nodeID = self._checkName(chain[0], files.cert)
            expiries = expiriesOfChain(chain, files.cert)
        trust = Trust(files.ca, files.crl, files.passphrase)
        for anchor in trust.anchorsWithoutList():
            name = describeName(anchor.subject)
            self._warn(f"no crl is from the CA {name}, so what it issued will be turned away")
        keyLog = None
        if path := os.environ.get("SSLKEYLOGFILE"):
            self._warn(f"SSLKEYLOGFILE is set: TLS secrets go to {path}")
            keyLog = _KeyLog(path)
        for context in contexts.values():
            trust.install(context)
            if keyLog:
                context.set_keylog_callback(keyLog.append)
        self._contexts, self.trust, self.nodeID = contexts, trust, nodeID
        self.expiries = expiries | expiriesOfTrust(trust)

    def _present(self, path: Path, contexts: list[SSL.Context]) -> list[x509.Certificate]:
        ours, issuers, key = readIdentity(path, self._files.key or path, self._files.passphrase)
        try:
            for context in contexts:
                context.use_certificate(ours)
                context.use_privatekey(key)  # type: ignore[arg-type]
                for issuer in issuers:
                    context.add_extra_chain_cert(issuer)
        except (SSL.Error, crypto.Error, TypeError) as error:
            details = error.args[0]
            words = details[0][-1] if details and isinstance(details, list) else error
            raise ConfigurationError(f"OpenSSL cannot use {path} and its key: {words}") from None
        return [ours, *issuers]

    def _checkName(self, ours: x509.Certificate, path: Path) -> str | None:
        claims = Claims.of(ours)
        named = claims.nodeIDs()
        nodeID = self.nodeID or next(iter(named), None)
        if not any(sameNode(name, nodeID) for name in named):
            which = f"our Node ID {nodeID}" if nodeID else "a Node ID"
            problem = f"{path} does not name {which}: it holds {claims}"
            if named:
                raise ConfigurationError(problem)
            if self._files.mustNameNode:
                raise ConfigurationError(f"{problem} (see authenticate)")
            self._warn(problem)
        return nodeID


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
    # Else OpenSSL would send the root along, out of the CAs that we trust.
    context.set_mode(_NO_AUTO_CHAIN)
    return context


class _KeyLog:
    def __init__(self, path: str) -> None:
        self._path = path
        self._complained = False

    def append(self, _: SSL.Connection, line: bytes) -> None:
        try:
            with open(
                os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), "wb"
            ) as file:
                file.write(line + b"\n")
        except OSError as error:
            # Any caller can bring us here, and must not be able to fill the log.
            if not self._complained:
                _log.warn("cannot write to SSLKEYLOGFILE: {why}", why=describeError(error))
            self._complained = True
