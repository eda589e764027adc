"""`tcpcl status`: what the daemon of a spool is doing."""

import argparse
from typing import Any

from . import asking, report
from .units import duration, size

_EXAMPLES = """\
examples:
  tcpcl status
  tcpcl status --spool /var/spool/tcpcl --json
"""
_BEFORE_AGREEMENT = ("connecting", "contact negotiating", "session negotiating")


def addTo(commands: Any) -> None:
    parser = commands.add_parser(
        "status",
        help="ask a running daemon",
        description="Show the listeners, peers, queues and sessions of the daemon of a spool.",
        epilog=_EXAMPLES,
    )
    asking.addFlags(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    (report.printJSON if options.json else _print)(asking.askStatus(options))
    return 0


def _print(status: dict[str, Any]) -> None:
    """An outside agent, or a daemon of an earlier release, leaves some keys out."""
    report.printRows(f"daemon {status['pid']}", _daemonRows(status))
    if (reload := status.get("last_reload")) and not reload["ok"]:
        report.printRows(f"warning: the last reload failed: {reload['error']}", {})
    if dropped := status.get("log_lines_dropped"):
        report.printRows(f"warning: {_count(dropped, 'line')} of the log went unread", {})
    for expiry in status.get("expiries", []):
        if expiry["warning"]:
            report.printRows(f"warning: {expiry['warning']}", {})
    if agent := status.get("agent"):
        rows = {name: agent[name] for name in ("address", "attached", "problem")}
        report.printRows(f"agent {agent['name']}", rows | agent.get("lines", {}))
    for peer in status["peers"]:
        report.printRows(f"peer {peer['name']}", _peerRows(peer))
    for session in status["sessions"]:
        report.printRows(
            f"session of {session['label']}: {session['state']}", _sessionRows(session)
        )
    for partial in status.get("partial", []):
        rows = {"kept": _progress(partial), "expires": f"in {duration(partial['expires_in'])}"}
        report.printRows(f"partial transfer from {_sender(partial['sender'])}", rows)


def _sender(label: str) -> str:
    kind, _, nodeID = label.partition(" ")
    if not nodeID:
        return "a peer without a Node ID"
    return f"{nodeID} ({'proven' if kind == 'from' else 'claimed'})"


def _daemonRows(status: dict[str, Any]) -> dict[str, object]:
    listeners = [f"{one['address'] or 'not yet'} ({one['cla']})" for one in status["listeners"]]
    commands = status.get("on_arrival") or {}
    strays = status.get("stray_outboxes", {})
    return {
        "Node ID": status.get("node_id"),
        "spool": status["spool"],
        "listening on": listeners or "nothing",
        "sessions": len(status["sessions"]),
        "inbox": _bundles(status["inbox"]) if status.get("inbox") else None,
        "last arrival": _event(status.get("last_arrival")),
        "in failed/": _count(status.get("failed"), "file"),
        "no peer sends": [f"outbox/{name} ({_count(n, 'file')})" for name, n in strays.items()],
        "other callers": [
            f"{_wire(one['wire'])} on {one['address']}"
            for one in status["listeners"]
            if any(one.get("wire", {}).values())
        ],
        "on-arrival": [f"{count} {state}" for state, count in commands.items()],
        "on-arrival waits": status.get("on_arrival_problem"),
    }


def _peerRows(peer: dict[str, Any]) -> dict[str, object]:
    queue, wait = peer["queue"], peer["next_attempt_in"]
    putOff = f", {queue['put_off']} put off" if queue["put_off"] else ""
    held = f"; {queue['held']} held" if queue.get("held") else ""
    oldest, budget = queue.get("oldest_seconds"), peer.get("budget")
    outbox = {
        "queue": f"{_bundles(queue)}{putOff}{held}",
        "oldest file": duration(oldest) if oldest is not None and queue["bundles"] else None,
        "last delivery": _event(peer.get("last_delivery")),
        "in failed/": _count(peer.get("failed") or None, "file"),
    }
    return {
        "address": peer["address"] or "none: it calls us",
        "connected": peer["connected"],
        **({"backup for": peer["backup_for"]} if peer.get("backup_for") else outbox),
        "earlier error" if peer["connected"] else "last error": peer["last_error"],
        "next attempt": None if wait is None else f"in {duration(wait)}",
        "idle": peer.get("idle"),
        **_windowRow(peer.get("window")),
        "budget left": budget and f"{size(budget['left'])} of {size(budget['octets'])} today",
        "on the wire": _wire(peer["wire"]) if any(peer.get("wire", {}).values()) else None,
    }


def _windowRow(window: dict[str, Any] | None) -> dict[str, str]:
    if window is None:
        return {}
    rate = f", at {size(window['rate'])}/s" if window["rate"] else ""
    if window["open"]:
        return {"window": f"open until {window['end']}{rate}"}
    wait = duration(window["opens_in"])
    return {"next window": f"in {wait}, from {window['start']} to {window['end']}{rate}"}


def _bundles(folder: dict[str, Any]) -> str:
    return f"{_count(folder['bundles'], 'bundle')}, {size(folder['octets'])}"


def _wire(wire: dict[str, int]) -> str:
    return f"{size(wire['sent'])} sent, {size(wire['received'])} received"


def _sessionRows(session: dict[str, Any]) -> dict[str, object]:
    if session["state"] in _BEFORE_AGREEMENT:  # "TLS no" would alarm, and may not stay true.
        return {"address": session["address"]}
    proven = session["authenticated_node_id"]
    return {
        "address": session["address"],
        "peer": None if session["active"] else session["peer"],
        "Node ID (proven)": proven,
        "Node ID (claimed)": None if proven else session["claimed_node_id"],
        "outbox": session.get("withheld"),
        "dialect": session["dialect"],
        "TLS": session["tls"] or False,
        "resumes": session.get("resumes"),
        "transfers": session["transfers"],
        "sending": [f"{one['name']} ({_progress(one)})" for one in session["sending"][:3]],
        "send rate": _pace(session.get("send_rate"), session.get("send_seconds_left")),
        "receiving": [f"({_progress(one)})" for one in session["receiving"][:3]],
        "receive rate": _pace(session.get("receive_rate"), session.get("receive_seconds_left")),
    }


def _event(event: dict[str, Any] | None) -> str | None:
    if event is None:
        return None
    return f"{event['name']} ({size(event['octets'])}), {duration(event['seconds_ago'])} ago"


def _progress(transfer: dict[str, Any]) -> str:
    done, length = transfer["done"], transfer["length"]
    if not length:
        return f"{size(done)} so far"
    return f"{done if length < 1000 else size(done)} of {size(length)}"


def _pace(rate: float | None, secondsLeft: float | None) -> str | None:
    if not rate:
        return None
    return f"{size(rate)}/s" + ("" if secondsLeft is None else f", {duration(secondsLeft)} left")


def _count(number: int | None, noun: str) -> str | None:
    return None if number is None else f"{number} {noun}{'s' * (number != 1)}"
