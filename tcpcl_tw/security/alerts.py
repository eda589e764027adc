"""Makes our own rejections send the alert bad_certificate (RFC 9174, 4.4.4.1).

OpenSSL chooses the alert by the error that its check of the chain ends with, and sends
internal_error if there is none. pyOpenSSL gives a verify callback no way to set one, so this module
alone reaches under it.
"""

from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from typing import Any

from cryptography.hazmat.bindings.openssl.binding import Binding
from OpenSSL import SSL, crypto


class Verdict(Enum):
    ACCEPTED = auto()
    OPENSSL_OBJECTS = auto()
    """The peer gets OpenSSL's own alert for the fault, such as unknown_ca, which tells it more."""
    BAD_CERTIFICATE = auto()


class CheckingConnection(SSL.Connection):
    """A connection on buffers in memory, which asks `check` about each certificate."""

    def __init__(
        self,
        context: SSL.Context,
        mode: int,
        check: Callable[[crypto.X509, int, int, bool], Verdict],
    ) -> None:
        super().__init__(context, None)
        verdict = Verdict.ACCEPTED

        def verify(_: SSL.Connection, seen: crypto.X509, code: int, depth: int, ok: int) -> bool:
            nonlocal verdict
            verdict = check(seen, code, depth, bool(ok))
            return verdict is Verdict.ACCEPTED

        def verifyAndSetError(ok: int, store: object) -> int:
            accepted: int = callback(ok, store)
            if verdict is Verdict.BAD_CERTIFICATE:
                lib.X509_STORE_CTX_set_error(store, SSL.X509VerificationCodes.ERR_CERT_REJECTED)
            return accepted

        self.set_verify(mode, verify)
        # Should a later pyOpenSSL change inside, peers are still rejected, with the other alert.
        with suppress(AttributeError):
            lib: Any = Binding.lib
            callback: Any = self._verify_callback
            self._wrapper = Binding.ffi.callback(
                "int (*)(int, X509_STORE_CTX *)", verifyAndSetError
            )
            lib.SSL_set_verify(self._ssl, mode, self._wrapper)
