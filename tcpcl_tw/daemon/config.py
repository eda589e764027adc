"""Gathers what the operator wrote, in flags and in a file, without judging it yet."""

import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._settings import TABLE, unknown
from .._text import decodeText, describeError
from ..errors import ConfigurationError

_PATH_FORMS = ("FILE", "FILE...", "DIR")


@dataclass
class Entry:
    """A listener or a peer."""

    address: str | None
    settings: dict[str, Any]


@dataclass
class Config:
    settings: dict[str, Any] = field(default_factory=dict)
    listeners: list[Entry] = field(default_factory=list)
    peers: dict[str, Entry] = field(default_factory=dict)

    def applyFlags(self, settings: dict[str, Any], listeners: list[str], peers: list[str]) -> None:
        """Flags win: `--listen` replaces the file's listeners, and `--peer` amends its namesake."""
        self.settings |= settings
        if listeners:
            self.listeners = [Entry(*_splitOverrides(text)) for text in listeners]
        seen = set()
        for text in peers:
            head, overrides = _splitOverrides(text)
            name, _, address = head.partition("=")
            if name in seen:
                raise ConfigurationError(f"peer {name} is given twice")
            seen.add(name)
            earlier = self.peers.get(name, Entry(None, {}))
            self.peers[name] = Entry(address or earlier.address, earlier.settings | overrides)


def _splitOverrides(text: str) -> tuple[str, dict[str, Any]]:
    head, *parts = (part.replace("\\,", ",").strip() for part in re.split(r"(?<!\\),", text))
    overrides: dict[str, Any] = {}
    for part in filter(None, parts):
        name, equals, value = part.partition("=")
        if name in TABLE and TABLE[name].repeats:
            overrides.setdefault(name, []).append(value)
        elif equals or name not in TABLE or not TABLE[name].form:
            overrides[name] = value if equals else True
        else:
            raise ConfigurationError(f"{name} needs a value in {text!r}")
    return head, overrides


def readConfig(path: Path) -> Config:
    try:
        document = tomllib.loads(decodeText(path.read_bytes()))
        return _interpret(document, path.absolute().parent)
    except OSError as error:
        raise ConfigurationError(f"cannot read {path}: {describeError(error)}") from None
    except UnicodeError:
        raise ConfigurationError(f"{path} is not UTF-8 or UTF-16: save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, ConfigurationError) as error:
        raise ConfigurationError(f"{path}: {error}") from None


def _interpret(document: dict[str, Any], folder: Path) -> Config:
    listeners, peers = document.pop("listen", []), document.pop("peer", {})
    for name in document.keys() - TABLE.keys():
        raise unknown("setting", name, [*TABLE, "listen", "peer"])
    if not isinstance(peers, dict):
        raise ConfigurationError("write each peer as a table: [peer.NAME]")
    config = Config(_anchored(document, folder))
    for listener in listeners if isinstance(listeners, list) else [listeners]:
        config.listeners.append(_entry(listener, "[[listen]]", folder))
    config.peers = {name: _entry(peer, f"[peer.{name}]", folder) for name, peer in peers.items()}
    return config


def _entry(table: object, title: str, folder: Path) -> Entry:
    if isinstance(table, str):
        address, overrides = _splitOverrides(table)
        table = {"address": address, **overrides}
    if not isinstance(table, dict) or not isinstance(table.get("address", ""), str):
        raise ConfigurationError(f'{title} must be a table, with address = "host:port"')
    if "address" not in table:
        for name in table.keys() - TABLE.keys():
            if "address?" in str(error := unknown("key", name, [*TABLE, "address"])):
                raise ConfigurationError(f"{title}: {error}")
    address = table.pop("address", None)
    if address and (socket := re.fullmatch(r"(unix:(?:address=|path=)?)([^/].*)", address)):
        escaped = re.sub(r"([\\:=])", r"\\\1", str(folder))
        address = address if "=" in socket[2].split(":")[0] else f"{socket[1]}{escaped}/{socket[2]}"
    return Entry(address, _anchored(table, folder))


def _anchored(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Paths are relative to the file."""

    def anchor(value: object) -> object:
        if isinstance(value, list):
            return [anchor(one) for one in value]
        relative = isinstance(value, str) and value and not value.startswith("~")
        return str(folder / str(value)) if relative else value

    return {
        name: anchor(value) if name in TABLE and TABLE[name].form in _PATH_FORMS else value
        for name, value in settings.items()
    }
