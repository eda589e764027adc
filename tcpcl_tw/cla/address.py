"""Turns an ADDRESS into an endpoint."""

import os
import re
import socket
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any

from twisted.internet import endpoints
from twisted.internet.interfaces import IStreamClientEndpoint, IStreamServerEndpoint

from ..common.text import describeError
from ..errors import ConfigurationError

DEFAULT_PORT = 4556
_BACKLOG = 1024
_SCHEMES = ("tcp", "tcp6", "unix", "ssl", "tls", "systemd")
_HOST_PORT = re.compile(r"(?:\[([^\]]+)\]|([\w.-]+))(?::(-?[0-9]{1,20}))?")
_ENDPOINT_PORT = re.compile(r"(?:tcp6?|ssl|tls):(?:.*:)?(?:port=)?(-?[0-9]{5,20}|-[0-9]+)(?::|$)")
_TCP_CLIENT = re.compile(r"tcp:(?:host=)?([^:=\\]+):")
_FORMS = "write host, host:port, [IPv6]:port or a Twisted endpoint such as unix:/path"


@dataclass(frozen=True)
class Destination:
    endpoint: IStreamClientEndpoint
    hostName: str | None
    """The name that is resolved, if the address has one."""


def destination(reactor: Any, address: str, timeout: float) -> Destination:
    if split := splitAddress(address):
        host, port = split
        if not port:
            raise ConfigurationError(f"cannot dial {address!r}: there is no port 0")
        version = _ipVersion(host)
        # Each resolves a name anew on every attempt. Only this one tries IPv6 as well, but it
        # rejects the underscores that the names of containers have.
        if version is None and "_" not in host:
            return Destination(endpoints.HostnameEndpoint(reactor, host, port, timeout), host)
        kind = endpoints.TCP6ClientEndpoint if version == 6 else endpoints.TCP4ClientEndpoint
        return Destination(kind(reactor, host, port, timeout), None if version else host)
    endpoint = _fromString(endpoints.clientFromString, reactor, address)
    named = _TCP_CLIENT.match(address)
    return Destination(endpoint, named[1] if named and not _ipVersion(named[1]) else None)


def listeningEndpoint(reactor: Any, address: str) -> IStreamServerEndpoint:
    if split := splitAddress(address):
        host, port = split
        kind = (
            endpoints.TCP6ServerEndpoint if _ipVersion(host) == 6 else endpoints.TCP4ServerEndpoint
        )
        return kind(reactor, port, _BACKLOG, host)
    endpoint: IStreamServerEndpoint = _fromString(endpoints.serverFromString, reactor, address)
    if isinstance(endpoint, endpoints.AdoptedStreamServerEndpoint):
        _checkInherited(endpoint)
    return endpoint


def splitAddress(address: str) -> tuple[str, int] | None:
    if not isinstance(address, str):
        raise ConfigurationError(f"{address!r} is no address: {_FORMS}")
    if _ipVersion(address):
        return address, DEFAULT_PORT
    parts = _HOST_PORT.fullmatch(address)
    if parts is None or (parts[2] in _SCHEMES and parts[3]):
        # Twisted takes any number, and fails on it only inside the reactor.
        if number := _ENDPOINT_PORT.match(address):
            _checkPort(address, int(number[1]))
        return None
    host, port = parts[1] or parts[2], int(parts[3] or DEFAULT_PORT)
    if host.isdigit() or (parts[1] and _ipVersion(host) != 6) or not _encodable(host):
        raise ConfigurationError(f"{address!r} is no address: {_FORMS}")
    _checkPort(address, port)
    return host, port


def _checkPort(address: str, port: int) -> None:
    if not 0 <= port <= 0xFFFF:
        raise ConfigurationError(f"{address!r} is no address: a port is 0 to 65535")


def _checkInherited(endpoint: endpoints.AdoptedStreamServerEndpoint) -> None:
    try:
        with socket.socket(fileno=os.dup(endpoint.fileno)) as inherited:
            family = inherited.family
    except OSError as error:
        raise ConfigurationError(f"systemd passed no socket: {describeError(error)}") from None
    if family == socket.AF_UNIX:
        # Twisted would open it to everyone, and remove it on the way out.
        raise ConfigurationError("a Unix socket cannot be inherited: listen on unix:PATH")
    if family != endpoint.addressFamily:
        raise ConfigurationError(f"the socket needs domain={family.name.removeprefix('AF_')}")


def _encodable(host: str) -> bool:
    try:
        return bool(host.encode("idna"))
    except UnicodeError:
        return False


def _ipVersion(host: str) -> int | None:
    try:
        return ip_address(host).version
    except ValueError:
        return None


def _fromString(parse: Any, reactor: Any, address: str) -> Any:
    try:
        return parse(reactor, address)
    except Exception as error:
        # Each endpoint parser raises what it likes.
        if address.startswith("systemd:"):
            raise ConfigurationError(f"systemd passed no socket that fits {address!r}") from None
        raise ConfigurationError(
            f"{address!r} is no address ({describeError(error)}): {_FORMS}"
        ) from None
