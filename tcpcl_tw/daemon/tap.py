"""The options of `twistd tcpcl`, and the service that they make."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from twisted.python import usage

from ..agents.plan import Plan
from ..common.text import printable
from ..errors import CLAError
from ..settings.config import Config, readConfig
from ..settings.flags import Parser, givenSettings
from ..settings.table import TABLE, Place, User
from .service import Daemon

_EXAMPLES = """\
An ADDRESS is host, host:port, [IPv6]:port or a Twisted endpoint such as unix:/path.
Most settings can also follow a listener or a peer, as ,key=value.

examples:
  twistd -n tcpcl
  twistd -n tcpcl --node-id ipn:1.0 --spool /var/spool/tcpcl --peer rover=rover.example
  twistd -n tcpcl --cert base.crt --key base.key --ca ca.crt \\
      --listen 0.0.0.0:4556 --peer rover,expect=ipn:2.0
  twistd -n tcpcl --config node.toml --check
"""


def _parser() -> Parser:
    parser = Parser(
        prog="twistd tcpcl",
        usage="twistd [-n] tcpcl [options]",
        description="Carry bundles between a spool and DTN peers.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="A TOML file; flags win.")
    parser.add_argument("--check", action="store_true", help="Check the configuration and exit.")
    listening = parser.add_mutually_exclusive_group()
    listening.add_argument(
        "--listen",
        action="append",
        metavar="ADDRESS[,key=value...]",
        help="Accept sessions here. Repeats. Default: 127.0.0.1:4556.",
    )
    listening.add_argument(
        "--no-listen", dest="listen", action="store_const", const=[], help="Only dial."
    )
    parser.add_argument(
        "--peer",
        action="append",
        default=[],
        metavar="NAME[=ADDRESS][,key=value...]",
        help="A node with an outbox of this name, dialled if it has an address. Repeats.",
    )
    parser.addSettings(s for s in TABLE.values() if s.user & User.OPERATOR and s.place & Place.NODE)
    return parser


class Options(usage.Options):
    """Parsed by argparse, like the flags of the tcpcl command, from the same table."""

    def parseOptions(self, options: Sequence[str] | None = None) -> None:
        try:
            flags = _parser().parse_args(options)
            config = readConfig(flags.config) if flags.config else Config()
            config.applyFlags(givenSettings(flags), flags.listen, flags.peer)
            self["plan"] = Plan(config)
            if flags.check:
                # Any later, twistd would object to the PID file of a daemon that is running.
                _check(self["plan"])
        except CLAError as error:
            _exit(error)

    def __str__(self) -> str:
        return _parser().format_help()


def makeService(options: Options) -> Daemon:
    from twisted.internet import reactor

    try:
        daemon = Daemon(reactor, options["plan"])
        daemon.prepare()
    except CLAError as error:
        _exit(error)
    return daemon


def _check(plan: Plan) -> NoReturn:
    from twisted.internet import reactor

    Daemon(reactor, plan, checkOnly=True)
    print("The configuration is valid.")
    sys.exit(0)


def _exit(error: CLAError) -> NoReturn:
    # A UsageError would bury the cause under twistd's whole help.
    sys.exit(f"tcpcl: {printable(str(error), 2000)}")
