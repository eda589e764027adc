"""The flags that `tcpcl daemon` and `twistd tcpcl` share, and the plan that they make."""

import argparse
from copy import deepcopy
from pathlib import Path

from ..agents.plan import Plan
from ..settings.config import Config, readConfig
from ..settings.flags import Parser, givenSettings
from ..settings.table import TABLE, Place, User

DESCRIPTION = "Carry bundles between a spool, or another agent, and DTN peers."
_EXAMPLES = """\
An ADDRESS is host, host:port, [IPv6]:port or a Twisted endpoint such as unix:/path.
Most settings can also follow a listener or a peer, as ,key=value.

examples:
  {run}
  {run} --node-id ipn:1.0 --spool /var/spool/tcpcl --peer rover=rover.example
  {run} --cert base.crt --key base.key --ca ca.crt \\
      --listen 0.0.0.0:4556 --peer rover,expect=ipn:2.0
  {run} --config node.toml --check
"""


def examples(command: str) -> str:
    return _EXAMPLES.format(run=command)


def addFlags(parser: Parser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="A TOML file; flags win.")
    parser.add_argument("--check", action="store_true", help="Check the configuration and exit.")
    parser.add_argument(
        "--show-settings",
        action="store_true",
        help="Like --check, but print the settings in effect, as TOML.",
    )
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


class PlanSource:
    """The flags and their file. Its methods raise `ConfigurationError`."""

    def __init__(self, flags: argparse.Namespace) -> None:
        self._flags = flags
        # twistd may change the folder before a reload.
        self._folder = Path.cwd()
        self._config = readConfig(flags.config) if flags.config else Config()
        # A pipe can be read only once.
        self._file = flags.config.absolute() if flags.config and flags.config.is_file() else None

    def plan(self) -> Plan:
        config, flags = deepcopy(self._config), self._flags
        config.applyFlags(givenSettings(flags), flags.listen, flags.peer, self._folder)
        return Plan(config)

    def reread(self) -> Plan:
        if self._file:
            self._config = readConfig(self._file)
        return self.plan()
