"""Our part in OpenSSL's check of a peer's chain: the key purpose, and saying what was wrong."""

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID
from OpenSSL import SSL, crypto

from .claims import BUNDLE_SECURITY, UNREADABLE, Claims, describeName, extension
from .trust import Trust

_Code = SSL.X509VerificationCodes
_CODE_NAMES = {code: name for name, code in vars(_Code).items() if name.startswith("ERR_")}
_KEY_TOO_SMALL, _CA_KEY_TOO_SMALL, _HASH_TOO_WEAK = 66, 67, 68  # pyOpenSSL has no names for these
_UNTRUSTED = "does not lead to a CA that we trust"
_PROBLEMS = {
    _Code.ERR_CERT_HAS_EXPIRED: "has expired",
    _Code.ERR_CERT_NOT_YET_VALID: "is not valid yet",
    _Code.ERR_CERT_REVOKED: "is revoked",
    _Code.ERR_CERT_SIGNATURE_FAILURE: "has a bad signature",
    _Code.ERR_CRL_HAS_EXPIRED: "is covered by a revocation list that has expired",
    _Code.ERR_CRL_SIGNATURE_FAILURE: "is covered by a revocation list with a bad signature",
    _Code.ERR_UNABLE_TO_GET_CRL: "comes from a CA that we have no revocation list of",
    _Code.ERR_INVALID_PURPOSE: "has a key purpose or key usage that does not allow TCPCL",
    _Code.ERR_INVALID_CA: "is not a CA",
    _KEY_TOO_SMALL: "has too small a key",
    _CA_KEY_TOO_SMALL: "has too small a key",
    _HASH_TOO_WEAK: "is signed with too weak a hash",
    _Code.ERR_DEPTH_ZERO_SELF_SIGNED_CERT: _UNTRUSTED,
    _Code.ERR_SELF_SIGNED_CERT_IN_CHAIN: _UNTRUSTED,
    _Code.ERR_UNABLE_TO_GET_ISSUER_CERT: _UNTRUSTED,
    _Code.ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY: _UNTRUSTED,
    _Code.ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE: _UNTRUSTED,
}


class ChainCheck:
    """The verify callback of one connection. It keeps what it saw, even of a rejected peer."""

    def __init__(
        self, trust: Trust, *, enforced: bool, tlsPurposeWillDo: bool, peerIsServer: bool
    ) -> None:
        self._trust = trust
        self._enforced = enforced
        self._purposes = {BUNDLE_SECURITY}
        if tlsPurposeWillDo:
            oids = ExtendedKeyUsageOID
            self._purposes.add(oids.SERVER_AUTH if peerIsServer else oids.CLIENT_AUTH)
        self.certificate: x509.Certificate | None = None
        self.problem: str | None = None

    def verify(self, presented: crypto.X509, code: int, depth: int, ok: bool) -> bool:
        whose = "a CA in the peer's chain" if depth else "the peer's certificate"
        try:
            certificate = presented.to_cryptography()
            if depth == 0:
                self.certificate = certificate
            if problem := self._problem(certificate, code, depth, ok):
                whose += f", issued by {describeName(certificate.issuer)},"
        except (*UNREADABLE, x509.InvalidVersion):
            problem = "is malformed"
        if problem is None or not self._enforced:
            return True
        holds = f"; the certificate holds {Claims.of(self.certificate)}" if self.certificate else ""
        self.problem = f"{whose} {problem}{holds}"
        return False

    def _problem(
        self, certificate: x509.Certificate, code: int, depth: int, ok: bool
    ) -> str | None:
        purposes = extension(certificate, x509.ExtendedKeyUsage)
        # OpenSSL knows only the purposes of the web, and RFC 9174's own profile has another.
        excused = code == _Code.ERR_INVALID_PURPOSE and BUNDLE_SECURITY in (purposes or [])
        # It also wants a list from the issuer of a CA that we trust by itself.
        excused |= code == _Code.ERR_UNABLE_TO_GET_CRL and certificate in self._trust.anchors
        if not ok and not excused:
            return _PROBLEMS.get(code, f"is invalid (OpenSSL says {_CODE_NAMES.get(code, code)})")
        if self._trust.revokes(certificate):
            return _PROBLEMS[_Code.ERR_CERT_REVOKED]
        usage = extension(certificate, x509.KeyUsage)
        if depth:
            return "may not sign certificates" if usage and not usage.key_cert_sign else None
        if certificate.version is not x509.Version.v3:
            return "is not of version 3"
        if usage and not usage.digital_signature:
            return "lacks the key usage digitalSignature"
        if purposes is not None and self._purposes.isdisjoint(purposes):
            return "lacks the key purpose bundleSecurity (see key-purpose)"
        return None
