"""`tcpcl status`: what the daemon of a spool is doing."""

import argparse
import json
import socket
from pathlib import Path
from typing import Any

from ..common.text import describeError
from ..errors import CLAError
from ..spool.layout import Spool
from . import report

_EXAMPLES = """\
examples:
  tcpcl status
  tcpcl status --spool /var/spool/tcpcl --json
"""
_TIMEOUT = 10


def addTo(commands: Any) -> None:
    parser = commands.add_parser(
        "status",
        help="ask a running daemon",
        description="Show the listeners, peers, queues and sessions of the daemon of a spool.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--spool", type=Path, default="spool", metavar="DIR", help="default: spool")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    (report.printJSON if options.json else _print)(_ask(options.spool))
    return 0


def _ask(spool: Path) -> Any:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_TIMEOUT)
            connection.connect(Spool(spool).socketPath())
            with connection.makefile("rb") as answer:
                return json.load(answer)
    except (FileNotFoundError, ConnectionRefusedError):
        raise CLAError(f"no daemon is running on the spool {spool}") from None
    except (OSError, ValueError) as error:
        raise CLAError(f"cannot ask the daemon of {spool}: {describeError(error)}") from None


def _print(status: dict[str, Any]) -> None:
    listeners = [f"{one['address']} ({one['cla']})" for one in status["listeners"]]
    rows = {
        "spool": status["spool"],
        "listening on": listeners or "nothing",
        "sessions": len(status["sessions"]),
    }
    report.printRows(f"daemon {status['pid']}", rows)
    for peer in status["peers"]:
        queue, wait = peer["queue"], peer["next_attempt_in"]
        bundles = "bundle" if queue["bundles"] == 1 else "bundles"
        putOff = f", {queue['put_off']} put off" if queue["put_off"] else ""
        rows = {
            "address": peer["address"] or "none: it calls us",
            "connected": peer["connected"],
            "queue": f"{queue['bundles']} {bundles}, {queue['octets']} octets{putOff}",
            "last error": peer["last_error"],
            "next attempt": None if wait is None else f"in {wait} s",
        }
        report.printRows(f"peer {peer['name']}", rows)
    for session in status["sessions"]:
        proven = session["authenticated_node_id"]
        rows = {
            "address": session["address"],
            "peer": None if session["active"] else session["peer"],
            "Node ID (proven)": proven,
            "Node ID (claimed)": None if proven else session["claimed_node_id"],
            "dialect": session["dialect"],
            "TLS": session["tls"] or False,
            "transfers": session["transfers"],
            "sending": [f"{one['name']} {_progress(one)}" for one in session["sending"][:3]],
            "receiving": [_progress(one) for one in session["receiving"][:3]],
        }
        report.printRows(f"session of {session['label']}: {session['state']}", rows)


def _progress(transfer: dict[str, Any]) -> str:
    return f"({transfer['done']} of {transfer['length'] or 'unknown'} octets)"
