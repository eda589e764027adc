"""Keeps callers from taking the file descriptors that the rest of the process needs."""

import os
import resource
import sys
from typing import Any

from twisted.internet.interfaces import (
    IAddress,
    ILoggingContext,
    IProtocol,
    IProtocolFactory,
    IReactorTime,
)
from twisted.logger import Logger
from zope.interface import implementer

_log = Logger("tcpcl")
_LARGEST_RESERVE = 256
_QUIET_SECONDS = 60


def descriptorLimit() -> int:
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit


def _reserveIsReached() -> bool:
    """A new descriptor gets the lowest free number, so all below that number are in use."""
    limit = descriptorLimit()
    try:
        lowestFree = os.open("/", os.O_RDONLY)
    except PermissionError:
        return False
    except OSError:
        return True
    os.close(lowestFree)
    return lowestFree >= limit - min(limit // 4, _LARGEST_RESERVE)


@implementer(IProtocolFactory, ILoggingContext)
class ReservingFactory:
    """Has a caller closed at once if it would get one of the last descriptors.

    The limits on sessions come first and answer Busy. But a reactor accepts a whole burst of
    callers before it closes any, and those limits do not know what else the process has open.
    """

    def __init__(self, factory: Any, clock: IReactorTime) -> None:
        self._factory = factory
        self._clock = clock
        self._quietUntil = clock.seconds()

    def buildProtocol(self, addr: IAddress | None) -> IProtocol | None:
        if not _reserveIsReached():
            protocol: IProtocol | None = self._factory.buildProtocol(addr)
            return protocol
        if (now := self._clock.seconds()) >= self._quietUntil:
            self._quietUntil = now + _QUIET_SECONDS
            _log.warn(
                "turning callers away, since the limit of {limit} open files is nearly reached",
                limit=descriptorLimit(),
            )
        return None

    def doStart(self) -> None:
        self._factory.doStart()

    def doStop(self) -> None:
        self._factory.doStop()

    def logPrefix(self) -> str:
        return str(self._factory.logPrefix())
