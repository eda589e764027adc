"""Picks the subcommand, and turns whatever goes wrong into one line and an exit status."""

import io
import os
import signal
import sys
from collections.abc import Sequence

from ..common.text import describeError
from ..errors import CLAError, ConfigurationError
from ..settings.flags import Parser
from . import cert, probe, report, send, status

_EXAMPLES = """\
An ADDRESS is host, host:port, [IPv6]:port or a Twisted endpoint such as unix:/path.

examples:
  tcpcl send 127.0.0.1 one.bundle two.bundle
  tcpcl probe rover.example
  tcpcl status --spool ./spool
  tcpcl cert ca

The daemon is run as: twistd -n tcpcl
"""


def main(arguments: Sequence[str] | None = None) -> int:
    _mendStreams()
    try:
        try:
            options = _parser().parse_args(arguments)
            exitStatus: int = options.run(options)
        finally:
            sys.stdout.flush()
    except CLAError as error:
        report.warn(str(error))
        return 2 if isinstance(error, ConfigurationError) else 1
    except KeyboardInterrupt:
        report.warn("interrupted")
        return 128 + signal.SIGINT
    except OSError as error:
        report.silence(sys.stdout)
        if isinstance(error, BrokenPipeError):
            return 128 + signal.SIGPIPE
        report.warn(describeError(error))
        return 1
    return exitStatus


def _parser() -> Parser:
    parser = Parser(prog="tcpcl", description="Talk to DTN nodes over TCPCL.", epilog=_EXAMPLES)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for command in (send, probe, status, cert):
        command.addTo(commands)
    return parser


def _mendStreams() -> None:
    """Neither a stream that was closed nor one with a narrow encoding may stop the work."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
