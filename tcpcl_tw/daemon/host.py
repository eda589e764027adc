"""Whether this host would let the daemon listen and dial as it is told, found without doing so."""

import errno
import os
import socket
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from itertools import combinations, product
from pathlib import Path
from typing import Any

from ..cla.address import PROXY_PREFIX, diallingHosts, ipVersion, listeningHostAndPort, socketPath
from ..cla.listening import NOT_ON_THIS_HOST, inBindingOrder
from ..cla.lookup import lookUp
from ..common.text import describeError
from ..errors import ConfigurationError


async def checkHost(
    reactor: Any, addresses: Mapping[str, str], spool: Path, kept: Collection[str] = ()
) -> None:
    """Takes valid addresses by label, and the labels of those that stay open.

    Raises `ConfigurationError`. A port that is in use passes, since our own daemon may have it.
    """
    names: dict[str, list[str]] = {}
    for label, address in addresses.items():
        host, port = _hostAndPort(address)
        if hasHostName(address):
            hosts = inBindingOrder(await lookUp(reactor, host, beforeStart=True))
            # A listener needs only the first address of its name that this host has.
            names[host] = [one for one in hosts if _isOurs(one)][:1] or hosts
        if label in kept:
            continue
        try:
            if host:
                _checkPort(names.get(host, [host]), port)
            elif path := _path(address):
                _checkPath(Path(path), spool)
        except OSError as error:
            why = describeError(error)
            raise ConfigurationError(f"cannot listen on {address}: {why}") from None
    checkOverlaps(addresses, names)


async def checkDialling(reactor: Any, addresses: Mapping[str, str]) -> None:
    """Takes the valid addresses of peers, by label. Raises `ConfigurationError`."""
    for label, address in addresses.items():
        host = source = ""
        with suppress(ConfigurationError):  # A third party's CLA may have addresses of its own.
            host, source = diallingHosts(address)
        if ipVersion(host) == 6 and ip_address(host).is_link_local and "%" not in host:
            raise ConfigurationError(f"{label}: {host} needs its interface, as in [{host}%eth0]")
        if source:
            named = not ipVersion(source)
            sources = await lookUp(reactor, source, beforeStart=True) if named else [source]
            if not (ours := {ipVersion(one) for one in sources if _isOurs(one)}):
                raise ConfigurationError(f"{label}: this host has no address {source} to dial from")
            if (version := ipVersion(host)) and version not in ours:
                raise ConfigurationError(f"{label}: {host} needs a bindAddress of IPv{version}")


def checkOverlaps(addresses: Mapping[str, str], names: Mapping[str, Sequence[str]]) -> None:
    """`names` has the IP addresses of those host names that were looked up."""
    for (label, address), (otherLabel, other) in combinations(addresses.items(), 2):
        if mayCollide(address, other):
            first, second = _hostAndPort(address)[0], _hostAndPort(other)[0]
            hosts = product(names.get(first, [first]), names.get(second, [second]))
            if any(_covers(one, two) or _covers(two, one) for one, two in hosts):
                hint = "; [::] takes IPv4 callers too" if "::" in (first, second) else ""
                raise ConfigurationError(f"{label} and {otherLabel} would take the same port{hint}")


def mayCollide(address: str, other: str) -> bool:
    """Whether they have the same port or the same file."""
    port, path = _hostAndPort(address)[1], _path(address)
    return bool((port and port == _hostAndPort(other)[1]) or (path and path == _path(other)))


def hasHostName(address: str) -> bool:
    host = _hostAndPort(address)[0]
    return bool(host) and not ipVersion(host)


def _hostAndPort(address: str) -> tuple[str, int]:
    # A third party's CLA may have addresses of its own.
    with suppress(ConfigurationError, ValueError):
        return listeningHostAndPort(address.removeprefix(PROXY_PREFIX)) or ("", 0)
    return "", 0


def _path(address: str) -> str | None:
    path = socketPath(address.removeprefix(PROXY_PREFIX))
    return path and os.path.realpath(path)


def _covers(host: str, other: str) -> bool:
    if host == "::":
        return ipVersion(other) == 6 or _isDualStack()
    if not (ipVersion(host) and ipVersion(other)):
        return host == other
    one, two = _unmapped(host), _unmapped(other)
    return one == two or (one.is_unspecified and one.version == two.version)


def _unmapped(host: str) -> IPv4Address | IPv6Address:
    address = ip_address(host)
    return getattr(address, "ipv4_mapped", None) or address


def _isDualStack() -> bool:
    with suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        return not probe.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY)
    return False


def _isOurs(host: str) -> bool:
    with suppress(OSError):
        _checkPort([host], 0)
        return True
    return False


def _checkPort(hosts: Sequence[str], port: int) -> None:
    """One address of a name is enough."""
    problem = OSError("the host name is unknown")
    for host in hosts:
        try:
            family, *_, where = socket.getaddrinfo(host, port, flags=socket.AI_NUMERICHOST)[0]
            with socket.socket(family) as probe:
                # So a daemon that starts at this moment still gets the port.
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind(where)
            return
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                return
            problem = OSError("this host has no such address")
            if error.errno not in NOT_ON_THIS_HOST:
                raise
    raise problem


def _checkPath(path: Path, spool: Path) -> None:
    if path.exists() and not path.is_socket():
        raise OSError("a file that is no socket is there")
    # The spool is made before the sockets are.
    if not path.parent.exists() and spool.resolve().is_relative_to(path.parent):
        return
    os.stat(f"{path.parent}/.")
    if not os.access(path.parent, os.W_OK):
        raise OSError("its folder is not writable")
