"""Counts the sessions of one CLA, and says when a caller is one too many."""

from collections import Counter

from ..errors import LimitExceeded
from ..session.link import Link
from ..session.session import Session
from ..settings.table import Settings
from ..values import TerminationReason


class Admission:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._byHost: Counter[str | None] = Counter()
        self._admitted = 0
        self._handshaking: set[Link] = set()
        self._dismissed: dict[Link, None] = {}
        self.sessions: dict[Session, None] = {}
        self.stops = 0
        """How often the CLA has stopped, by which a dial knows not to go on to another dialect."""

    def beginHandshake(self, caller: Link) -> LimitExceeded | None:
        if len(self._handshaking) >= (limit := self._settings.maxHandshakes):
            return _busy("max-handshakes", limit)
        self._handshaking.add(caller)
        return None

    def endHandshake(self, caller: Link) -> None:
        self._handshaking.discard(caller)
        self._dismissed.pop(caller, None)

    def dismiss(self, caller: Link) -> None:
        """One that only waits to be told Busy gives up its place, or one address could hold all."""
        self._handshaking.discard(caller)
        self._dismissed[caller] = None
        if len(self._dismissed) > self._settings.maxHandshakes:
            oldest = next(iter(self._dismissed))
            del self._dismissed[oldest]
            oldest.close()

    def stop(self) -> None:
        """Close the connections that are not yet established, some of which have no session."""
        self.stops += 1
        for caller in list(self._handshaking):
            caller.close()

    def objection(self, host: str | None, settings: Settings) -> LimitExceeded | None:
        if self._admitted >= (limit := self._settings.maxSessions):
            return _busy("max-sessions", limit)
        if host and self._byHost[host] >= (limit := settings.maxSessionsPerAddress):
            return _busy("max-sessions-per-address", limit)
        return None

    def track(self, session: Session, host: str | None = None, admitted: bool = True) -> None:
        def forget(_: object) -> None:
            del self.sessions[session]
            self._admitted -= admitted
            self._byHost[host] -= admitted
            if not self._byHost[host]:
                del self._byHost[host]

        self.sessions[session] = None
        self._admitted += admitted
        self._byHost[host] += admitted
        session.whenEnded().addCallback(forget)


def _busy(name: str, limit: int) -> LimitExceeded:
    return LimitExceeded(f"{name} ({limit}) is reached", reason=TerminationReason.BUSY)
