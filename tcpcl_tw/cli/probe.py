"""`tcpcl probe`: what a node speaks, who it is, and whether we would accept it."""

import argparse
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..errors import (
    CLAError,
    ConnectFailed,
    NoAnswer,
    ProtocolViolation,
    SessionEnded,
    SessionTerminated,
    VersionMismatch,
)
from ..interfaces import ICLASession
from ..security.claims import summarise
from ..settings.flags import givenSettings
from ..settings.table import TABLE
from ..values import SessionState, TerminationReason
from . import dialling, report

_EXAMPLES = """\
The settings are our policy. The exit status is 0 only if that policy accepts the node.
The three dialects of version 4 cannot be told apart: name a draft with --dialect to try it.
Until the node has answered once, each attempt may take the default --handshake-timeout. After
that it may take 5s and six times as long as that answer took.

examples:
  tcpcl probe 127.0.0.1:4556
  tcpcl probe --json --cert base.crt --key base.key --ca ca.crt --expect ipn:2.0 rover.example
"""
_ALL_VERSIONS = ["v4", "v3", "v2"]
_LEAST_PATIENCE = 5.0
_MOST_ROUND_TRIPS = 6
"""In a handshake with TLS, with some to spare. Any answer takes at least one."""
# To see what the peer offers, ask for everything and demand nothing.
_LENIENT = {
    "expect": None,
    "keepalive": 0xFFFF,
    "min-keepalive": 0,
    "acks": "on",
    "refusal": True,
    "authenticate": "none",
    "tls-minimum": "1.2",
}


def addTo(commands: Any) -> None:
    parser = commands.add_parser(
        "probe",
        help="find out what a node speaks",
        usage="tcpcl probe [options] ADDRESS",
        description="Find out what a node speaks, who it is, and whether we would accept it.",
        epilog=_EXAMPLES,
    )
    dialling.addFlags(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(run=lambda options: dialling.run(partial(_probe, options)))


@dataclass(frozen=True)
class _Attempt:
    session: ICLASession
    problem: SessionEnded | None
    negotiated: bool
    """Whether it got past the contact headers."""


class _Prober(dialling.Caller):
    def __init__(self, reactor: Any, options: argparse.Namespace) -> None:
        super().__init__(reactor, options)
        given = givenSettings(options).get("handshake-timeout")
        self._givenPatience: float | None = given and TABLE["handshake-timeout"].parse(given)
        self._negotiated: ICLASession | None = None
        self._dialledAt = 0.0
        self._slowestAnswer: float | None = None

    def sessionStateChanged(self, session: ICLASession, state: SessionState) -> None:
        super().sessionStateChanged(session, state)
        if state is SessionState.CONNECTING:
            self._dialledAt = self.clock.seconds()
        elif state is SessionState.SESSION_NEGOTIATING:
            self._negotiated = session

    async def attempt(self, settings: dict[str, Any]) -> _Attempt:
        problem = await self._call({"handshake-timeout": self._patience()} | settings)
        return _Attempt(self.latest, problem, self._negotiated is self.latest)

    async def explore(self, dialect: str, tls: str) -> _Attempt:
        return await self.attempt(_LENIENT | {"dialect": dialect, "tls": tls})

    def _patience(self) -> float | None:
        """Some nodes say nothing to a wrong version, and only an answer tells how far one is."""
        if self._givenPatience or self._slowestAnswer is None:
            return self._givenPatience
        return _LEAST_PATIENCE + _MOST_ROUND_TRIPS * self._slowestAnswer

    def _timeAnswer(self) -> float:
        took = self.clock.seconds() - self._dialledAt
        self._slowestAnswer = max(self._slowestAnswer or 0, took)
        return took

    async def _call(self, settings: dict[str, Any]) -> SessionEnded | None:
        try:
            session = await self.cla.connect(self.address, settings)
        except SessionEnded as problem:
            if problem.byPeer:
                self._timeAnswer()
            return problem
        took = self._timeAnswer()
        if session.dialect not in ("v4", "v4-draft13"):
            # Their objection can come only behind the header that we took for a welcome.
            least = (self._givenPatience or _LEAST_PATIENCE) / 20
            await self.wait(least + took, session.whenEnded())
        ending = await self.leave(session)
        return ending if ending.byPeer else None


async def _probe(options: argparse.Namespace, reactor: Any) -> int:
    given, prober = givenSettings(options), _Prober(reactor, options)
    dialects = [name.strip().lower() for name in given.get("dialect", _ALL_VERSIONS)]
    implicit = given.get("tls") == "implicit"
    tls = "implicit" if implicit else "optional"
    attempts = [await prober.explore(dialects[0], tls)]
    if isinstance(attempts[0].problem, ConnectFailed):
        raise CLAError(f"{options.address}: {attempts[0].problem}")
    attempts += [await prober.explore(dialect, tls) for dialect in dialects[1:]]

    verdict = attempts[0]
    if not all(isinstance(attempt.problem, NoAnswer) for attempt in attempts):
        verdict = await prober.attempt({})
    whyNot = prober.explain(verdict.problem) if verdict.problem else None
    if not implicit and not any(map(_spoken, attempts)):
        wrapped = await prober.explore(dialects[0], "implicit")
        if wrapped.session.peer.certificate:
            attempts = [wrapped] + [await prober.explore(one, "implicit") for one in dialects[1:]]
            implicit, whyNot = True, "the peer wants TLS from the first octet: give --tls implicit"

    facts = {
        "address": options.address,
        "implicit_tls": implicit,
        "dialects": list(map(_findings, dialects, attempts)),
        "policy": {
            "accepted": not whyNot,
            "dialect": None if whyNot else verdict.session.dialect,
            "authenticated_node_id": None if whyNot else verdict.session.peer.authenticatedNodeID,
            "why_not": whyNot,
        },
    }
    (report.printJSON if options.json else _print)(facts)
    return 1 if whyNot else 0


def _spoken(attempt: _Attempt) -> bool | None:
    """None if TLS from the first octet failed before any header could tell."""
    problem, peer = attempt.problem, attempt.session.peer
    if isinstance(problem, VersionMismatch | NoAnswer):
        return False
    if isinstance(problem, SessionTerminated):
        # v2 has no reasons, so a bare SHUTDOWN is all the "no" that it can say.
        return attempt.session.dialect != "v2" or problem.reason is not TerminationReason.UNKNOWN
    if attempt.negotiated or peer.offersTLS or peer.claimedNodeID is not None:
        return True
    return None if peer.certificate else False


def _findings(dialect: str, attempt: _Attempt) -> dict[str, Any]:
    peer, agreed, problem = attempt.session.peer, attempt.session.parameters, attempt.problem
    spoken = _spoken(attempt)
    words = str(problem) if problem else None
    if spoken and dialect == "v4" and isinstance(problem, ProtocolViolation):
        words = f"{words}; it may speak a draft: try --dialect v4-draft02"
    identity = {
        "node_id": peer.claimedNodeID,
        "offers_tls": peer.offersTLS or bool(peer.tlsVersion),
        "tls": peer.tlsVersion,
        "certificate": summarise(peer.certificate) if peer.certificate else None,
    }
    terms = {
        "keepalive": agreed.keepalive,
        "segment_mru": agreed.segmentMTU,
        "transfer_mru": agreed.transferMTU,
        "acks": agreed.acks,
        "refusal": agreed.refusal,
    }
    return {
        "dialect": dialect,
        "spoken": spoken,
        "problem": words,
        **(dict.fromkeys(identity) if spoken is False else identity),
        **(dict.fromkeys(terms) if problem else terms),
    }


def _print(facts: dict[str, Any]) -> None:
    for found in facts["dialects"]:
        rows = {
            "Node ID (claimed)": found["node_id"],
            "keepalive (s)": found["keepalive"],
            "Segment MRU": found["segment_mru"],
            "Transfer MRU": found["transfer_mru"],
            "acks": found["acks"],
            "refusal": found["refusal"],
            "TLS": found["tls"] or (found["offers_tls"] and "offered"),
            "no session": found["problem"],
        }
        spoken = {True: "spoken", False: "not spoken", None: "cannot tell"}[found["spoken"]]
        report.printRows(f"{found['dialect']}: {spoken}", rows)
        if found["certificate"]:
            report.printCertificate("certificate, as presented", found["certificate"], indent=2)
    policy = facts["policy"]
    rows = {"why not": policy["why_not"]}
    if policy["accepted"]:
        proven = policy["authenticated_node_id"] or "none"
        rows = {"dialect": policy["dialect"], "Node ID (proven)": proven}
    report.printRows(f"our policy: {'accepted' if policy['accepted'] else 'not accepted'}", rows)
