"""What the daemon is doing now, as JSON on a socket that only its owner can use."""

import json
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any

from twisted.internet.interfaces import IAddress
from twisted.internet.protocol import Factory, Protocol

from ..agents.plan import Plan
from ..agents.routes import connectedPeers, route
from ..agents.spool.agent import SpoolAgent, Traffic
from ..common.text import describeAddress
from ..interfaces import ICLAPeer, ICLASession

_TRANSFERS_SHOWN = 20


def describe(
    plan: Plan,
    agent: SpoolAgent,
    addresses: Mapping[str, str],
    dialled: Mapping[str, ICLAPeer],
    sessions: Iterable[ICLASession],
    now: float,
) -> dict[str, Any]:
    shown = [_session(plan, session, agent.traffic.get(session)) for session in sessions]
    connected = connectedPeers(plan, agent.traffic)
    return {
        "listeners": [
            {"label": c.label, "address": addresses.get(c.label), "cla": c.settings.cla}
            for c in plan.listeners
        ],
        "peers": [
            {
                "name": name,
                "address": contact.address,
                "cla": contact.settings.cla,
                "connected": name in connected,
                "queue": agent.outboxes[name].describe(),
                **_dialling(dialled.get(name), now),
            }
            for name, contact in plan.peers.items()
        ],
        "sessions": shown,
    }


def _dialling(peer: ICLAPeer | None, now: float) -> dict[str, Any]:
    error, attempt = (peer.lastError, peer.nextAttempt) if peer else (None, None)
    return {
        "last_error": str(error) if error else None,
        "next_attempt_in": None if attempt is None else round(max(attempt - now, 0), 1),
    }


def _session(plan: Plan, session: ICLASession, traffic: Traffic | None) -> dict[str, Any]:
    sending = traffic.courier.running if traffic and traffic.courier else {}
    receiving = traffic.sinks if traffic else {}
    return {
        "label": session.label,
        "peer": route(plan, session).collects if traffic or session.active else None,
        "state": session.state.value,
        "active": session.active,
        "dialect": session.dialect,
        "address": describeAddress(session.peer.address) if session.peer.address else None,
        "claimed_node_id": session.peer.claimedNodeID,
        "authenticated_node_id": session.peer.authenticatedNodeID,
        "tls": session.peer.tlsVersion,
        "keepalive": session.parameters.keepalive,
        "acks": session.parameters.acks,
        "transfers": len(sending) + len(receiving),
        "sending": [
            {"name": name, "done": done, "length": length}
            for name, (done, length) in islice(sending.items(), _TRANSFERS_SHOWN)
        ],
        "receiving": [
            {"done": sink.reception.received, "length": sink.reception.length}
            for sink in islice(receiving, _TRANSFERS_SHOWN)
        ],
    }


class StatusFactory(Factory):
    noisy = False

    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status = status

    def logPrefix(self) -> str:
        return "status"

    def buildProtocol(self, addr: IAddress | None) -> Protocol:
        return _Teller(json.dumps(self._status()).encode() + b"\n")


class _Teller(Protocol):
    def __init__(self, answer: bytes) -> None:
        self._answer = answer

    def connectionMade(self) -> None:
        assert self.transport is not None
        self.transport.write(self._answer)
        self.transport.loseConnection()
