"""What `send` and `probe` share: their flags, their CLA and their reactor."""

import argparse
import random
import signal
from collections.abc import Callable, Coroutine
from typing import Any

from twisted.internet.defer import Deferred
from twisted.logger import LogEvent, LogLevel, formatEvent, globalLogBeginner
from twisted.plugin import getPlugins
from twisted.python.failure import Failure

from .._flags import Parser, givenSettings
from .._settings import TABLE, Place, User, unknown
from ..interfaces import ICLA, IBundleAgent, ICLAPlugin

_ONLY_FOR_REDIALLING = (
    "redial-min redial-max obey-never dialect-memory on-demand sessions idle-timeout receive"
)


def addFlags(parser: Parser, *more: str) -> None:
    parser.add_argument("address", metavar="ADDRESS")
    parser.addSettings(
        setting
        for name, setting in TABLE.items()
        if name in more
        or (
            setting.user is User.BOTH
            and setting.place & Place.PEER
            and name not in _ONLY_FOR_REDIALLING.split()
        )
    )


def buildCLA(reactor: Any, agent: IBundleAgent, options: argparse.Namespace) -> ICLA:
    settings = givenSettings(options)
    if "node-id" not in settings and "cert" not in settings:
        # HDTN takes none but an ipn one. A daemon chooses from the numbers below these.
        settings["node-id"] = f"ipn:{random.randrange(12288, 16384)}.0"
    name = settings.pop("cla", "tcpcl")
    plugins = {plugin.name: plugin for plugin in getPlugins(ICLAPlugin)}
    if name not in plugins:
        raise unknown("cla", name, plugins)
    cla: ICLA = plugins[name].buildCLA(reactor, agent, settings)
    cla.startService()
    return cla


def run(
    command: Callable[[Any], Coroutine[Deferred[Any], Any, int]], warn: Callable[[str], None]
) -> int:
    """Run it under a reactor and return its result. Ctrl-C stops it at once."""
    from twisted.internet import reactor as installed

    reactor: Any = installed
    outcome: list[int | Failure] = []

    def showErrors(event: LogEvent) -> None:
        if event["log_level"] in (LogLevel.error, LogLevel.critical):
            failure = event.get("log_failure")
            warn(formatEvent(event) + (f"\n{failure.getTraceback()}" if failure else ""))

    def finished(result: int | Failure) -> None:
        if not outcome:
            outcome.append(result)
            reactor.stop()

    def interrupted(*_: object) -> None:
        reactor.callFromThread(finished, Failure(KeyboardInterrupt()))

    def begin() -> None:
        signal.signal(signal.SIGINT, interrupted)
        Deferred.fromCoroutine(command(reactor)).addBoth(finished)

    globalLogBeginner.beginLoggingTo([showErrors], redirectStandardIO=False)  # type: ignore[list-item]
    reactor.callWhenRunning(begin)
    reactor.run()
    if not outcome:
        return 128 + signal.SIGTERM
    if isinstance(outcome[0], Failure):
        outcome[0].raiseException()
    return outcome[0]
