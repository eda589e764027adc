"""Picks the subcommand, and turns whatever goes wrong into one line and an exit status."""

import os
import sys
from collections.abc import Sequence

from .._flags import Parser
from ..errors import CLAError, ConfigurationError
from . import cert, probe, send, status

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
    parser = Parser(prog="tcpcl", description="Talk to DTN nodes over TCPCL.", epilog=_EXAMPLES)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for command in (send, probe, status, cert):
        command.addTo(commands)
    try:
        options = parser.parse_args(arguments)
        exitStatus: int = options.run(options)
        sys.stdout.flush()
    except CLAError as error:
        print(f"tcpcl: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigurationError) else 1
    except KeyboardInterrupt:
        print("tcpcl: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # Python would complain again when it flushes on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return exitStatus
