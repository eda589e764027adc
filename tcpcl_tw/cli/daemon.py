"""`tcpcl daemon`: run a node in the foreground."""

import argparse
from typing import Any

from ..daemon.options import DESCRIPTION, PlanSource, addFlags, examples


def addTo(commands: Any) -> None:
    parser = commands.add_parser(
        "daemon",
        help="run a node in the foreground",
        usage="%(prog)s [options]",
        description=DESCRIPTION,
        epilog=examples("tcpcl daemon"),
    )
    addFlags(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    # Help and completion need neither a reactor nor the agents.
    from ..daemon import check, foreground

    source = PlanSource(options)
    if options.check or options.show_settings:
        check.check(source.plan(), options.show_settings)
    else:
        foreground.run(source)
    return 0
