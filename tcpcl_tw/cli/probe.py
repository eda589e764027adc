"""`tcpcl probe`: what a node speaks, who it is, and whether we would accept it."""

import argparse
import sys
from functools import partial
from typing import Any

from .._flags import givenSettings
from .._text import printable
from ..agent import BundleAgent
from ..errors import (
    CLAError,
    ConnectFailed,
    NoAnswer,
    Refusal,
    SessionEnded,
    SessionTerminated,
    VersionMismatch,
)
from ..interfaces import ICLA, IBundleSink, ICLASession, IReception
from ..security.claims import summarise
from ..values import RefusalReason, SessionState, TerminationReason
from . import dialling, report

_EXAMPLES = """\
The settings are our policy. The exit status is 0 only if that policy accepts the node.
The three dialects of version 4 cannot be told apart: name a draft with --dialect to try it.

examples:
  tcpcl probe 127.0.0.1:4556
  tcpcl probe --json --cert base.crt --key base.key --ca ca.crt --expect ipn:2.0 rover.example
"""
_ALL_VERSIONS = ["v4", "v3", "v2"]
_PATIENCE = "5s"
# To see what the peer offers, ask for everything and demand nothing.
_LENIENT = {"expect": None, "keepalive": 0xFFFF, "min-keepalive": 0, "acks": "on"}


def addTo(commands: Any) -> None:
    parser = commands.add_parser(
        "probe", help="find out what a node speaks", description=__doc__, epilog=_EXAMPLES
    )
    dialling.addFlags(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(run=lambda options: dialling.run(partial(_probe, options), _warn))


class _Watcher(BundleAgent):
    latest: ICLASession

    def sessionStateChanged(self, session: ICLASession, state: SessionState) -> None:
        self.latest = session

    def receptionStarted(self, session: ICLASession, reception: IReception) -> IBundleSink:
        raise Refusal(RefusalReason.SESSION_TERMINATING)


async def _probe(options: argparse.Namespace, reactor: Any) -> int:
    given, watcher = givenSettings(options), _Watcher()
    cla = dialling.buildCLA(reactor, watcher, options)
    cla.validate(options.address, listening=False)

    async def attempt(settings: dict[str, Any]) -> tuple[ICLASession, SessionEnded | None]:
        patience = {"handshake-timeout": given.get("handshake-timeout", _PATIENCE)}
        problem = await _attempt(cla, options.address, patience | settings)
        return watcher.latest, problem

    dialects = []
    for dialect in given.get("dialect", _ALL_VERSIONS):
        tls = "implicit" if given.get("tls") == "implicit" else "optional"
        lenient = _LENIENT | {"dialect": dialect, "tls": tls, "authenticate": "none"}
        dialects.append(_findings(dialect, *await attempt(lenient)))
    session, problem = await attempt({})
    verdict = {
        "accepted": problem is None,
        "dialect": None if problem else session.dialect,
        "authenticated_node_id": None if problem else session.peer.authenticatedNodeID,
        "why_not": str(problem) if problem else None,
    }
    facts = {"address": options.address, "dialects": dialects, "policy": verdict}
    (report.printJSON if options.json else _print)(facts)
    return 1 if problem else 0


async def _attempt(cla: ICLA, address: str, settings: dict[str, Any]) -> SessionEnded | None:
    try:
        session = await cla.connect(address, settings)
    except ConnectFailed as error:
        raise CLAError(f"{printable(address)}: {error}") from None
    except SessionEnded as problem:
        return problem
    ending = await session.terminate()
    # In v3 an objection can come only after the header that we took for a welcome.
    return ending if ending.byPeer else None


def _findings(dialect: str, session: ICLASession, problem: SessionEnded | None) -> dict[str, Any]:
    # v2 has no reasons, so a bare goodbye is all the "no" that it can say.
    bare = isinstance(problem, SessionTerminated) and problem.reason is TerminationReason.UNKNOWN
    findings = {
        "dialect": dialect,
        "spoken": not bare and not isinstance(problem, VersionMismatch | NoAnswer),
        "problem": str(problem) if problem else None,
    }
    if not findings["spoken"]:
        return findings
    peer, agreed = session.peer, session.parameters
    findings |= {
        "node_id": peer.claimedNodeID,
        "offers_tls": peer.offersTLS or bool(peer.tlsVersion),
        "tls": peer.tlsVersion,
        "certificate": summarise(peer.certificate) if peer.certificate else None,
    }
    if problem is None:
        findings |= {
            "keepalive": agreed.keepalive,
            "segment_mru": agreed.segmentMTU,
            "transfer_mru": agreed.transferMTU,
            "acks": agreed.acks,
            "refusal": agreed.refusal,
        }
    return findings


def _print(facts: dict[str, Any]) -> None:
    for found in facts["dialects"]:
        rows = {
            "Node ID (claimed)": found.get("node_id"),
            "keepalive (s)": found.get("keepalive"),
            "Segment MRU": found.get("segment_mru"),
            "Transfer MRU": found.get("transfer_mru"),
            "acks": found.get("acks"),
            "refusal": found.get("refusal"),
            "TLS": found.get("tls") or found.get("offers_tls"),
            "no session": found["problem"],
        }
        report.printRows(
            f"{found['dialect']}: {'spoken' if found['spoken'] else 'not spoken'}", rows
        )
        if found.get("certificate"):
            report.printCertificate("certificate, as presented", found["certificate"], indent=2)
    policy = facts["policy"]
    rows = {"why not": policy["why_not"]}
    if policy["accepted"]:
        proven = policy["authenticated_node_id"] or "none"
        rows = {"dialect": policy["dialect"], "Node ID (proven)": proven}
    report.printRows(f"our policy: {'accepted' if policy['accepted'] else 'not accepted'}", rows)


def _warn(line: str) -> None:
    print(f"tcpcl: {line}", file=sys.stderr)
