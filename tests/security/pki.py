"""Certificates and revocation lists of every kind, made without the product's own issuer."""

import ssl
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    pkcs12,
)
from cryptography.x509.oid import ExtendedKeyUsageOID

BUNDLE = x509.ObjectIdentifier("1.3.6.1.5.5.7.3.35")
SERVER, CLIENT = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH
BUNDLE_EID = x509.ObjectIdentifier("1.3.6.1.5.5.7.8.11")
CURRENT, PAST, FUTURE = (-1, 2), (-3, -1), (2, 3)
"""Spans of validity, in days from now."""

_USAGES = (
    "digital_signature content_commitment key_encipherment data_encipherment key_agreement "
    "key_cert_sign crl_sign encipher_only decipher_only"
)

uri, dns = x509.UniformResourceIdentifier, x509.DNSName


def der(tag, contents):
    size = len(contents)
    width = (size.bit_length() + 7) // 8
    length = bytes([size]) if size < 128 else bytes([128 + width]) + size.to_bytes(width)
    return bytes([tag]) + length + contents


def eid(text):
    return x509.OtherName(BUNDLE_EID, der(0x16, text.encode()))


def ip(text):
    return x509.IPAddress(ip_address(text))


def pem(*things):
    return b"".join(thing.public_bytes(Encoding.PEM) for thing in things)


@dataclass(frozen=True)
class Holder:
    certificate: x509.Certificate
    key: object
    issuers: tuple = ()
    """The CAs that it presents along with its certificate."""

    @property
    def certPEM(self):
        return pem(self.certificate, *self.issuers)

    @property
    def keyPEM(self):
        return self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())

    def pkcs12(self, passphrase=None):
        how = BestAvailableEncryption(passphrase.encode()) if passphrase else NoEncryption()
        return pkcs12.serialize_key_and_certificates(
            None, self.key, self.certificate, self.issuers, how
        )

    def presenting(self, *authorities):
        return replace(self, issuers=tuple(one.certificate for one in authorities))

    def revoking(self, *holders, valid=CURRENT, delta=False):
        start, end = _span(valid)
        builder = x509.CertificateRevocationListBuilder(self.certificate.subject, start, end)
        if delta:
            builder = builder.add_extension(x509.DeltaCRLIndicator(1), True)
        for holder in holders:
            entry = x509.RevokedCertificateBuilder(holder.certificate.serial_number, start)
            builder = builder.add_revoked_certificate(entry.build())
        return builder.sign(self.key, hashes.SHA256())


def authority(name, issuer=None, usage="key_cert_sign crl_sign", depth=None, **how):
    constraints = x509.BasicConstraints(ca=True, path_length=depth)
    return _make(f"CN={name}", issuer, [(constraints, True)], usage, **how)


def node(*names, issuer=None, subject="CN=a node", usage="digital_signature", **how):
    """Issued by `ROOT` unless told otherwise. It has no key identifiers, as none are owed."""
    how = {"purposes": (BUNDLE, SERVER, CLIENT), **how}
    extensions = [(x509.SubjectAlternativeName(names), not subject)] if names else []
    return _make(subject, issuer or ROOT, extensions, usage, **how)


def selfSigned(*names):
    return _make("CN=itself", None, [(x509.SubjectAlternativeName(names), False)], None)


def ofVersion(version):
    """`cryptography` writes version 3 only, so this lays out the older ones (RFC 5280, 4.1)."""
    key = ec.generate_private_key(ec.SECP256R1())
    algorithm = bytes.fromhex("300a06082a8648ce3d040302")  # ecdsa-with-SHA256
    times = (der(0x17, f"{time:%y%m%d%H%M%S}Z".encode()) for time in _span(CURRENT))
    fields = [
        der(0xA0, der(0x02, bytes([version - 1]))) if version > 1 else b"",
        der(0x02, b"\x07"),
        algorithm,
        ROOT.certificate.subject.public_bytes(),
        der(0x30, b"".join(times)),
        x509.Name.from_rfc4514_string("CN=old").public_bytes(),
        key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo),
    ]
    signed = der(0x30, b"".join(fields))
    signature = ROOT.key.sign(signed, ec.ECDSA(hashes.SHA256()))
    return Holder(_Raw(der(0x30, signed + algorithm + der(0x03, b"\0" + signature))), key)


@dataclass(frozen=True)
class _Raw:
    octets: bytes

    def public_bytes(self, _):
        return ssl.DER_cert_to_PEM_cert(self.octets).encode()


def _make(subject, issuer, extensions, usage, purposes=None, valid=CURRENT, key=None, more=()):
    key = key or ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string(subject)
    builder = x509.CertificateBuilder(
        issuer.certificate.subject if issuer else name,
        name,
        key.public_key(),
        x509.random_serial_number(),
        *_span(valid),
    )
    if usage:
        bits = {bit: bit in usage.split() for bit in _USAGES.split()}
        builder = builder.add_extension(x509.KeyUsage(**bits), True)
    if purposes:
        builder = builder.add_extension(x509.ExtendedKeyUsage(purposes), False)
    for extension, critical in (*extensions, *more):
        builder = builder.add_extension(extension, critical)
    signer = issuer.key if issuer else key
    digest = None if isinstance(signer, ed25519.Ed25519PrivateKey) else hashes.SHA256()
    return Holder(builder.sign(signer, digest), key)


def _span(days):
    return [datetime.now(UTC) + timedelta(offset) for offset in days]


ROOT = authority("root")
MIDDLE = authority("middle", ROOT)
STRANGER = authority("stranger")
US = node(eid("ipn:1.0"))
THEM = node(eid("ipn:2.0"))
