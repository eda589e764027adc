"""Warns of certificates and revocation lists that are about to lock us or our peers out."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from twisted.internet.task import LoopingCall
from twisted.logger import Logger

from ..agents.plan import Contact, Plan
from ..common.clock import monotonicClock
from ..errors import ConfigurationError
from ..security.credentials import Credentials, Files
from ..security.expiry import Expiry
from ..security.selftest import objectionToUs
from ..wire.catalogue import DIALECTS

_log = Logger("tcpcl")
_LOOK_EVERY, _REPEAT_AFTER = 600, 86400


class ExpiryWatch:
    """It reads the files just when the CLAs do, and as they do. So a renewal that lies on the disk
    but is not in force yet does not silence a warning.
    """

    def __init__(self, reactor: Any) -> None:
        self._clock = monotonicClock(reactor)
        self._loaded: dict[Files, Credentials] = {}
        self._quietUntil: dict[tuple[Expiry, bool], float] = {}
        # The system's clock may be stepped, so no timer can be set for the day itself.
        self._looking = LoopingCall(self._warn)
        self._looking.clock = self._clock

    @property
    def expiries(self) -> list[Expiry]:
        """The nearest first."""
        return sorted({one for loaded in self._loaded.values() for one in loaded.expiries})

    def read(self, plan: Plan) -> None:
        earlier, self._loaded = self._loaded, {}
        for files in {Files.of(contact.settings) for contact in _withTLS(plan)}:
            # The CLA reports what is wrong with them, and keeps the earlier ones too.
            with suppress(ConfigurationError):
                if files in earlier:
                    self._loaded[files] = earlier[files]
                    earlier[files].reload()
                else:
                    self._loaded[files] = Credentials(files, warn=lambda _: None)

    def start(self) -> None:
        """After each `read`, once the daemon runs. A node without TLS is never woken."""
        self.stop()
        self._quietUntil.clear()
        if self._loaded:
            self._looking.start(_LOOK_EVERY)

    def stop(self) -> None:
        if self._looking.running:
            self._looking.stop()

    def describe(self) -> list[dict[str, Any]]:
        return [
            {
                "kind": one.kind,
                "file": str(one.path),
                "name": one.name,
                "not_after": one.end.isoformat(),
                "warning": str(one) if one.near else None,
            }
            for one in self.expiries
        ]

    def _warn(self) -> None:
        now = self._clock.seconds()
        for one in self.expiries:
            if one.near and now >= self._quietUntil.get((one, one.past), now):
                self._quietUntil[one, one.past] = now + _REPEAT_AFTER
                _log.warn("{expiry}: renew it, and reload", expiry=str(one))


def certificateWarnings(plan: Plan) -> list[str]:
    """For `--check`. None is an error, since peers may have other CAs and settings than ours."""
    warnings: list[str] = []
    loaded: dict[Files, Credentials] = {}
    objections: dict[str, list[str]] = {}
    for contact in _withTLS(plan):
        files, settings = Files.of(contact.settings), contact.settings
        # Files that the CLA took and we cannot read are in a form of a third party's own.
        with suppress(ConfigurationError):
            if files not in loaded:
                loaded[files] = Credentials(files, warn=warnings.append)
                warnings += [str(one) for one in sorted(loaded[files].expiries) if one.near]
            dialect = DIALECTS[settings.dialects[0]]
            if why := objectionToUs(loaded[files], settings, dialect, active=bool(contact.name)):
                objections.setdefault(why, []).append(contact.label)
    for why, labels in objections.items():
        warnings.append(f"{', '.join(labels)}: a peer with our settings would reject us: {why}")
    return list(dict.fromkeys(warnings))


def _withTLS(plan: Plan) -> Iterator[Contact]:
    return (c for c in plan.contacts.values() if c.address and c.settings.tlsMode != "off")
