"""Turns an ADDRESS into an endpoint, and rejects one that could never work."""

import os
import re
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any

from twisted.internet import endpoints
from twisted.internet.interfaces import IStreamClientEndpoint, IStreamServerEndpoint

from ..common.text import describeError
from ..errors import ConfigurationError
from ..settings.forms import checkEncodable
from .connecting import DiallingReactor, NamedEndpoint, TimedEndpoint
from .listening import InheritedListener, NamedListener, UnixListener

DEFAULT_PORT = 4556
PROXY_PREFIX = "haproxy:"
_BACKLOG = 1024
_LONGEST_SOCKET_PATH = 107
_HOST_PORT = re.compile(r"(?:\[([^\]]+)\]|([\w.-]+))(?::(-?[0-9]{1,20}))?")
_FORMS = "write host, host:port, [IPv6]:port or a Twisted endpoint such as unix:/path"

# The arguments of Twisted's endpoint strings that may go without their names, in their order.
_DIALLING = {
    "tcp": ("host", "port"),
    "ssl": ("host", "port"),
    "tls": ("host", "port"),
    "unix": ("path",),
}
_LISTENING = {
    "tcp": ("port", "interface", "backlog"),
    "tcp6": ("port", "backlog", "interface"),
    "ssl": ("port",),
    "unix": ("address", "mode", "backlog", "lockfile"),
}
_SCHEMES = (*_DIALLING, *_LISTENING, "systemd")


@dataclass(frozen=True)
class Destination:
    endpoint: IStreamClientEndpoint
    hostName: str | None
    """The name that is resolved, if the address has one."""


def destination(reactor: Any, address: str, timeout: float) -> Destination:
    """The caller cancels the attempt after `timeout`; only an address can ask for less."""
    dialling = DiallingReactor(reactor)
    if split := splitAddress(address):
        scheme, arguments = "tcp", {"host": split[0], "port": str(split[1])}
        endpoint = _fromString(endpoints.clientFromString, dialling, _join(scheme, arguments))
    else:
        endpoint = _fromString(endpoints.clientFromString, dialling, address)
        scheme, arguments = _takeApart(address, _DIALLING)
    _checkArguments(address, arguments)
    if "port" in arguments and not int(arguments["port"]):
        raise ConfigurationError(f"cannot dial {address!r}: there is no port 0")

    def endpointFor(host: str) -> Any:
        return endpoints.clientFromString(dialling, _join(scheme, arguments | {"host": host}))

    name = arguments["host"] if scheme in ("tcp", "ssl") else None
    if name and ipVersion(name):
        name = None
    if name:
        endpoint = NamedEndpoint(reactor, name, endpointFor)
    if (own := float(arguments.get("timeout", timeout))) < timeout:
        endpoint = TimedEndpoint(reactor, endpoint, own)
    return Destination(endpoint, name if scheme == "tcp" else None)


def listeningEndpoint(reactor: Any, address: str) -> IStreamServerEndpoint:
    if split := splitAddress(address):
        scheme, arguments = "tcp", {"interface": split[0], "backlog": str(_BACKLOG)}
        arguments["port"] = str(split[1])
        endpoint = _fromString(endpoints.serverFromString, reactor, _join(scheme, arguments))
    else:
        endpoint = _fromString(endpoints.serverFromString, reactor, address)
        scheme, arguments = _takeApart(address, _LISTENING)
        _checkArguments(address, arguments)

    def endpointFor(host: str, port: int) -> Any:
        where = {"interface": host, "port": str(port)}
        return endpoints.serverFromString(reactor, _join(scheme, arguments | where))

    if (host := arguments.get("interface")) and not ipVersion(host):
        return NamedListener(reactor, host, int(arguments["port"]), endpointFor)
    if path := socketPath(address):
        return UnixListener(endpoint, path)
    if isinstance(endpoint, endpoints.AdoptedStreamServerEndpoint):
        return InheritedListener(endpoint)
    plain: IStreamServerEndpoint = endpoint
    return plain


def splitAddress(address: str) -> tuple[str, int] | None:
    """The host and port, unless it is one of Twisted's endpoint strings."""
    if not isinstance(address, str):
        raise _noAddress(address)
    if ipVersion(address):
        return address, DEFAULT_PORT
    if url := re.match(r"(?!unix:)\w+://", address):
        raise _noAddress(address, f"leave out {url[0]} and {_FORMS}")
    parts = _HOST_PORT.fullmatch(address)
    if parts is None or (parts[2] in _SCHEMES and parts[3]):
        return None
    host, port = parts[1] or parts[2], parts[3] or str(DEFAULT_PORT)
    if parts[1] and ipVersion(host) != 6:
        raise _noAddress(address)
    _checkArguments(address, {"host": host, "port": port})
    return host, int(port)


def listeningHostAndPort(address: str) -> tuple[str, int] | None:
    """What a valid listener's address binds, if that is a TCP port."""
    if split := splitAddress(address):
        return split
    scheme, arguments = _takeApart(address, _LISTENING)
    if "port" not in arguments:
        return None
    everywhere = "::" if scheme == "tcp6" else "0.0.0.0"
    return arguments.get("interface") or everywhere, int(arguments["port"])


def diallingHosts(address: str) -> tuple[str, str]:
    """The host that a valid peer's address dials, and the one it dials from. Each may be empty."""
    if split := splitAddress(address):
        return split[0], ""
    arguments = _takeApart(address, _DIALLING)[1]
    return arguments.get("host", ""), arguments.get("bindAddress", "")


def socketPath(address: str) -> str | None:
    """The file that a valid listener's address makes, if it makes one."""
    path = _takeApart(address, _LISTENING)[1].get("address")
    return None if not path or path.startswith("\0") else path


def ipVersion(host: str) -> int | None:
    try:
        return ip_address(host).version
    except ValueError:
        return None


def _takeApart(address: str, schemes: dict[str, tuple[str, ...]]) -> tuple[str, dict[str, str]]:
    """An endpoint string's scheme and, if that is one of these, its arguments by name."""
    scheme, *parts = re.findall(r"((?:\\.|[^:\\])*):", f"{address}:", re.DOTALL)
    if (scheme := scheme.lower()) not in schemes:
        return scheme, {}
    pairs = [re.fullmatch(r"(?:(\w+)=)?(.*)", part, re.DOTALL) for part in parts]
    named = {pair[1]: pair[2] for pair in pairs if pair and pair[1]}
    unnamed = [pair[2] for pair in pairs if pair and not pair[1]]
    named |= zip((name for name in schemes[scheme] if name not in named), unnamed, strict=False)
    return scheme, {name: re.sub(r"\\(.)", r"\1", value) for name, value in named.items()}


def _join(scheme: str, arguments: dict[str, str]) -> str:
    quote: Any = endpoints.quoteStringArgument
    return ":".join([scheme, *(f"{name}={quote(value)}" for name, value in arguments.items())])


def _checkArguments(address: str, arguments: dict[str, str]) -> None:
    """Twisted takes any value, and fails on it only inside the reactor."""
    for name, value in arguments.items():
        if name == "port" and not 0 <= int(value) <= 0xFFFF:
            raise _noAddress(address, "a port is 0 to 65535")
        if name == "timeout" and int(value) <= 0:
            raise _noAddress(address, "a timeout is more than 0")
        isHost = name == "host" or (name in ("interface", "bindAddress") and value)
        if isHost and not _isHost(value):
            raise _noAddress(address)
        if name in ("path", "address"):
            _checkSocketPath(address, value)


def _checkSocketPath(address: str, path: str) -> None:
    try:
        checkEncodable(path)
    except ValueError as error:
        raise _noAddress(address, str(error)) from None
    if not 0 < len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH:
        raise _noAddress(address, f"a socket's path has 1 to {_LONGEST_SOCKET_PATH} octets")


def _isHost(host: str) -> bool:
    if ipVersion(host):
        return True
    if re.fullmatch(r"[0-9.]+", host):
        # The system also reads short forms such as 127.1. No name consists of digits.
        numbers = host.split(".")
        return 1 < len(numbers) <= 4 and all(n and len(n) < 4 and int(n) < 256 for n in numbers)
    try:
        return bool(re.fullmatch(r"[\w.-]+", host) and host.encode("idna"))
    except UnicodeError:
        return False


def _noAddress(address: object, advice: str = _FORMS) -> ConfigurationError:
    return ConfigurationError(f"{address!r} is no address: {advice}")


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
