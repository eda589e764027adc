"""What a certificate says of its holder."""

from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import TypeVar

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from ..common.text import printable
from ..nodeid import namesService, normalise
from . import der

E = TypeVar("E", bound=x509.ExtensionType)

BUNDLE_EID = x509.ObjectIdentifier("1.3.6.1.5.5.7.8.11")
BUNDLE_SECURITY = x509.ObjectIdentifier("1.3.6.1.5.5.7.3.35")
UNREADABLE = (ValueError, TypeError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType)
"""What `cryptography` raises for names and extensions that are malformed, once they are read."""

_PURPOSES = {
    BUNDLE_SECURITY: "bundleSecurity",
    ExtendedKeyUsageOID.SERVER_AUTH: "serverAuth",
    ExtendedKeyUsageOID.CLIENT_AUTH: "clientAuth",
}


@dataclass(frozen=True)
class Claims:
    """Its subjectAltNames. An EID that is no Node ID is left out."""

    otherNames: tuple[str, ...] = ()
    uris: tuple[str, ...] = ()
    hosts: tuple[str, ...] = ()
    addresses: tuple[IPv4Address | IPv6Address, ...] = ()

    @classmethod
    def of(cls, certificate: x509.Certificate) -> "Claims":
        names = None
        with suppress(*UNREADABLE):
            names = extension(certificate, x509.SubjectAlternativeName)
        if names is None:
            return cls()
        others = names.get_values_for_type(x509.OtherName)
        eids = [der.decodeString(other.value) for other in others if other.type_id == BUNDLE_EID]
        addresses = names.get_values_for_type(x509.IPAddress)
        return cls(
            _nodeIDsAmong(eids),
            _nodeIDsAmong(names.get_values_for_type(x509.UniformResourceIdentifier)),
            tuple(names.get_values_for_type(x509.DNSName)),
            tuple(one for one in addresses if isinstance(one, IPv4Address | IPv6Address)),
        )

    def nodeIDs(self, form: str = "both") -> tuple[str, ...]:
        """Those that count. A CA that wrote otherNames knew of DTN, so then they alone do."""
        if self.otherNames:
            agreeing = {normalise(name) for name in self.otherNames}
            uris = tuple(uri for uri in self.uris if normalise(uri) in agreeing)
            return uris if form == "uri" else self.otherNames
        return () if form == "othername" else self.uris

    def __str__(self) -> str:
        names = [
            *(f"Node ID {name} (otherName)" for name in self.otherNames),
            *(f"Node ID {name} (URI)" for name in self.uris),
            *(f"host {name}" for name in self.hosts),
            *(f"address {name}" for name in self.addresses),
        ]
        return printable(", ".join(names), 500) or "no Node ID, host name or address"


def extension(certificate: x509.Certificate, kind: type[E]) -> E | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None


def isCA(certificate: x509.Certificate) -> bool:
    with suppress(*UNREADABLE):
        constraints = extension(certificate, x509.BasicConstraints)
        return bool(constraints and constraints.ca)
    return False


def describeName(name: x509.Name) -> str:
    return repr(printable(name.rfc4514_string()))


def summarise(certificate: x509.Certificate) -> dict[str, list[str] | str | bool]:
    """For people and for JSON. The texts are the certificate's own, so escape them to show them."""
    claims = Claims.of(certificate)
    summary: dict[str, list[str] | str | bool] = {
        "node_ids": list(claims.nodeIDs()),
        "other_name_node_ids": list(claims.otherNames),
        "uri_node_ids": list(claims.uris),
        "hosts": list(claims.hosts),
        "addresses": [str(address) for address in claims.addresses],
        "serial": f"{certificate.serial_number:x}",
        "not_before": certificate.not_valid_before_utc.isoformat(),
        "not_after": certificate.not_valid_after_utc.isoformat(),
    }
    with suppress(*UNREADABLE):
        summary["subject"] = certificate.subject.rfc4514_string()
        summary["issuer"] = certificate.issuer.rfc4514_string()
        summary["ca"] = isCA(certificate)
        purposes = list(extension(certificate, x509.ExtendedKeyUsage) or ())
        summary["purposes"] = [_PURPOSES.get(oid, oid.dotted_string) for oid in purposes]
    return summary


def summariseList(crl: x509.CertificateRevocationList) -> dict[str, object]:
    revoked = [
        {"serial": f"{entry.serial_number:x}", "date": entry.revocation_date_utc.isoformat()}
        for entry in crl
    ]
    return {
        "issuer": crl.issuer.rfc4514_string(),
        "this_update": crl.last_update_utc.isoformat(),
        "next_update": crl.next_update_utc.isoformat() if crl.next_update_utc else None,
        "revoked": revoked,
    }


def _nodeIDsAmong(uris: list[str]) -> tuple[str, ...]:
    """The first stands for the holder where none is chosen, so a service's comes last."""
    return tuple(sorted(filter(normalise, uris), key=namesService))
