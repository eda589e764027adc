"""The log's line for each bundle, of which there may be tens of thousands a second."""

from collections.abc import Callable

from twisted.logger import Logger

_log = Logger("tcpcl")


class BundleLog:
    """`write` takes a finished line, in which any text of a peer's is already escaped.

    An event of Twisted's costs more than a small bundle does, so a daemon that writes its own log
    file replaces `write` with a shorter way there.
    """

    def __init__(self) -> None:
        self.write: Callable[[str], None] = _emit


def _emit(line: str) -> None:
    _log.info("{line}", line=line)


bundleLog = BundleLog()
