"""Fits the limits on sessions to the number of files that the process may have open."""

from twisted.logger import Logger, LogLevel

from ..agents.plan import Plan

_log = Logger("tcpcl")
_MOST_BUSY_SESSIONS = 2048
"""Beside its socket, each of so many sessions can have a large bundle's file in each direction."""
_FOR_THE_PROCESS = 24
_PER_COMMAND = 2


def fittedLimits(plan: Plan, descriptors: int) -> dict[str, int]:
    """The settings that must be lower than the plan has them, with their values."""
    settings = plan.settings
    forTheSpool = 32 + min(descriptors * 5 // 32, 160)
    forCommands = _PER_COMMAND * settings.onArrivalJobs if settings.onArrival else 0
    spare = descriptors - _FOR_THE_PROCESS - forTheSpool - forCommands - len(plan.contacts)
    layers = len({listener.settings.cla for listener in plan.listeners}) or 1
    sockets = max(spare // 3, spare - 2 * _MOST_BUSY_SESSIONS)
    sessions = max(sockets // layers, 1)
    wanted = {"max-sessions": settings.maxSessions, "max-handshakes": settings.maxHandshakes}
    return {name: sessions for name, limit in wanted.items() if limit > sessions}


def logLimits(plan: Plan, descriptors: int) -> None:
    if lowered := fittedLimits(plan, descriptors):
        # The defaults are above what most hosts allow, and nobody asked for those.
        _log.emit(
            LogLevel.warn if lowered.keys() & plan.shared.keys() else LogLevel.info,
            "the limit of {descriptors} open files leaves room for {sessions} sessions",
            descriptors=descriptors,
            sessions=min(lowered.values()),
        )
