"""SIGHUP, which would kill a daemon that is still starting. It imports nothing that takes time."""

import signal
from collections.abc import Callable

_missed: list[int] = []


def holdHangups() -> None:
    signal.signal(signal.SIGHUP, lambda number, _: _missed.append(number))


def onHangup(react: Callable[[], None]) -> None:
    """Call it from the signal's handler from now on, and at once if a signal was held."""
    signal.signal(signal.SIGHUP, lambda *_: react())
    if _missed:
        _missed.clear()
        react()
