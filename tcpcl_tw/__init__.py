"""The TCP convergence layer of Delay-Tolerant Networking, on Twisted.

The contract is in `tcpcl_tw.interfaces` and what can go wrong in `tcpcl_tw.errors`.
"""

from .agent import BundleAgent
from .nodeid import sameNode
from .values import (
    Delivery,
    ExtensionItem,
    PeerInfo,
    RefusalReason,
    SessionParameters,
    SessionState,
    TerminationReason,
)

__all__ = [
    "BundleAgent",
    "Delivery",
    "ExtensionItem",
    "PeerInfo",
    "RefusalReason",
    "SessionParameters",
    "SessionState",
    "TerminationReason",
    "sameNode",
]
