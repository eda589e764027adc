"""Judges a configuration, and says where each session's bundles come from and go to."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .._settings import TABLE, Place, Settings, User, unknown
from ..errors import ConfigurationError
from ..interfaces import ICLASession
from ..nodeid import sameNode
from .config import Config, Entry

_DEFAULT_LISTENER = "127.0.0.1:4556"
_PEER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


@dataclass(frozen=True)
class Contact:
    """A listener or a peer."""

    label: str
    name: str | None
    """A peer's name, which is also its outbox's."""
    address: str | None
    settings: Settings
    overrides: dict[str, Any]
    """What its CLA is given."""


@dataclass(frozen=True)
class Route:
    collects: str | None
    """The peer whose outbox a session may send."""
    forward: str | None
    """The peer whose outbox takes what a session receives; else the inbox does."""
    waitsForRoom: bool


class Plan:
    """Raises `ConfigurationError`."""

    def __init__(self, config: Config) -> None:
        self.settings = Settings().overridden(config.settings, Place.NODE, User.OPERATOR)
        self.shared = _forTheCLA(config.settings)
        entries = config.listeners or [Entry(_DEFAULT_LISTENER, {})]
        self.listeners = [self._listener(entry, entries[:n]) for n, entry in enumerate(entries)]
        self.peers = {name: self._peer(name, entry) for name, entry in config.peers.items()}
        self.contacts = {c.label: c for c in (*self.listeners, *self.peers.values())}
        for contact in self.contacts.values():
            with blame(contact.label):
                self._checkForward(contact)
                self._checkTwins(contact)

    def route(self, session: ICLASession) -> Route:
        contact = self.contacts[session.label]
        waits = contact.settings.whenFull == "wait" or not session.parameters.refusal
        if contact.name:
            return Route(contact.name, contact.settings.forward, waits)
        forward, proven = contact.settings.forward, session.peer.authenticatedNodeID
        nodeID = proven or session.peer.claimedNodeID
        peer = next((p for p in self.peers.values() if sameNode(p.settings.expect, nodeID)), None)
        if peer is None:
            return Route(None, forward, waits)
        if forward == peer.name:
            forward = None
        if proven or peer.settings.trustUnauthenticated or contact.settings.trustUnauthenticated:
            waits = waits or peer.settings.whenFull == "wait"
            return Route(peer.name, peer.settings.forward or forward, waits)
        return Route(None, forward, waits)

    def _listener(self, entry: Entry, earlier: list[Entry]) -> Contact:
        if not entry.address:
            raise ConfigurationError("a listener needs an address")
        # Several listeners may ask for port 0.
        twins = sum(other.address == entry.address for other in earlier)
        label = f"listener {entry.address}" + (f" #{twins + 1}" if twins else "")
        return self._contact(label, None, entry, Place.LISTENER)

    def _peer(self, name: str, entry: Entry) -> Contact:
        if not _PEER_NAME.fullmatch(name):
            raise ConfigurationError(
                f"{name!r} cannot name a peer and its outbox: write NAME=ADDRESS, with a name of "
                "letters, digits, '.', '_' and '-'"
            )
        contact = self._contact(f"peer {name}", name, entry, Place.PEER)
        if not entry.address and not contact.settings.expect:
            raise ConfigurationError(
                f"peer {name} needs an address to dial, or an expect to know it by when it calls"
            )
        return contact

    def _contact(self, label: str, name: str | None, entry: Entry, place: Place) -> Contact:
        # Other keys are for the CLA to judge: a third party's has its own.
        known = {key: value for key, value in entry.settings.items() if key in TABLE}
        with blame(label):
            settings = self.settings.overridden(known, place, User.OPERATOR)
            for key in entry.settings.keys() - known.keys() if not entry.address else ():
                raise unknown("setting", key, TABLE)
        overrides = _forTheCLA(entry.settings) | {"label": label}
        return Contact(label, name, entry.address, settings, overrides)

    def _checkForward(self, contact: Contact) -> None:
        if (name := contact.settings.forward) is None:
            return
        if name not in self.peers:
            raise ConfigurationError(f"forward to an {unknown('peer', name, self.peers)}")
        target = self.peers[name]
        if target is contact or sameNode(target.settings.expect, contact.settings.expect):
            raise ConfigurationError(f"forward={name} would send bundles back where they came from")

    def _checkTwins(self, contact: Contact) -> None:
        """A caller is matched to one peer, so a peer that is never dialled must be that one."""
        if contact.name and not contact.address:
            expect = contact.settings.expect
            first = next(p for p in self.peers.values() if sameNode(p.settings.expect, expect))
            if first is not contact:
                raise ConfigurationError(f"{first.label} expects {expect} too")


@contextmanager
def blame(label: str) -> Iterator[None]:
    try:
        yield
    except ConfigurationError as error:
        raise ConfigurationError(f"{label}: {error}") from None


def _forTheCLA(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in settings.items()
        if name not in TABLE or TABLE[name].user is not User.OPERATOR
    }
